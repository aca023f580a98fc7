"""The testbench against a small design written out here, whole and with one fault at a time."""

import subprocess

import numpy as np
import pytest

from hw_export.errors import ExportError
from hw_export.ports import Interface, Port
from hw_export.sim import Vectors, check_rtl, emit_testbench, find_simulator, simulate

INTERFACE = Interface("int", (Port("a", 0, 5, True), Port("b", 5, 4, False)), (Port("sum", 0, 7, True),))
INPUTS = np.array([(a, b) for a in range(-16, 16) for b in range(16)])
VECTORS = Vectors(INPUTS, INPUTS.sum(axis=1, keepdims=True))
ADDER = """
module dwc_top(input clk, input rst, input in_valid, input [8:0] obs, output reg out_valid, output reg [6:0] action);
    reg valid;
    reg [8:0] held;
    always @(posedge clk) begin
        held <= obs;
        valid <= in_valid & ~rst;
        out_valid <= valid & ~rst;
        action <= {{2{held[4]}}, held[4:0]} + {3'b0, held[8:5]};
    end
endmodule
"""


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "my export [1]"
    for part, files in (("rtl", {"dwc_top.v": ADDER}), ("sim", emit_testbench(INTERFACE, VECTORS, latency=2))):
        (root / part).mkdir(parents=True)
        for name, text in files.items():
            (root / part / name).write_text(text)
    return root


def test_a_right_design_passes_and_the_folder_stays_clean(folder):
    before = sorted(folder.rglob("*"))
    result = simulate(folder)
    assert result.passed and result.vectors == 512
    assert result.summary() == "Icarus Verilog: PASS: 512 vectors, latency 2"
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("held <= obs", "held <= obs == 9'd511 ? 9'd0 : obs", "vector 256: action from bit 0 is 0, expected e"),
        ("held <= obs", "held <= 9'bx", "action"),
        ("out_valid <= valid & ~rst", "out_valid <= in_valid & ~rst", "out_valid"),
        ("out_valid <= valid & ~rst", "out_valid <= 1'b0", "out_valid"),
        ("out_valid <= valid & ~rst", "out_valid <= valid", "out_valid"),
        (" valid <= in_valid & ~rst", " valid <= in_valid", "out_valid"),
        (" valid <= in_valid & ~rst", " valid <= ~rst", "out_valid"),
        ("held <= obs;", "held <= obs; if (obs == 9'd7) $finish;", "no verdict"),
        ("endmodule", "", "error"),
    ],
)
def test_each_fault_is_caught(old, new, cause):
    assert old in ADDER
    result = check_rtl({"dwc_top.v": ADDER.replace(old, new)}, INTERFACE, VECTORS, latency=2)
    assert not result.passed and cause in result.summary()


@pytest.mark.parametrize("latency", [0, 1, 3])
def test_a_wrong_latency_is_caught(latency):
    assert not check_rtl({"dwc_top.v": ADDER}, INTERFACE, VECTORS, latency=latency).passed


@pytest.mark.parametrize(
    "damage", [None, lambda text: "", lambda text: text[:-7], lambda text: text[:-3], lambda text: text[:-3] + "xx\n"]
)
def test_missing_or_short_vectors_fail(folder, damage):
    path = folder / "sim" / "vectors.hex"
    if damage:
        path.write_text(damage(path.read_text()))
    else:
        path.unlink()
    result = simulate(folder)
    assert not result.passed and "vectors.hex" in result.message


def test_the_script_exits_with_the_verdict(folder):
    command = ["sh", str(folder / "sim" / "run.sh"), "icarus"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "PASS: 512" in done.stdout
    (folder / "sim" / "vectors.hex").unlink()
    assert subprocess.run(command, capture_output=True).returncode != 0


@pytest.mark.parametrize("simulator", ["icarus", "verilator"])
def test_very_wide_buses_and_no_latency(simulator):
    ports = tuple(Port(f"p{i}", 31 * i, 31, True) for i in range(300))
    words = np.random.default_rng(0).integers(-(2**30), 2**30, (20, 300))
    design = """
    module wide(input clk, input rst, input in_valid, input [9299:0] obs, output out_valid, output [9299:0] action);
        assign out_valid = in_valid;
        assign action = {obs[30:0], obs[9299:31]};
    endmodule
    """
    interface, expected = Interface("int", ports, ports), np.roll(words, -1, axis=1)
    expected[-1, -1] ^= 1
    result = check_rtl({"wide.v": design}, interface, Vectors(words, expected), "wide", 0, simulator)
    assert not result.passed and "vector 20: action from bit 9216" in result.message


@pytest.mark.parametrize(("version", "chosen"), [("5.006", "verilator"), ("4.038", "icarus")])
def test_a_large_design_goes_to_a_verilator_that_is_new_enough(folder, tmp_path, monkeypatch, version, chosen):
    fake = tmp_path / "verilator"
    fake.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo "Verilator {version}"\n')
    fake.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    assert simulate(folder).simulator == "icarus"
    (folder / "rtl" / "dwc_top.v").write_text(ADDER + "// a long design\n" * 40_000)
    result = simulate(folder)
    assert result.simulator == chosen and result.passed == (chosen == "icarus")


def test_a_missing_simulator_says_what_to_install(monkeypatch, tmp_path):
    with pytest.raises(ExportError, match="no sim/"):
        simulate(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ExportError, match="apt install iverilog"):
        find_simulator()
    with pytest.raises(ExportError, match="apt install verilator"):
        find_simulator("verilator")
    with pytest.raises(ExportError, match="icarus or verilator"):
        find_simulator("xsim")
