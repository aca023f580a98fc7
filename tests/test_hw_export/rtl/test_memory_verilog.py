"""The Verilog of registers and direct paths, in real simulators against the Circuit, and under Yosys."""

from dataclasses import replace

import numpy as np
import pytest
from linting import lint
from random_circuits import NAMES, linear_circuit, random_circuit, random_interface

from hw_export.circuit import Code, Direct, Register, Sum, Term
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Average, Change, Integral, LastAction
from hw_export.errors import ExportError, ExportWarning
from hw_export.flow import synthesize
from hw_export.fpga.parts import COUNTED, SERIES_7, family_of
from hw_export.ports import Interface, Port, output_words
from hw_export.ports.interface import packed
from hw_export.ports.layout import build_interface
from hw_export.sim import Vectors, check_rtl, make_vectors
from hw_export.verilog import RtlOptions, emit_rtl
from hw_export.verilog.contribution import verilog_contribution
from hw_export.verilog.named import port_names
from hw_export.verilog.sizes import memory_luts, path_luts
from hw_export.verilog.testbench import emit_testbench


def simulated(rtl, interface, vectors, interval=None):
    bench = emit_testbench(interface, vectors, rtl.top, rtl.latency, interval or rtl.interval)
    return check_rtl(rtl.files | rtl.models, interface, vectors, rtl.top, rtl.latency, "icarus", bench)


def showing(rule):
    """A circuit whose action is the word of its one register."""
    base, word = linear_circuit(), rule.word
    return replace(
        base,
        registers=(Register("shown", -np.inf, np.inf, 0.0, 1.0, rule=rule),),
        codes=(Code.of_words(3, word),),
        sums=(Sum((Term(0, 0, 1),)),),
        groups=(replace(base.groups[0], table=np.array([float(word.lowest)])),),
        actions=(replace(base.actions[0], direct=Direct(0, 0, word.lowest, word.highest, word)),),
    )


def with_first_port(interface, grid):
    return replace(interface, inputs=packed([Port.on(grid, "x"), *interface.inputs[1:]]))


@pytest.mark.parametrize(
    ("seed", "kind", "options"),
    [
        (1, "int", {}),
        (12, "int", {"optimize": False}),
        (3, "int", {"pipeline": 1, "part": "ice40"}),
        (15, "int", {"pipeline": 9, "part": "ecp5"}),
        (8, "float32", {"pipeline": 2}),
        (6, "int", {"primitives": True}),
        (7, "int", {"clock_mhz": 250}),
    ],
)
def test_random_designs_equal_the_circuit_on_sequences_and_pass_lint(seed, kind, options):
    shape = {"sensors": 2, "thermometer_bits": 3, "widths": [12], "discrete": seed == 7, "direct": seed != 7}
    more = {"rates": 2 * (seed in (12, 3, 8)), "brought": seed in (3, 15)}
    circuit = random_circuit(seed, registers=6, sums=seed % 3, guards=seed % 4, **shape, **more)
    interface = random_interface(circuit, kind, seed)
    rtl, vectors = (
        emit_rtl(circuit, interface, RtlOptions(**options)),
        make_vectors(circuit, interface, 400 if options else 3000),
    )
    assert len(np.unique(vectors.outputs, axis=0)) > 1
    assert rtl.latency == options.get("pipeline", rtl.latency) >= rtl.interval
    assert (result := simulated(rtl, interface, vectors)).passed, result.summary()
    lint(rtl)


