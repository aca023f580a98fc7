"""Guards on how fast an action changes keep their limits, before and behind words, in all that is built of them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from random_circuits import circuits, designs, linear_circuit

from hw_export.circuit import Bound, Guard, Limit
from hw_export.circuit.carry import without_guards
from hw_export.circuit.json_file import parse_circuit
from hw_export.circuit.json_text import checksum, circuit_text
from hw_export.flow import prove, synthesize
from hw_export.ports import Answers, Port, sensor_values
from hw_export.ports.interface import float_sensors, packed
from hw_export.ports.layout import build_interface
from hw_export.rules.guard import add_guards
from hw_export.sim import make_vectors
from hw_export.verilog import RtlOptions, emit_rtl


def wandering(circuit, steps=40):
    """Each reading stays for a few steps, so that a slow action gets somewhere."""
    mean, std = np.array([(own.mean, own.std) for own in circuit.sensors]).T
    return np.float32(mean + std * np.random.default_rng(0).standard_normal((steps // 4, 6, len(mean)))).repeat(4, 0)


@settings(max_examples=15)
@given(circuits(rates=2) | circuits(rates=3, guards=2, sums=1, direct=True))
def test_predict_gives_the_nearest_word_that_keeps_all_limits(circuit):
    policy, state = without_guards(circuit), None
    grids = {rate.action: rate.grid for guard in circuit.guards for rate in guard.rates}
    last = {index: np.full(6, grid.value(grid.quantize(0.0))) for index, grid in grids.items()}
    for sensors in wandering(circuit):
        inside, free = circuit.regions(circuit.recall(sensors, state)[0]), policy.predict(sensors)[0]
        actions, state = circuit.predict(sensors, state)
        for (index, grid), row in ((pair, row) for pair in grids.items() for row in range(6)):
            words = grid.value(np.arange(grid.lowest, grid.highest + 1))
            acting = [guard for guard, own in zip(circuit.guards, inside[row], strict=True) if own]
            wanted, changes = grid.value(grid.quantize(free[row, index])), words - last[index][row]
            slow, ranged = np.ones((2, len(words)), dtype=bool)
            for own in (own for guard in acting for own in guard.rates if own.action == index):
                slow &= (changes >= own.low - 1e-9) & (changes <= own.high + 1e-9)
            for own in (own for guard in acting for own in guard.then if own.action == index):
                ranged &= (words >= own.low) & (words <= own.high)
            for allowed in words[slow], words[ranged]:
                wanted = allowed[np.abs(allowed - wanted).argmin()]
            assert actions[row, index] == np.float32(wanted)
            last[index][row] = wanted
    assert checksum(parse_circuit(circuit_text(circuit), "")) == checksum(circuit) != checksum(policy)


@settings(max_examples=10)
@given(circuits(rates=2, guards=2, registers=5, direct=True) | circuits(rates=2, brought=True))
def test_on_its_own_words_the_hardware_gives_the_very_actions_of_predict(circuit):
    ports = list(build_interface(circuit).outputs)
    for index, rates in circuit.rates.items():
        ports[index] = Port.on(rates[0][1].grid, "")
    # Where an action has no rate, its guards act on finer values in the circuit, and the memory would tell.
    kept = (replace(own, then=tuple(one for one in own.then if one.action in circuit.rates)) for own in circuit.guards)
    circuit = replace(circuit, guards=tuple(kept))
    answers, state, held = Answers(circuit, float_sensors(circuit, packed(ports))), None, None
    for sensors in wandering(circuit):
        words, flags, held = answers.step(sensors.view(np.uint32).astype(np.int64), held)
        assert np.array_equal(flags, circuit.guarded(sensors, state))
        actions, state = circuit.predict(sensors, state)
        for index in circuit.rates:
            assert np.array_equal(np.float32(ports[index].value(words[:, index])), actions[:, index])


@settings(max_examples=10)
@given(designs(("int",), rates=2, sensors=2, widths=[8]))
def test_no_rounding_lets_a_word_change_too_fast(design):
    circuit, interface = design
    vectors = make_vectors(circuit, interface, 200)
    sensors, later = sensor_values(interface, vectors.inputs), ~vectors.starts
    for guard in circuit.guards:
        (rate,) = guard.rates
        port, inside = interface.outputs[rate.action], later.copy()
        values = port.value(vectors.outputs[:, rate.action])
        readings = {**dict(enumerate(sensors.T))}
        for rates in circuit.rates.values():
            own = rates[0][1]
            readings[own.source] = np.float32(
                np.roll(interface.outputs[own.action].value(vectors.outputs[:, own.action]), 1)
            )
        for bound in guard.when:
            inside &= (readings[bound.source] >= np.float64(bound.low)) & (
                readings[bound.source] <= np.float64(bound.high)
            )
        changes = (values - np.roll(values, 1))[inside]
        assert ((changes >= rate.low - 1e-9) & (changes <= rate.high + 1e-9)).all()


@pytest.fixture(scope="module")
def design():
    rules = [
        {"name": "slow", "then": {"duty_change": [-0.05, 0.03]}, "yields": True},
        {"name": "slower", "when": {"amps": [2, 99]}, "then": {"duty_change": [-1, 0.01]}},
    ]
    pid = linear_circuit(bits=6)
    circuit = add_guards(replace(pid, groups=(replace(pid.groups[0], table=pid.groups[0].table + 1800),)), rules)
    circuit = replace(circuit, guards=(*circuit.guards, Guard("trip", (Bound(2, 2.5),), (Limit(0, high=0.05),))))
    interface = build_interface(circuit)
    return circuit, interface, emit_rtl(circuit, interface)


def test_the_design_to_mutate_is_proved_and_its_vectors_meet_every_limit(design):
    circuit, interface, rtl = design
    assert prove(*design).passed and rtl.interval > 1
    vectors = make_vectors(circuit, interface, 3000)
    changes = np.diff(vectors.outputs[:, 0])[~vectors.starts[1:]]
    assert {-51, 10, 30} <= set(changes.tolist()) and changes.max() == 30 and changes.min() < -51
    assert np.ptp(vectors.outputs) > 500


def less(match):
    return f"{match[1]}{int(match[2]) - 1}"


@pytest.mark.parametrize(
    ("part", "pattern", "replacement", "verdict"),
    [
        ("rates", r"(leap_0_1 \? \d+'d)(\d+)", less, "output 0 is wrong"),
        ("rates", r"(leap_0_1 = \S+ && )\(.*\);", r"\g<1>1'b1;", "output 0 is wrong"),
        ("rates", r"(action_0 = \S+) \+", r"\1 -", "output 0 is wrong"),
        ("changes", r"- \{1'd0", "- {1'd1", "output 0 is wrong"),
        ("leaps_1", r"('h[0-9a-f]*)([0-9a-f]);", lambda m: f"{m[1]}{int(m[2], 16) ^ 8:x};", "output 0 is wrong"),
        ("stops_1", "e000;", "c000;", "output 0 is wrong"),
        ("clip_1", r"('h)([0-9a-f]+)", lambda m: m[1] + "a" * len(m[2]), "wrong before its guards"),
        ("flag_1", r"('h)([0-9a-f]+)", r"\g<1>0", "guarded does not tell"),
        ("memory", r"(last_action_2 <= \d+'d)0", r"\g<1>1", "last_action_2 is wrong at the first step"),
        ("top.v", r"(assign fed_2 = )", r"\g<1>10'd1 ^ ", "fed_2 is wrong"),
    ],
)
def test_the_proof_catches_a_planted_fault(design, part, pattern, replacement, verdict):
    circuit, interface, rtl = design
    name = next(name for name, text in rtl.files.items() if part in name and re.search(pattern, text))
    files = rtl.files | {name: re.sub(pattern, replacement, rtl.files[name], count=1)}
    assert verdict in str(prove(circuit, interface, replace(rtl, files=files)).failure)


def test_yosys_counts_no_more_than_is_planned(design):
    rtl = emit_rtl(*design[:2], RtlOptions(part="ice40"))
    counted = synthesize(rtl, route=False).cells["guard"]["LUT"]
    assert 0.5 * rtl.luts["guard"] <= counted <= rtl.luts["guard"]
