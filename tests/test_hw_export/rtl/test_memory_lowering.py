"""Registers and direct paths on integers: the lowering, the ports, the passes and the vectors."""

import warnings
from dataclasses import replace
from pathlib import Path as File

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from random_circuits import circuits, designs, linear_circuit, played, random_circuit

from hw_export import load_circuit
from hw_export.circuit import Bound, Guard, Layer, Limit, Register
from hw_export.circuit.carry import carry_guards, guards_alone
from hw_export.circuit.grid import Grid, finite
from hw_export.circuit.memory import Change, Earlier, Integral, LastAction
from hw_export.circuit.validate import validate
from hw_export.errors import ExportError, ExportWarning
from hw_export.passes import optimize, simplify
from hw_export.ports import Answers, Port, lower, output_words, sensor_values
from hw_export.ports.cautions import check_words
from hw_export.ports.io_file import Channel
from hw_export.ports.keys import Input
from hw_export.ports.layout import build_interface
from hw_export.ports.lowering import fit
from hw_export.ports.outputs import Path
from hw_export.ports.ramp import fit_ramp
from hw_export.ports.vectors import make_vectors

WORDS = ("int", "int", "float32")
STATEFUL = designs(WORDS, registers=6, guards=2, sums=2, direct=True) | designs(WORDS, registers=5, guards=2)
STATEFUL |= designs(WORDS, rates=2, brought=True, actions=1)


def readings(circuit, interface, vectors):
    return Answers(circuit, interface).readings(vectors.inputs, vectors.starts).astype(np.uint32).view(np.float32)


def wandering(circuit, steps=60):
    mean, std = np.array([(own.mean, own.std) for own in circuit.sensors]).T
    return (mean + std * np.random.default_rng(0).standard_normal((steps, 4, len(mean)))).astype(np.float32)


def with_one_register(rule, thresholds):
    """A circuit whose LUTs read nothing but thresholds on that register."""
    base, count = (
        random_circuit(0, 1, widths=[len(thresholds)], actions=1, discrete=False, awkward=False),
        len(thresholds),
    )
    return replace(
        base,
        sensors=(replace(base.sensors[0], mean=100.0, std=1.0),),
        registers=(Register("held", -np.inf, np.inf, 0.0, 0.01, rule=rule),),
        bit_sensors=np.ones(count, np.int32),
        bit_thresholds=np.float32(thresholds),
        layers=(Layer(np.arange(count, dtype=np.int32)[:, None], np.full(count, 0b10, np.uint64)),),
    )


@settings(max_examples=12)
@given(STATEFUL, st.booleans())
def test_the_cells_hold_what_the_circuit_reads(pair, simplified):
    circuit, interface = pair
    design, vectors = lower(circuit, interface), make_vectors(circuit, interface, 100)
    design = simplify(design) if simplified else design
    memory, values, numbers = design.memory, readings(circuit, interface, vectors), {}
    fitted = fit(circuit, interface)
    actions = fitted.clamp(values, fitted.free_actions(values))
    for row in range(min(150, len(vectors))):
        numbers |= {name: vectors.inputs[row, own.position] for name, own in memory.sensors.items()}
        for name, (port, code) in memory.rounded.items():
            key = code.source.keys(vectors.inputs[row, code.source.position])
            numbers[name] = Input(0, port).words(code.stairs.at(key))
        stepped = {}
        for name, cell in memory.cells.items():
            parts, total = cell.first if vectors.starts[row] else cell.later
            total += sum(part.weight * (int(numbers[part.name]) >> part.shift) for part in parts)
            stepped[name] = np.clip(total, *cell.limits) if cell.limits else total
            assert cell.port.lowest <= stepped[name] <= cell.port.highest
        numbers |= stepped
        for position, name in memory.feeds.items():
            source = design.inputs[position]
            held, rule = (
                source.values(source.keys(np.array([numbers[name]]))),
                getattr(fitted.readings[position], "rule", 0),
            )
            # Behind a rate, a last action's cell holds the port's word, and its thresholds do the rounding.
            assert finite(rule.grid.nearest(held) if isinstance(rule, LastAction) else held) == finite(
                values[row, position]
            )
        for name, output in memory.fed.items():
            action = circuit.registers[int(name.removeprefix("fed_"))].rule.action
            numbers[name] = design.interface.outputs[output].quantize(actions[row, action])