@pytest.mark.parametrize(
    ("scale", "bits", "part"), [(1 / 16, 4, "ice40"), (6.6 / 100, 4, "xc7a15t"), (6.6 / 100, 17, "xc7a15t")]
)
def test_halves_of_a_finer_word_round_as_in_training_without_a_comparator_each(scale, bits, part):
    grid = Grid(7, False, scale)
    circuit, fine = showing(Change(0, grid)), Grid(7 + bits, False, scale / 2**bits)
    interface = with_first_port(build_interface(circuit), fine)
    halves = ((2 * np.arange(128) + 1 << bits - 1)[:, None] + np.arange(-3, 4)).ravel()
    words = np.zeros((len(halves) + 2, 3), dtype=np.int64)
    words[1:, 0] = *halves, fine.highest
    vectors = Vectors(words, output_words(circuit, interface, words), starts=np.arange(len(words)) == 0)
    rtl = emit_rtl(circuit, interface, RtlOptions(part=part))
    assert simulated(rtl, interface, vectors).passed
    assert rtl.luts.total() < 110


def test_halves_of_a_float_round_as_in_training():
    circuit = showing(Change(0, grid := Grid(6, True, 1 / 8, 1.0)))
    interface, halves = build_interface(circuit, "float32"), np.float32(grid.value(np.arange(-34, 34) + 0.5))
    values = np.zeros((3 * len(halves), 3), dtype=np.float32)
    values[:, 0] = np.stack([np.nextafter(halves, np.float32(to)) for to in (-9, halves, 9)], axis=1).ravel()
    words = values.view(np.uint32).astype(np.int64)
    vectors = Vectors(words, output_words(circuit, interface, words), starts=np.arange(len(words)) == 0)
    rtl = emit_rtl(circuit, interface)
    assert "dwc_top_grid_floors.v" in rtl.files
    assert simulated(rtl, interface, vectors).passed


def test_words_that_take_a_comparator_for_each_step_are_warned_of():
    circuit = showing(Change(0, Grid(10, False, 0.0066)))
    with pytest.warns(ExportWarning, match="thousands of LUTs"):
        emit_rtl(circuit, build_interface(circuit, "float32"))


@pytest.mark.parametrize("limits", [(-512, 511), (-512, 512), (-301, 77), (0, 5)])
def test_an_integral_stops_at_its_limits(limits):
    total = Integral.of([(0, Grid(8, True, 1.0), 1.0), (1, Grid(6, False, 1.0), -3.0)])
    circuit = showing(Integral(total.addends, 90, *limits, 1.0))
    interface = build_interface(circuit)
    vectors = make_vectors(circuit, interface, 600)
    assert (vectors.outputs.min(), vectors.outputs.max()) == limits
    assert simulated(emit_rtl(circuit, interface), interface, vectors).passed


def test_the_interval_is_the_least_that_works():
    circuit = showing(LastAction(0, Grid(5, True, 1.0)))
    circuit = replace(circuit, groups=(replace(circuit.groups[0], table=circuit.groups[0].table + 1),))
    interface, words = build_interface(circuit), np.zeros((40, 3), dtype=np.int64)
    vectors = Vectors(words, np.arange(1, 41).clip(max=15)[:, None], starts=np.arange(40) == 0)
    rtl = emit_rtl(circuit, interface, RtlOptions(pipeline=3))
    assert simulated(rtl, interface, vectors).passed
    assert not simulated(rtl, interface, vectors, rtl.interval - 1).passed
    assert emit_rtl(linear_circuit(), build_interface(linear_circuit()), RtlOptions(pipeline=3)).interval == 1
    with pytest.raises(ExportError, match="--pipeline 1 or more"):
        emit_rtl(circuit, interface, RtlOptions(pipeline=0))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("if (step) held_0", "held_0"), ("if (rst) integral_1", "if (rst && first !== 1'b0) integral_1")],
)
def test_the_testbench_catches_a_cell_that_ignores_gaps_or_resets(right, wrong):
    interface = build_interface(circuit := linear_circuit(8))
    rtl, vectors = emit_rtl(circuit, interface), make_vectors(circuit, interface, 500)
    assert simulated(rtl, interface, vectors).passed
    rtl.files["dwc_top_memory.v"] = rtl.files["dwc_top_memory.v"].replace(right, wrong)
    assert "FAIL: vector" in simulated(rtl, interface, vectors).summary()


