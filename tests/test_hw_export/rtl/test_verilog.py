"""The emitted Verilog, run in real simulators against the Circuit, and read by Verilator's linter."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from linting import lint
from random_circuits import KINDS, designs, random_circuit, random_interface

from hw_export.circuit import Group, Layer
from hw_export.errors import ExportError
from hw_export.ports import Interface, Port, output_words
from hw_export.sim import Vectors, check_rtl, make_vectors
from hw_export.verilog import RtlOptions, emit_rtl

STYLES = {"plain": {"optimize": False}, "portable": {}, "primitives": {"primitives": True}}


def check(circuit, interface, options=None, words=None, simulator="icarus"):
    rtl = emit_rtl(circuit, interface, options)
    if words is None and interface.kind == "bits":  # any pattern, not only a thermometer's
        words = np.random.default_rng(0).integers(2, size=(150, len(interface.inputs)))
    if words is None:
        vectors = make_vectors(circuit, interface, 150)
    else:
        vectors = Vectors(words, output_words(circuit, interface, words))
    result = check_rtl(rtl.files | rtl.models, interface, vectors, rtl.top, rtl.latency, simulator)
    assert result.passed, result.summary()
    return rtl


def counting(thresholds):
    """A circuit whose action is the number of thresholds that its one sensor meets."""
    count = len(thresholds)
    return replace(
        random_circuit(0, sensors=1, actions=1, discrete=False, awkward=False),
        bit_sensors=np.zeros(count, dtype=np.int32),
        bit_thresholds=np.asarray(thresholds, dtype=np.float32),
        layers=(Layer(np.arange(count, dtype=np.int32)[:, None], np.full(count, 0b10, dtype=np.uint64)),),
        groups=(Group(np.arange(count, dtype=np.int32), np.arange(count + 1.0)),),
    )


@pytest.mark.parametrize("style", STYLES)
@settings(max_examples=20)
@given(designs(), st.sampled_from([None, 0, 1, 2, 3, 24]))
def test_random_designs_equal_the_circuit_and_pass_lint(style, design, pipeline):
    rtl = check(*design, RtlOptions(pipeline=pipeline, **STYLES[style]))
    assert pipeline in (None, rtl.latency)
    lint(rtl)


@pytest.mark.parametrize(("kind", "style"), [("int", "primitives"), ("float32", "portable")])
def test_verilator_agrees(kind, style):
    circuit = random_circuit(3, widths=[20, 40], actions=2, discrete=kind == "float32")
    check(circuit, random_interface(circuit, kind, 3), RtlOptions(**STYLES[style]), simulator="verilator")


@settings(max_examples=30)
@given(st.integers(1, 32), st.booleans(), st.sampled_from([1.0, -1.0]), st.integers(0, 2**32 - 1))
def test_crowded_thresholds_switch_at_the_right_words(bits, signed, scale, seed):
    rng, port = np.random.default_rng(seed), Port("x", 0, bits, signed, scale)
    spread = 2.0 ** (bits - rng.uniform(1, 8))
    edges = np.rint(rng.normal(rng.integers(port.lowest, port.highest + 1), spread, rng.integers(1, 64)))
    if bits <= 10:
        words = np.arange(port.lowest, port.highest + 1)
    else:  # a shared comparator goes wrong where a word differs from a threshold in one bit
        nearby = edges.astype(np.int64)[:, None] ^ (1 << np.arange(bits))
        words = np.concatenate([edges - 1, edges, edges + 1, rng.choice(nearby.ravel(), 400)])
    words = np.clip(words, port.lowest, port.highest).astype(np.int64)[:, None]
    check(counting(edges * scale), Interface("int", (port,), (Port("count", 0, 6, False),)), words=words)


@pytest.mark.parametrize("style", ["plain", "portable"])
def test_floats_at_zero_the_ends_and_the_edges_of_binades(style):
    tiny, largest = np.finfo(np.float32).tiny, np.finfo(np.float32).max
    magnitudes = np.array([0, 1e-45, tiny, 1, np.nextafter(np.float32(2), 0), 2, 3.3, largest, np.inf], np.float32)
    interface = Interface("float32", (Port("x", 0, 32, False),), (Port("count", 0, 5, False),))
    lint(check(counting([*-magnitudes, *magnitudes]), interface, RtlOptions(**STYLES[style])))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("size", [7, 43, 64, 171])
def test_popcounts_reach_every_value(style, size):
    circuit = counting(np.arange(size))
    words = np.random.default_rng(0).permuted(np.tri(size + 1, size, -1, dtype=np.int64), axis=1)
    check(circuit, random_interface(circuit, "bits"), RtlOptions(**STYLES[style]), words)


@pytest.mark.parametrize("size", [63, 64, 65, 95, 96])
def test_every_entry_of_a_deep_table(size):
    interface = Interface("int", (Port("x", 0, 7, False),), (Port("count", 0, 7, False),))
    lint(check(counting(np.arange(1, size + 1)), interface, words=np.arange(128)[:, None]))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_circuit_that_reads_nothing(kind, style):
    circuit = random_circuit(1, widths=[6, 6], discrete=kind == "int")
    ones = Layer(circuit.layers[1].pins, np.full(6, 2**64 - 1, dtype=np.uint64) >> np.uint64(64 - 4))
    circuit = replace(circuit, layers=(circuit.layers[0], replace(ones, pins=np.full((6, 2), -1, dtype=np.int32))))
    lint(check(circuit, random_interface(circuit, kind), RtlOptions(**STYLES[style])))


def test_a_layer_wider_than_one_bus():
    circuit = random_circuit(0, sensors=2, widths=[1100, 8], lut_inputs=2, awkward=False)
    interface = random_interface(circuit, "int", bits=8)
    rtl = check(circuit, interface, RtlOptions(optimize=False), make_vectors(circuit, interface, 1).inputs[:20])
    assert "layer_1_part_2" in rtl.files["dwc_top.v"]


@pytest.mark.parametrize("style", ["plain", "portable"])
def test_vectors_fit_vivado_literals_are_sized_and_tables_inline(style):
    # Wide enough, in the plain style, that one vector could not hold the first layer.
    widths = [70_000 if style == "plain" else 64, 64]
    circuit = random_circuit(0, sensors=3, widths=widths, lut_inputs=2, discrete=False, awkward=False)
    for kind in ("int", "float32")[: 1 + (style == "portable")]:
        rtl = emit_rtl(circuit, random_interface(circuit, kind, bits=32), RtlOptions(**STYLES[style]))
        code = re.sub(r"//.*|`timescale.*", "", "".join(rtl.files.values()))
        assert max(int(high) for high in set(re.findall(r"\[(\d+):0\]", code))) < 65_536
        assert "$readmem" not in code and "initial" not in code
        without_selects = re.sub(r"\[\d+(:\d+)?\]", "", code)
        assert not re.search(r"(?<![\w'])\d+(?![\d'])|(?<!\d)'", without_selects)


def test_a_port_too_wide_for_the_tools_is_refused():
    circuit = counting(np.arange(65_537))
    with pytest.raises(ExportError, match=r"65,537 bits.*--input int"):
        emit_rtl(circuit, random_interface(circuit, "bits"))


def test_names_stay_text():
    circuit = random_circuit(5, sensors=6, actions=2, discrete=False, awkward=False)
    interface = random_interface(circuit, bits=8)
    names = ["a\nendmodule", "*/ /*", "`include x\\", "synthesis translate_off", "verilator lint_off X", "θ\r\0"]

    def rename(ports):
        return tuple(replace(port, name=name) for port, name in zip(ports, names, strict=False))

    def code(rtl):
        return [re.sub(r"//.*", "", text) for text in rtl.files.values()]

    rtl = check(circuit, Interface("int", rename(interface.inputs), rename(interface.outputs)))
    lint(rtl)
    assert code(rtl) == code(emit_rtl(circuit, interface))
    assert "synthesis translate_off" not in rtl.files["dwc_top.v"]


def test_every_module_carries_the_top_name_so_two_designs_can_share_a_project():
    circuit = random_circuit(2, widths=[30, 30])
    rtl = check(circuit, random_interface(circuit), RtlOptions(top="leg"))
    assert all(name.startswith("leg") for name in rtl.files) and "dwc_top" not in "".join(rtl.files.values())


def test_primitives_appear_only_on_request():
    circuit = counting(np.arange(43))
    interface = random_interface(circuit, "bits")
    assert not re.search("CARRY4|LUT6", "".join(emit_rtl(circuit, interface).files.values()))
    assert sorted(emit_rtl(circuit, interface, RtlOptions(primitives=True)).models) == ["CARRY4.v", "LUT6_2.v"]


def test_auto_pipelining_takes_the_fewest_cycles_that_meet_the_clock():
    circuit = random_circuit(0, widths=[40, 86], actions=2, discrete=False, awkward=False)
    interface = random_interface(circuit, bits=12)
    by_clock = {mhz: emit_rtl(circuit, interface, RtlOptions(clock_mhz=mhz)) for mhz in (10, 100, 180)}
    assert 1 == by_clock[10].latency < by_clock[100].latency < by_clock[180].latency
    for mhz in (100, 180):
        shorter = emit_rtl(circuit, interface, RtlOptions(pipeline=by_clock[mhz].latency - 1))
        assert shorter.estimated_mhz < mhz <= by_clock[mhz].estimated_mhz
    assert emit_rtl(circuit, interface, RtlOptions(clock_mhz=2000)).estimated_mhz < 2000
    assert emit_rtl(circuit, interface, RtlOptions(part="iCE40HX8K-CT256")).latency > by_clock[100].latency


@pytest.mark.parametrize("size", [16, 43, 86, 171])
def test_float32_costs_at_most_one_cycle_more_than_integers(size):
    circuit = random_circuit(0, 3, 63, [64, size], 6, actions=1, discrete=False, awkward=False)
    floats, integers = (emit_rtl(circuit, random_interface(circuit, kind, bits=12)) for kind in ("float32", "int"))
    assert floats.latency <= integers.latency + 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"top": name}, "cannot name") for name in ("", "2x", "a-b", "module", "logic", "obs", "x\n")),
        *(({"pipeline": cycles}, "pipeline") for cycles in (-1, 1000, 1.5)),
        *(({"clock_mhz": mhz}, "clock") for mhz in (0, float("nan"))),
        ({"primitives": True, "optimize": False}, "--no-optimize"),
        ({"primitives": True, "part": "LFE5U-25F-6BG381C"}, "no 7-series primitives"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ExportError, match=cause):
        RtlOptions(**options)


@pytest.mark.parametrize(
    ("groups", "repeats", "cause"), [(1, 300_000, "bits in its popcounts"), (5000, 1, "groups, or choices")]
)
def test_a_small_circuit_that_would_make_a_huge_design_runs_but_is_not_exported(groups, repeats, cause):
    circuit = replace(counting([0]), groups=(Group(np.zeros(repeats, np.int32), np.arange(repeats + 1.0)),) * groups)
    assert circuit.predict(np.ones((100, 1)))[0].max() == repeats
    with pytest.raises(ExportError, match=f"{cause}.*past the limit"):
        emit_rtl(circuit, random_interface(circuit))


@pytest.mark.parametrize("part", ["xc7a15tfgg484-1", "iCE40HX8K-CT256"])
@pytest.mark.parametrize("size", [19, 79, 130, 270])
def test_every_entry_of_a_table_that_is_spelt_in_luts(size, part):
    circuit = counting(np.arange(1, size + 1))
    circuit = replace(circuit, groups=(replace(circuit.groups[0], table=np.arange(size + 1.0) ** 2 % 8),))
    interface = Interface("int", (Port("x", 0, 9, False),), (Port("count", 0, 3, False),))
    check(circuit, interface, RtlOptions(part=part), np.arange(size + 1)[:, None])


@pytest.mark.parametrize("scale", [1.0, -1.0])
def test_a_short_signed_word_is_compared_in_a_way_that_every_yosys_maps(scale):
    interface = Interface("int", (Port("x", 0, 3, True, scale),), (Port("count", 0, 3, False),))
    rtl = check(counting([-3, -1, 0, 2]), interface, RtlOptions(optimize=False), np.arange(-4, 4)[:, None])
    assert "$signed" not in "".join(rtl.files.values())