@settings(max_examples=25)
@given(designs(WORDS, direct=True, sums=1))
def test_a_path_gives_the_circuits_words(pair):
    circuit, interface = pair
    vectors = make_vectors(circuit, interface, 200)
    design, values = simplify(lower(circuit, interface)), sensor_values(interface, vectors.inputs)
    path, small = design.outputs[0], design.circuit
    assert isinstance(path, Path)
    counts = small.popcounts(small.thermometer(values))[:, path.group] - small.groups[path.group].offset
    totals = small.sum_values(values)[:, path.total.position] + path.corrections[counts]
    places, ramp = (totals >> path.shift).clip(path.low, path.high) - path.low, path.ramp()
    assert np.array_equal(path.words[places], vectors.outputs[:, 0])
    assert np.array_equal(((ramp.gain * places + ramp.constant) >> ramp.shift) + ramp.extra[places], path.words[places])
    assert ramp.extra.min() >= 0


@pytest.mark.parametrize("slope", [1, -1, 16, 0.25, 1023 / 4095, -3.7])
def test_an_even_rescaling_needs_no_table(slope):
    assert not fit_ramp(np.floor(np.arange(500) * slope + 0.33).astype(np.int64)).extra.any()


@settings(max_examples=12)
@given(
    circuits(registers=6, sums=2, guards=2, direct=True, rates=1, brought=True)
    | circuits(registers=8, widths=[2], lut_inputs=2)
)
def test_the_passes_keep_the_actions_and_only_the_registers_that_are_read(circuit):
    validate(circuit)
    validate(small := optimize(circuit))
    assert set(small.numbers(Register)) <= small.read_positions
    assert np.array_equal(played(small, wandering(circuit)), played(circuit, wandering(circuit)))


@settings(max_examples=6)
@given(circuits(registers=6, sums=1, direct=True, awkward=False))
def test_on_automatic_ports_the_words_are_the_actions_of_predict(circuit):
    interface = build_interface(circuit)
    vectors = make_vectors(circuit, interface, 100)
    first = slice(*np.flatnonzero(vectors.starts)[[4, 5]])
    actions = played(circuit, sensor_values(interface, vectors.inputs[first]))
    expected = np.stack([port.quantize(own) for port, own in zip(interface.outputs, actions.T, strict=True)], axis=1)
    assert np.array_equal(vectors.outputs[first], expected)
    assert np.array_equal(output_words(circuit, interface, vectors.inputs[first]), expected)
    answers, state = Answers(circuit, interface), None
    for words, wanted in zip(vectors.inputs[first], expected, strict=True):
        outputs, _, state = answers.step(words[None], state)
        assert np.array_equal(outputs[0], wanted)


def test_a_pid_takes_its_converters_words_and_needs_no_rescaling(tmp_path):
    (circuit := linear_circuit()).save(tmp_path / "pid.json")
    interface = build_interface(circuit := load_circuit(tmp_path / "pid.json"))
    check_words(circuit, interface)
    design = simplify(lower(circuit, interface))
    assert interface.inputs[0].grid == circuit.registers[0].rule.grid
    assert interface.outputs[0].grid == circuit.actions[0].direct.grid
    assert not design.memory.rounded
    assert list(design.memory.cells) == ["held_0", "held_1", "change_0", "integral_1"]
    assert len(np.unique(make_vectors(circuit, interface, 1000).outputs)) > 50
    with pytest.raises(ExportError, match="--input int or float32"):
        build_interface(circuit, "bits")


def test_the_vectors_reach_both_limits_and_both_sides_of_each_threshold():
    grid = Grid(10, True, 1 / 64, 100.0)
    total = Integral.of([(0, grid, 1.0)], 3e4)
    total = Integral(total.addends, 0, -30_000, 30_000, total.unit)
    for rule, words in (total, [-30_000, -3_001, -3_000, 122, 123, 30_000]), (Change(0, grid), [-301, -300, 4, 5]):
        circuit = with_one_register(rule, rule.word.value([-3_000, 123, -300, 5]))
        interface = build_interface(circuit)
        held = readings(circuit, interface, make_vectors(circuit, interface, 2000))[:, 1]
        assert np.isin(rule.word.value(words), held).all()