def test_a_feedback_loop_bounds_the_clock_at_any_latency():
    interface = build_interface(circuit := showing(Average(0, Grid(12, True, 1.0), 4)))
    rtl = emit_rtl(circuit, interface, RtlOptions(pipeline=20))
    assert rtl.estimated_mhz == pytest.approx(rtl.loop_mhz)


def test_a_pid_takes_few_luts_and_no_more_than_its_bounds():
    interface = build_interface(circuit := linear_circuit())
    rtl, terms = emit_rtl(circuit, interface), circuit.sums[0].terms
    counted = synthesize(rtl).total
    assert counted["DSP"] == 0
    assert counted["LUT"] <= rtl.luts.total() <= 100
    sizes = [(circuit.codes[term.code].bits - term.shift, term.weight) for term in terms]
    path = path_luts(sizes, circuit.groups[0].table, circuit.actions[0].direct, SERIES_7)
    memory = memory_luts([own.rule for own in circuit.registers], interface.inputs, SERIES_7)
    assert path + memory == pytest.approx(rtl.luts.total(), abs=3)


@pytest.mark.parametrize("family", COUNTED[1:], ids=lambda family: family.name)
def test_the_bound_is_never_under_yosys_and_within_a_tenth(family):
    assert family_of(family.example) is family
    circuit = random_circuit(COUNTED.index(family), 2, 3, [8], 4, 1, awkward=False, registers=5, direct=True)
    rtl = emit_rtl(circuit, random_interface(circuit, bits=8), RtlOptions(part=family.example))
    cells = synthesize(rtl, route=False).cells
    assert all(own["LUT"] <= rtl.luts[section] for section, own in cells.items()), (cells, rtl.luts)
    assert rtl.luts.total() <= 1.1 * sum(own["LUT"] for own in cells.values())


def test_any_names_become_ports_that_carry_their_words():
    names = [*NAMES, "clk", "x", "Δ temp °C", "größe", "速度", "dwc_top", "", "signal", "float", "tip_angle"]
    circuit = random_circuit(
        0, sensors=len(names), thermometer_bits=3, actions=2, discrete=False, registers=5, guards=1
    )
    plain = random_interface(circuit, bits=7)
    inputs = tuple(replace(port, name=name) for port, name in zip(plain.inputs, names, strict=True))
    interface = Interface("int", inputs, tuple(replace(port, name="x") for port in plain.outputs))
    sensors, actions = port_names(interface, "dwc_top")
    assert len({name.lower() for name in sensors + actions}) == len(names) + 2
    wanted = {"θ": "theta", "größe": "grosse", "module": "sensor_module", "tip_angle": "tip_angle"}
    assert wanted.items() <= dict(zip(names, sensors, strict=True)).items()

    rtl, vectors = emit_rtl(circuit, interface), make_vectors(circuit, interface, 200)
    made = verilog_contribution(interface, rtl, vectors)
    files = rtl.files | {"dwc_top_named.v": made.files["rtl/dwc_top_named.v"]}
    lint(replace(rtl, files=files, top="dwc_top_named"))
    pins = [f".{name}({name})" for name in ("clk", "rst", "in_valid", "out_valid", "guarded")]
    for bus, side, ports in ("obs", "inputs", interface.inputs), ("action", "outputs", interface.outputs):
        listed = zip(made.manifest["named_ports"][side], ports, strict=True)
        pins += [f".{name}({bus}[{port.lsb} +: {port.bits}])" for name, port in listed]
    files["user.v"] = f"""module user (input wire clk, rst, in_valid, input wire [{7 * len(names) - 1}:0] obs,
        output wire out_valid, guarded, output wire [13:0] action); dwc_top_named u ({", ".join(pins)}); endmodule"""
    assert simulated(replace(rtl, files=files, top="user"), interface, vectors).passed
