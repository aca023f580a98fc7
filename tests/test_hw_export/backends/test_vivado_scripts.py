"""The Tcl under tclsh, with Vivado's commands recorded. Vivado itself is not run."""

import fnmatch
import re
import subprocess
from pathlib import Path

import pytest
from random_circuits import random_circuit, random_interface

from hw_export import export
from hw_export.axi import emit_axi, emit_axi_testbench
from hw_export.cli import main
from hw_export.errors import ExportError
from hw_export.sim import emit_testbench, make_vectors
from hw_export.verilog import RtlOptions, emit_rtl
from hw_export.vivado import emit_vivado

RECORDER = Path(__file__).with_name("vivado_recorder.tcl")
TINY = Path(__file__).parents[3] / "examples/tiny.json"
REPORTS = ["power.rpt", "timing.rpt", "utilization.rpt"]


def write_folder(root, axi=False, guards=0, **options):
    circuit = random_circuit(0, awkward=False, guards=guards)
    interface = random_interface(circuit, bits=12)
    rtl, vectors = emit_rtl(circuit, interface, RtlOptions(pipeline=2)), make_vectors(circuit, interface, 1)
    sources = rtl.files | (emit_axi(interface, rtl.top, rtl.latency, rtl.guarded) if axi else {})
    parts = {
        "rtl": sources,
        "sim": emit_testbench(interface, vectors) | emit_axi_testbench(interface, vectors),
        "vivado": emit_vivado(rtl.top, sources, rtl.latency, axi=axi, guarded=rtl.guarded, **options),
    }
    for part, files in parts.items():
        (root / part).mkdir(parents=True)
        for name, text in files.items():
            (root / part / name).write_text(text)
    return root


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path / "my hopper-v4 [exit] $x {a\\b")


def run(folder, script="build.tcl", cwd=None, **world):
    path = script if cwd else folder / "vivado" / script
    settings = [str(word) for pair in world.items() for word in pair]
    done = subprocess.run(
        ["tclsh", RECORDER, path, *settings], cwd=cwd or folder.parent, capture_output=True, text=True
    )
    done.calls = [line.split("\t")[1:] for line in done.stdout.splitlines() if line.startswith("CALL")]
    done.files = [Path(line.split("\t")[1]) for line in done.stdout.splitlines() if line.startswith("FILE")]
    return done


def reports(folder):
    return sorted(path.name for path in (folder / "vivado" / "reports").iterdir())


def test_the_build_runs_out_of_context_from_any_folder_and_path(folder):
    for done in (run(folder), run(folder, cwd=folder / "vivado")):
        assert done.returncode == 0, done.stderr + done.stdout
        assert "PASS: dwc_top meets timing with 1.250 ns" in done.stdout
    assert set((folder / "rtl").iterdir()) <= set(done.files)
    assert reports(folder) == REPORTS
    steps = [call for call in done.calls if call[0] in ("launch_runs", "wait_on_run", "open_run")]
    assert [" ".join(call) for call in steps] == [
        "launch_runs synth_1",
        "wait_on_run synth_1",
        "launch_runs impl_1",
        "wait_on_run impl_1",
        "open_run impl_1",
    ]
    assert ["create_project", "-force", "-part", "xc7a15tfgg484-1", "dwc_top", f"{folder}/vivado/project"] in done.calls
    assert ["create_clock", "-name", "clk", "-period", "10.000", "clk"] in done.calls
    assert any("-mode out_of_context" in call and call[-1] == "synth_1" for call in done.calls)


def test_recreating_the_project_wipes_no_source(folder):
    before = set(folder.rglob("*"))
    for _ in range(2):
        assert run(folder, "project.tcl").returncode == 0
    assert set(folder.rglob("*")) == before | {folder / "vivado" / "project"}


@pytest.mark.parametrize("failing", ["synth_1", "impl_1"])
@pytest.mark.parametrize("waiting", ["raises", "returns"])
def test_a_failed_run_fails_the_build_and_leaves_no_stale_report(folder, failing, waiting):
    assert run(folder).returncode == 0
    done = run(folder, failing=failing, waiting=waiting)
    assert done.returncode == 1 and f"ERROR: {failing} failed" in done.stdout and "runme.log" in done.stdout
    assert reports(folder) == [] and "PASS" not in done.stdout


def test_negative_slack_fails_and_says_what_to_change(folder):
    done = run(folder, setup="-2.500")
    assert done.returncode == 1 and reports(folder) == REPORTS
    assert re.search(r"ERROR: .*-2.500 ns.*14 logic levels.*--pipeline 3.*80.0 MHz", done.stdout)
    assert run(folder, setup="0.000", hold="none").returncode == 0