def test_a_port_grows_at_the_same_step_where_thresholds_lie_beyond_the_grid():
    circuit = with_one_register(Change(0, grid := Grid(8, True, 1 / 64, 100.0)), [0.0, 105.0])
    assert build_interface(circuit).inputs[0].grid == grid
    (port,) = build_interface(replace(circuit, bit_sensors=np.int32([1, 0]))).inputs
    assert (port.scale, port.bits) == (grid.scale, 9)
    assert port.span[1] > 105
    assert build_interface(circuit, obs_bits=14).inputs[0].bits == 14


def test_words_too_coarse_for_a_change_are_refused_or_warned_of():
    circuit = with_one_register(Change(0, Grid(12, True, 1 / 512, 100.0)), [0.0])
    with pytest.warns(ExportWarning, match="longer steps"):
        check_words(circuit, build_interface(circuit, obs_bits=10))
    with pytest.raises(ExportError, match="for the register 'held'"):
        check_words(circuit, build_interface(circuit, obs_bits=6))


def test_a_start_far_from_the_readings_gets_a_word_or_a_refusal():
    circuit = with_one_register(Earlier(0, 1, 0.0), [-1e-3, 1e-3, 50.0, 100.0])
    interface = build_interface(circuit)
    words = interface.inputs[0].quantize(np.array([[100.5], [99.5], [100.5]]))
    actions = played(circuit, sensor_values(interface, words))
    assert len(np.unique(actions)) == 3
    assert np.array_equal(output_words(circuit, interface, words), interface.outputs[0].quantize(actions))
    with warnings.catch_warnings(), pytest.raises(ExportError, match="Give that sensor a word for 0"):
        warnings.simplefilter("ignore")
        lower(circuit, build_interface(circuit, io=([Channel(scale=0.01, offset=100.0)], [Channel()])))


def test_the_last_action_is_the_guarded_one_and_shares_the_actions_word():
    circuit = with_one_register(LastAction(0, Grid(10, True, 10 / 511)), [0.0])
    circuit = replace(circuit, guards=(Guard("fixed", (), (Limit(0, 0.15, 0.25),)),))
    interface = replace(build_interface(circuit), outputs=(Port.on(circuit.registers[0].rule.grid, "a"),))
    assert lower(circuit, interface).memory.fed == {"fed_0": 0}
    vectors = make_vectors(circuit, interface, 50)
    held = readings(circuit, interface, vectors)[:, 1]
    driven = interface.outputs[0].value(np.roll(vectors.outputs[:, 0], 1)).astype(np.float32)
    assert np.array_equal(held, np.where(vectors.starts, 0, driven))


def test_guards_take_their_registers_to_another_circuit():
    shape = {"sensors": 3, "actions": 2, "discrete": False, "sums": 2, "awkward": False}
    source = random_circuit(1, registers=4, direct=True, **shape)
    target = random_circuit(2, registers=3, guards=1, **shape)
    watched = [i for i, own in enumerate(source.registers, 3) if not isinstance(own.rule, LastAction)]
    guards = [Guard(f"g{i}", (Bound(i, source.readings[i].mean),), (Limit(0, high=0.1),)) for i in watched]
    source, observations = replace(source, guards=tuple(guards)), wandering(source)

    def regions(circuit):
        state, found = None, []
        for own in observations:
            values, state = circuit.recall(own, state)
            found.append(circuit.regions(values))
        return np.concatenate(found)

    both = carry_guards(guards_alone(source), target)
    assert np.array_equal(regions(both), np.hstack([regions(source), regions(target)]))
    assert np.array_equal(played(replace(both, guards=both.guards[-1:]), observations), played(target, observations))


def test_a_file_of_version_4_acts_as_it_did():
    circuit = load_circuit(File(__file__).parents[2] / "data" / "circuit_v4.json")
    assert len({type(own.rule) for own in circuit.registers}) == 5
    steps = np.float32([[0.5, -1.0], [2.0, 0.25], [-1.5, 1.0], [0.0, -3.0], [1.0, 1.0], [0.25, 0.5]])
    assert circuit.actions[0].direct.grid.quantize(played(circuit, steps)[:, 0]).tolist() == [71, 52, 96, 79, 54, 74]
