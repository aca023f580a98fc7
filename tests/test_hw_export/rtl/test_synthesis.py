"""Yosys and nextpnr, really run, on designs small enough to be quick."""

import re
from collections import Counter
from dataclasses import replace

import pytest
from random_circuits import linear_circuit, random_circuit, random_interface

from hw_export.errors import ExportError
from hw_export.flow import Synthesis, find_tools, synthesize
from hw_export.flow.netlist import Cell, Netlist
from hw_export.flow.timing import slowest_path
from hw_export.fpga.parts import lattice_target, series_7_luts
from hw_export.passes import optimize
from hw_export.ports.layout import build_interface
from hw_export.verilog import RtlOptions, emit_rtl


def design(kind, widths, sensors=2, thermometer_bits=15):
    circuit = random_circuit(0, sensors, thermometer_bits, widths, 6, actions=1, discrete=False, awkward=False)
    return circuit, random_interface(circuit, kind, bits=12)


def test_yosys_keeps_the_planned_structure():
    circuit, interface = design("int", [24, 43], thermometer_bits=31)
    rtl, small = emit_rtl(circuit, interface), optimize(circuit, interface)
    result = synthesize(rtl)
    planned = len(re.findall(r"wire (part|at_least)_\d+ =", "".join(rtl.files.values())))
    assert result.cells["encoder"]["LUT"] <= planned <= 1.55 * len(small.bit_sensors)
    assert result.cells["layers"]["LUT"] == sum(len(layer.tables) for layer in small.layers)
    assert result.cells["popcounts"]["LUT"] <= 25
    assert result.cells["tables"]["LUT"] <= 12
    assert result.cells["top"]["FF"] > 12 and result.cells["top"]["LUT"] == 0
    assert result.total["DSP"] == result.total["BRAM"] == 0
    assert result.mhz >= rtl.estimated_mhz >= 100
    assert result.passed and re.search(r"(?s)Yosys \d.*encoder.*Fits: \d+ of 10,400 LUTs.*estimated", result.summary())


def test_the_memory_and_the_direct_path_are_counted_and_timed():
    circuit = linear_circuit(bits=10)
    result = synthesize(emit_rtl(circuit, build_interface(circuit), RtlOptions(clock_mhz=900)))
    # Two sensors, a change and an integral, of which the sum drops only low bits.
    assert result.cells["memory"]["FF"] >= 10 + 10 + 11 + 12 and result.cells["memory"]["LUT"] >= 30
    assert result.cells["direct"]["LUT"] >= 10
    rows = [int(luts) for luts in re.findall(r"^  [a-zA-Z ]+?(\d+)", result.summary(), re.MULTILINE)]
    assert sum(rows[:-1]) == rows[-1] == result.total["LUT"]
    assert 30 < result.mhz < 400 and "no pipeline speeds up" in result.summary()


def test_primitives_make_a_smaller_popcount():
    result = synthesize(emit_rtl(*design("bits", [43], sensors=4), RtlOptions(primitives=True)))
    assert 18 <= result.cells["popcounts"]["LUT"] <= 20


@pytest.mark.parametrize(("part", "clock_mhz", "passes"), [("ecp5", 50, True), ("iCE40HX1K-TQ144", 900, False)])
def test_place_and_route_gives_the_real_clock(part, clock_mhz, passes):
    options = RtlOptions(part=part, clock_mhz=clock_mhz, pipeline=1)
    result = synthesize(emit_rtl(*design("bits", [4], thermometer_bits=7), options))
    assert result.fits and 50 < result.mhz < 500
    assert result.passed == passes
    assert re.search(("Meets" if passes else "MISSES") + r".*routed by nextpnr-\w+ \d", result.summary())


@pytest.mark.parametrize("part", ["GW1NR-LV9QN88PC6/I5", "EP4CE22F17C6", "5CSEBA6U23I7"])
def test_gowin_and_intel_parts_are_counted(part):
    circuit = random_circuit(0, 2, 15, [20], 4, actions=1, discrete=False, awkward=False)
    interface = random_interface(circuit, "bits")
    result = synthesize(emit_rtl(circuit, interface, RtlOptions(part=part, pipeline=1)))
    assert result.cells["layers"]["LUT"] == len(optimize(circuit, interface).layers[0].tables)
    assert result.cells["popcounts"]["LUT"] >= 10 and result.total["FF"] == interface.outputs[0].bits + 1
    assert result.passed and result.mhz is None and "data sheet" in result.summary()


def test_a_design_that_does_not_fit_fails():
    result = Synthesis("Yosys 1", "xc7a15tfgg484-1", 100, {"layers": Counter(LUT=20_000)}, False, 120)
    assert not result.passed and "DOES NOT FIT: 20,000 of 10,400 LUTs" in result.summary()
    # The shift register that feeds 1,500 inputs is more than this part holds.
    result = synthesize(emit_rtl(*design("bits", [8], sensors=100), RtlOptions(part="iCE40HX1K")))
    assert not result.passed and re.search(r"DOES NOT FIT: 1,\d+ of 1,280", result.summary())


def test_the_slowest_path_adds_cells_and_routed_nets():
    cells = [
        Cell("a", "LUT2", {"I0": [2], "I1": [3]}, {"O": [4]}),
        Cell("b", "FDRE", {"D": [4]}, {"Q": [5]}),
        Cell("c", "LUT1", {"I0": [5]}, {"O": [6]}),
        Cell("d", "LUT2", {"I0": [6], "I1": [2]}, {"O": [7]}),
        Cell("e", "CARRY4", {"S": [7, "0", "0", "0"], "CI": ["0"]}, {"O": [8, 9, 10, 11]}),
    ]
    assert slowest_path(Netlist(cells, {})) == pytest.approx(0.65 + 3 * 1.0 + 2 * 0.124 + 0.66)


def test_part_names():
    assert lattice_target("LFE5UM5G-85F-8BG756C") == ("ecp5", ["--um5g-85k", "--package", "CABGA756", "--speed", "8"])
    assert lattice_target("iCE40UP5K-SG48I") == ("ice40", ["--up5k", "--package", "sg48"])
    assert [series_7_luts(part) for part in ("xc7z020clg400-1", "XC7S50CSGA324-1", "xcku040")] == [53_200, 32_600, None]
    for part in ("LFE5U-99F", "iCE40XX1K", "LCMXO2-1200"):
        with pytest.raises(ExportError, match="name one like"):
            find_tools(part)


def test_a_missing_tool_names_the_remedy(monkeypatch):
    monkeypatch.setenv("NEXTPNR_ECP5", "no-such-program")
    with pytest.raises(ExportError, match="NEXTPNR_ECP5 is set to"):
        find_tools("ecp5")
    monkeypatch.delenv("YOSYS", raising=False)
    monkeypatch.setattr("shutil.which", lambda *args, **kwargs: None)
    with pytest.raises(ExportError, match=r"yosys is not installed.*\.\[synth\]"):
        find_tools("xc7a15tfgg484-1")


def test_a_failure_of_yosys_is_one_line():
    rtl = emit_rtl(*design("bits", [4]))
    with pytest.raises(ExportError, match=r"^[^\n]*dwc_top.v:1: ERROR[^\n]*$"):
        synthesize(replace(rtl, files={"dwc_top.v": "not verilog"}))
