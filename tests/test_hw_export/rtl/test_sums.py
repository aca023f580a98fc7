"""Sums from the word to the thermometer: aligned ranges, every way to a code, the vectors and the proof."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from random_circuits import budget_circuit, random_circuit

from hw_export import ExportError
from hw_export.circuit import Code, Group, Layer, Sensor, Sum, Term
from hw_export.flow import prove
from hw_export.ports import Interface, Port, lower, output_words, sensor_values
from hw_export.ports.keys import Staircase
from hw_export.ports.layout import build_interface
from hw_export.sim import Vectors, check_rtl, make_vectors
from hw_export.verilog import RtlOptions, emit_rtl
from hw_export.verilog.line import exact_line

BASE, STEP = 44, 8.0  # five bits from 352 to 608


def difference(raw=(), code=None):
    """A goal minus a position, both near 500. The action counts the thresholds that are met, so it shows the sum."""
    thresholds = [*raw, *range(-30, 32)]
    count, code = len(thresholds), code or Code.on_grid(0, 5, 3, BASE)
    return replace(
        random_circuit(0, sensors=2, actions=1, discrete=False, awkward=False),
        sensors=(Sensor("goal", -np.inf, np.inf, 500.0, 60.0), Sensor("position", -np.inf, np.inf, 500.0, 60.0)),
        bit_sensors=np.int32([0] * len(raw) + [2] * (count - len(raw))),
        bit_thresholds=np.float32(thresholds),
        layers=(Layer(np.arange(count, dtype=np.int32)[:, None], np.full(count, 0b10, dtype=np.uint64)),),
        groups=(Group(np.arange(count, dtype=np.int32), np.linspace(-0.4, 0.4, count + 1)),),
        codes=(code, Code.on_grid(1, 5, 3, BASE)),
        sums=(Sum((Term(0, 0, 1), Term(1, 0, -1))),),
    )


def stages(rtl):
    return {re.sub(r"dwc_top_|_\d+$", "", name) for name, section in rtl.sections.items() if section == "sums"}


@pytest.mark.parametrize("rollouts", [None, np.float32([[480, 490], [520, 530]])])
@pytest.mark.parametrize(("raw", "needs"), [((), set()), ((400, 501.3), set()), ((330, 501.3, 650), {"code"})])
def test_automatic_words_keep_every_code_and_need_no_rescaling(raw, needs, rollouts):
    circuit = difference(raw)
    interface = build_interface(circuit, observations=rollouts)
    readings = np.float32(np.arange(300, 700, 0.25))[:, None].repeat(2, axis=1)
    readings = np.concatenate([readings, np.nextafter(readings, np.float32(0))])
    words = np.stack([port.quantize(column) for port, column in zip(interface.inputs, readings.T, strict=True)], axis=1)
    assert np.array_equal(circuit.code_values(sensor_values(interface, words)), circuit.code_values(readings))
    low, high = interface.inputs[0].value([0, 4095])
    assert low < min(raw, default=353) and high > max(raw, default=607)
    assert stages(emit_rtl(circuit, interface)) == {"adder"} | needs


@pytest.mark.parametrize(
    "code",
    [
        Code(0, np.float32(np.arange(1, 32) * 0.3719 - 5.21)),  # as behind VecNormalize
        Code.on_grid(0, 5, -3, 810_584),  # a pressure, whose words are finer than float32
    ],
)
def test_other_even_codes_are_slices_too(code):
    circuit = difference(code=code)
    assert stages(emit_rtl(circuit, build_interface(circuit))) == {"adder"}


@pytest.mark.parametrize(
    ("port", "needs"),
    [
        (Port("x", 0, 8, True, 1.0, 480.0), set()),
        (Port("x", 0, 8, False, -1.0, 607.0), set()),
        (Port("x", 0, 10, False, 1.0, 96.0), {"code"}),
        (Port("x", 0, 10, False, 1.0, 0.0), {"rescale", "code"}),
        (Port("x", 0, 10, True, -0.37, 511.1), {"rescale", "code"}),
        (Port("x", 0, 4, False, 13.7, 400.0), {"rescale"}),
        (Port("x", 0, 2, False, -90.0, 600.0), {"code"}),
        (Port("x", 0, 32, True, 3.3e-7, 0.0), {"code"}),
    ],
)
def test_any_word_gives_the_exact_code(port, needs):
    circuit = difference()
    inputs = (port, Port("y", port.bits, 5, False, STEP, BASE * STEP))
    interface = Interface("int", inputs, build_interface(circuit).outputs)
    rtl = emit_rtl(circuit, interface)
    assert stages(rtl) == {"adder"} | needs
    vectors = make_vectors(circuit, interface, 1)
    if port.bits <= 10:
        words = np.stack([np.arange(port.lowest, port.highest + 1), np.full(1 << port.bits, 9)], axis=1)
        vectors = Vectors(words, output_words(circuit, interface, words))
    result = check_rtl(rtl.files, interface, vectors, rtl.top, rtl.latency, "icarus")
    assert result.passed, result.summary()


@pytest.mark.parametrize("scale", [0.0042137, -0.0042137])
def test_edges_that_float32_moves_off_the_line_are_mended_one_by_one(scale):
    circuit = difference(code=Code.on_grid(0, 8, 0, 3968))
    circuit = replace(circuit, bit_thresholds=4 * circuit.bit_thresholds + 110)
    inputs = (Port("x", 0, 16, True, scale, 4096.3), Port("y", 16, 5, False, STEP, BASE * STEP))
    interface = Interface("int", inputs, build_interface(circuit).outputs)
    assert exact_line(lower(circuit, interface).codes[0].stairs) is None
    rtl = emit_rtl(circuit, interface)
    assert "rescale" in stages(rtl) and prove(circuit, interface, rtl).passed


def test_a_float_on_a_binary_grid_needs_no_comparator_for_each_edge():
    circuit = difference(code=Code.on_grid(0, 5, -2, -13))
    interface = build_interface(circuit, "float32")
    rtl = emit_rtl(circuit, interface)
    assert (
        "floors" in stages(rtl)
        and "".join(rtl.files[f"{n}.v"] for n in rtl.sections if "code_" in n).count("TABLE_") < 60
    )
    assert prove(circuit, interface, rtl).passed


@settings(max_examples=200)
@given(st.floats(-3, 9), st.floats(0, 300), st.integers(2, 60))
def test_a_line_is_found_for_even_edges_and_is_exact(power, start, edges):
    limits = np.ceil(1 + round(start * 64) / 64 + round(2**power * 1024) / 1024 * np.arange(edges)).astype(np.int64)
    gain, constant, shift = exact_line(Staircase(3, limits, limits[-1] + 50))
    keys = np.arange(limits[-1] + 50)
    assert np.array_equal(
        ((gain * keys + constant) >> shift).clip(3, 3 + edges), 3 + np.searchsorted(limits, keys, "right")
    )


def test_uneven_edges_have_no_line():
    assert exact_line(Staircase(0, np.array([10, 20, 35, 40]), 64)) is None


@pytest.mark.parametrize("kind", ["int", "float32"])
def test_the_vectors_reach_both_sides_of_every_threshold_and_edge_and_the_ends(kind):
    circuit = budget_circuit(1, 12, [20], sensors=6, terms=6)
    interface = build_interface(circuit, kind)
    values = sensor_values(interface, make_vectors(circuit, interface, 1).inputs)
    for own, bits, seen in zip(circuit.sums, circuit.bits_by_source()[6:], circuit.sum_values(values).T, strict=True):
        thresholds = circuit.bit_thresholds[bits]
        assert {*thresholds, *(thresholds - 1), *own.bounds(circuit.codes)} <= set(seen)
    assert all(len(set(column)) == 1024 for column in circuit.code_values(values).T)


def widest_term(circuit):
    return min((term for own in circuit.sums if own.terms[1:] for term in own.terms), key=lambda term: term.shift)


@pytest.fixture(scope="module")
def design():
    circuit = budget_circuit(2, 3, [8], sensors=5, terms=5)
    interface = build_interface(circuit)
    inputs, first = list(interface.inputs), widest_term(circuit).code
    inputs[first] = replace(inputs[first], scale=inputs[first].scale * 1.37)
    interface = replace(interface, inputs=tuple(inputs))
    return circuit, interface, emit_rtl(circuit, interface)


def test_the_design_to_mutate_is_proved(design):
    assert prove(*design).passed


@pytest.mark.parametrize(
    ("part", "pattern", "replacement"),
    [
        ("adder_1", r"(\^ \d+'b[01]*)1", r"\g<1>0"),  # a sign
        ("adder_1", r"(DIGIT_0 = \d+'h)(6|9)", r"\g<1>7"),
        ("adder_2", r"wire carry = .*;", "wire carry = 1'b0;"),
        ("rescale_1", r"= sum;", "= ~sum;"),
        ("encoder_1", r"(wire \w+ = )(TABLE.*?);", r"\1~\2;"),
    ],
)
def test_a_mutation_of_the_sums_is_caught(design, part, pattern, replacement):
    circuit, interface, rtl = design
    text, changes = re.subn(pattern, replacement, rtl.files[name := f"dwc_top_{part}.v"], count=1)
    assert changes and not prove(circuit, interface, replace(rtl, files=rtl.files | {name: text})).passed


def test_a_design_for_a_slightly_different_circuit_is_caught(design):
    circuit, interface, rtl = design
    first, *rest = circuit.sums[0].terms
    edges = circuit.codes[first.code].edges.copy()
    edges[511] = edges[515]
    codes = tuple(replace(code, edges=edges) if i == first.code else code for i, code in enumerate(circuit.codes))
    for other in (
        replace(circuit, bit_thresholds=circuit.bit_thresholds + (circuit.bit_sensors == 5)),
        replace(circuit, sums=(Sum((replace(first, weight=2 * first.weight), *rest)), *circuit.sums[1:])),
        replace(circuit, codes=codes),
    ):
        assert not prove(other, interface, rtl).passed


@pytest.mark.parametrize("seed", range(2))
def test_the_largest_designs_meet_100_mhz_in_five_cycles(seed):
    circuit = budget_circuit(seed, 60, [200, 190, 150, 127, 90, 40], thresholds=20)
    rtl = emit_rtl(circuit, build_interface(circuit))
    assert rtl.latency <= 5 and rtl.estimated_mhz >= 100
    assert "*" not in re.sub(r"//.*|\(\*.*?\*\)|@\*", "", "".join(rtl.files.values()))


@pytest.mark.parametrize("pipeline", [None, 4, 30])
def test_tables_of_both_kinds_share_a_level(pipeline):
    circuit = budget_circuit(0, 3, [5, 70], sensors=3, thresholds=20)
    interface = build_interface(circuit, action_bits=3)
    rtl = emit_rtl(circuit, interface, RtlOptions(pipeline=pipeline))
    top = rtl.files["dwc_top.v"]
    assert "Clock edge" not in top[top.index("u_head_1") : top.index("u_tables")] and pipeline in (None, rtl.latency)
    assert pipeline or prove(circuit, interface, rtl).passed


def test_too_many_comparators_for_codes_are_refused_but_the_circuit_still_runs():
    uneven = np.sort(np.random.default_rng(0).normal(size=4095)).astype(np.float32)
    circuit = budget_circuit(0, 1, [2], sensors=17)
    sums = (Sum(tuple(Term(i, 0, 1) for i in range(17))),)
    circuit = replace(circuit, codes=tuple(Code(i, uneven) for i in range(17)), sums=sums)
    circuit = replace(circuit, bit_thresholds=circuit.bit_thresholds + 9000)
    assert circuit.predict(np.zeros(17))[0].shape == (1,)
    with pytest.raises(ExportError, match=r"need a comparator, past the limit of 65,536\. Use --input int"):
        emit_rtl(circuit, build_interface(circuit, "float32"), RtlOptions())