@pytest.mark.parametrize(
    ("world", "cause"),
    [({"hold": -0.02}, "hold slack is -0.02"), ({"setup": "none"}, "No path"), ({"setup": ""}, "No path")],
)
def test_other_timing_failures(folder, world, cause):
    done = run(folder, **world)
    assert done.returncode == 1 and cause in done.stdout


def test_an_interactive_vivado_gets_an_error_instead_of_being_closed(folder):
    done = run(folder, mode="gui", failing="synth_1")
    assert "synth_1 failed" in done.stderr and "ERROR: synth_1" not in done.stdout


@pytest.mark.parametrize(("axi", "guards"), [(False, 0), (True, 0), (False, 1), (True, 1)])
def test_every_port_is_constrained(tmp_path, axi, guards):
    folder = write_folder(tmp_path / "export", axi, guards, part="xczu3eg-sbva484-1-e", clock_mhz=250)
    done, top = run(folder), "dwc_top_axis" if axi else "dwc_top"
    assert done.returncode == 0 and ["set_property", "top", top, "sources_1"] in done.calls
    patterns = {call[0]: call[-1].split() for call in done.calls if call[0].endswith(("_delay", "_clock"))}
    assert patterns["set_max_delay"] == ["4.000"]
    ports = re.findall(
        r"^\s*(input|output)\s+\w+\s*(\[.*?\])?\s*(\w+)", (folder / "rtl" / f"{top}.v").read_text(), re.M
    )
    assert len(ports) == (10 if axi else 6) + guards and ("guarded.hex" in [file.name for file in done.files]) == guards
    for direction, bus, name in ports:
        command = "create_clock" if name.endswith("clk") else f"set_{direction}_delay"
        assert any(fnmatch.fnmatch(name + "[0]" * bool(bus), p.replace("[", "[[]")) for p in patterns[command]), name


@pytest.mark.parametrize(
    "bad", [{"top": "my-top"}, {"part": "xc7 [exit]"}, {"sources": ["a b.v"]}, {"clock_mhz": 0}, {"clock_mhz": 1e8}]
)
def test_what_would_break_the_tcl_is_refused(bad):
    with pytest.raises(ExportError):
        emit_vivado(**{"top": "dwc_top", "sources": ["dwc_top.v"], "latency": 2} | bad)


def test_the_arty_s_project_has_pins_and_ends_with_a_bitstream_only_if_timing_is_met(tmp_path):
    board = export(TINY, tmp_path / "my [arty] $x", board="arty-a7").folder / "board"
    done = run(board.parent, cwd=board)
    assert done.returncode == 0 and done.calls[-1] == ["write_bitstream", "-force", str(board / "dwc_top.bit")]
    sources = {*board.parent.glob("rtl/*.v"), *board.glob("*.v")} - {board.parent / "rtl" / "dwc_top_named.v"}
    assert set(done.files) == {*sources, board / "pins.xdc"}
    assert ["create_project", "-force", "-part", "xc7a35ticsg324-1L", "dwc_top_board", f"{board}/project"] in done.calls
    assert ["set_property", "-dict", "PACKAGE_PIN E3 IOSTANDARD LVCMOS33", "clk"] in done.calls
    assert ["create_clock", "-name", "clk", "-period", "10.000", "clk"] in done.calls
    assert "out_of_context" not in done.stdout
    for world in ({"setup": "-2.500"}, {"failing": "impl_1"}):
        done = run(board.parent, cwd=board, **world)
        assert done.returncode == 1 and not (board / "dwc_top.bit").exists()
        assert re.search(r"ERROR: .* sb3-dwc distill TEACHER --env ID --max-luts \d+$", done.stdout)


@pytest.mark.parametrize(
    ("setup", "status", "last"),
    [("1.0", 0, r"openFPGALoader -b arty \S+/board/dwc_top.bit$"), ("-1.0", 1, r"tiny.json --env ID --max-luts \d+$")],
)
def test_the_bitstream_flag_runs_vivado(tmp_path, monkeypatch, capsys, setup, status, last):
    (tmp_path / "vivado").write_text(f'#!/bin/sh\nexec tclsh "{RECORDER}" "$4" setup {setup}\n')
    (tmp_path / "vivado").chmod(0o755)
    monkeypatch.setenv("VIVADO", str(tmp_path / "vivado"))
    assert main([str(TINY), "-o", str(tmp_path / "hw"), "--board", "arty-a7", "--bitstream"]) == status
    assert re.search(last, capsys.readouterr().out)
