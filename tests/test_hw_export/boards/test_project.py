"""The project in board/: its self-test in Icarus, its files, and what a failed build says."""

import json
import re
import shlex
import shutil
import subprocess
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_circuits import random_circuit

from hw_export import ExportError, export
from hw_export.boards import Bitstream, build_bitstream
from hw_export.boards.budgets import measured_budget
from hw_export.boards.description import KNOWN_BOARDS, load_board
from hw_export.cli import main
from hw_export.flow.route import Routing
from hw_export.link import Board, LinkError
from hw_export.link.frames import Command, Frames, Status
from hw_export.sim import SimResult

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
TINY = ROOT / "examples/tiny.json"
# Four cycles a bit keep the simulation short.
QUICK = (ROOT / "tests/data/board_v1.yml").read_text().replace("115200", "3000000")
PASSES, FAILS = "111 0 111", "010 0 010"


@pytest.fixture(autouse=True)
def few_vectors(monkeypatch):
    monkeypatch.setattr("hw_export.exporter.stages.VECTORS", 50)
    monkeypatch.setattr("hw_export.boards.selftest._ENTRIES", 120)


@pytest.fixture
def quick(tmp_path):
    (tmp_path / "quick.yml").write_text(QUICK)
    return tmp_path / "quick.yml"


def sources(folder):
    return [*folder.glob("rtl/*.v"), *folder.glob("board/*.v")]


def led(result):
    """The LED's levels after the self-test, while the button is pressed, and after the self-test has run again."""
    ports = zip(result.interface.outputs, result.shell.safe_words, strict=True)
    safe = sum(word % (1 << port.bits) << port.lsb for port, word in ports)
    program = result.folder / "program"
    files = [HERE / "board_tb.v", *sources(result.folder)]
    subprocess.run(["iverilog", "-g2005-sv", f"-DSAFE=128'd{safe}", "-o", program, *files], check=True)
    return subprocess.run(["vvp", "-n", program], capture_output=True, text=True).stdout.splitlines()[0][:9]


@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
@pytest.mark.parametrize(
    ("circuit", "options"),
    [
        ({"discrete": True}, {"input": "float32", "period_ms": 5000}),
        ({"discrete": False, "guards": 2}, {"pipeline": 0}),
        ({"discrete": False}, {"input": "bits", "optimize": False}),
    ],
)
def test_the_self_test_passes_and_shows_nothing_to_the_plant_or_the_host(tmp_path, quick, circuit, options):
    circuit = random_circuit(1, 2, 7, [8], 4, actions=2, awkward=False, **circuit)
    options = options | {"safe_action": 0, "safe_overrides": [guard.name for guard in circuit.guards]}
    assert led(export(circuit, tmp_path / "hw", board=quick, **options)) == PASSES


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("rtl/dwc_top_layer_1.v", r"= \d+'h", "= ~4'h"), ("board/dwc_top_link.v", r"\.start\(reply\)", ".start(1'b0)")],
    ids=["wrong", "silent"],
)
def test_the_led_blinks_if_the_design_is_broken(tmp_path, quick, file, old, new):
    result = export(TINY, tmp_path / "hw", board=quick, safe_action=1)
    text, count = re.subn(old, new, (result.folder / file).read_text(), count=1)
    (result.folder / file).write_text(text)
    assert count == 1 and led(result) == FAILS


@pytest.mark.parametrize("name", [*KNOWN_BOARDS, "bare"])
def test_each_port_has_a_pin_and_the_verilog_lints(tmp_path, name):
    board = tmp_path / "bare.yml" if name == "bare" else name
    (tmp_path / "bare.yml").write_text("{part: up5k, clock_mhz: 12, pins: {clock: 35, rx: 6, tx: 9}}")
    result = export(TINY, tmp_path / "hw", board=board, top="arm")
    manifest = json.loads((result.folder / "manifest.json").read_text())
    assert (manifest["part"], manifest["clock_mhz"]) == (result.board.part, result.board.clock_mhz)
    ports = re.findall(r"^ +(?:in|out)put +wire (\w+)", (result.folder / "board/arm_board.v").read_text(), re.M)
    lines = [set(re.findall(r"\w+", line)) for line in next(result.folder.glob("board/pins.*")).open()]
    assert ports and all(any({port, result.board.pins[port].site} <= line for line in lines) for port in ports)
    lint = ["verilator", "--lint-only", "-Wall", "--top-module", "arm_board", *sources(result.folder)]
    assert subprocess.run(lint, capture_output=True, text=True).stderr == ""


def test_the_readme_s_command_makes_the_folder_again(tmp_path, quick, monkeypatch):
    folder = export(TINY, tmp_path / "hw", board=quick, watchdog_ms=20).folder
    monkeypatch.chdir(folder)
    command = re.search(r"`sb3-dwc-export (\. .*?)`", (folder / "README.md").read_text())[1]
    assert main([*shlex.split(command), "-o", "../again"]) == 0
    files = [json.loads((tmp_path / name / "manifest.json").read_text())["files"] for name in ("hw", "again")]
    assert {name for name, _ in files[0].items() ^ files[1].items()} <= {"README.md"}


@pytest.mark.parametrize(("baud", "period_ms"), [(1_000_000, None), (10_000, None), (1_000_000, 20)])
def test_a_watchdog_must_allow_for_the_line_the_period_and_the_bridge(tmp_path, baud, period_ms):
    (board := tmp_path / "board.yml").write_text(QUICK.replace("3000000", str(baud)))
    options = {"board": board, "period_ms": period_ms, "safe_action": 0}
    shell = export(TINY, tmp_path / "unwatched", watchdog_ms=1000, **options).shell
    frames = Frames(shell)
    request = frames.request(Command.STEP, 1, np.zeros(len(shell.interface.inputs), dtype=int))
    reply = frames.reply(1, Status.ACCEPTED, np.array(shell.safe_words), np.zeros(shell.sensors))
    taken_ms = len(request + reply) * 10_000 / baud + (period_ms or 0)
    with pytest.raises(ExportError, match="16 ms") as refusal:
        export(TINY, tmp_path / "hw", watchdog_ms=taken_ms + 15.9, **options)
    assert not (tmp_path / "hw").exists()
    export(TINY, tmp_path / "hw", watchdog_ms=int(re.search(r"--watchdog-ms (\d+)", str(refusal.value))[1]), **options)


def test_a_host_that_lowers_the_bridge_s_delay_may_have_a_short_watchdog(tmp_path):
    (board := tmp_path / "board.yml").write_text(QUICK + "bridge_ms: 1\n")
    assert export(TINY, tmp_path / "hw", board=board, safe_action=0, watchdog_ms=2).shell.timeout == 24_000


def test_the_simulated_board_tells_the_manifest_s_settings_unless_its_link_is_edited(tmp_path, quick, monkeypatch):
    monkeypatch.setenv("SB3_DWC_SIMULATOR", "icarus")
    folder = export(TINY, tmp_path / "hw", board=quick, safe_action=0, period_ms=1).folder
    with Board(folder, "board-sim") as board:
        told = board._reply(Command.SETTINGS).checksum
    assert json.loads((folder / "manifest.json").read_text())["board"]["settings"] == f"{told:08x}"
    link = folder / "board/dwc_top_link.v"
    link.write_text(re.sub(r"TIMEOUT = 32'd\d+", "TIMEOUT = 32'd0", link.read_text()))
    with pytest.raises(LinkError, match="watchdog"):
        Board(folder, "board-sim")


@pytest.mark.parametrize(
    ("name", "baud", "possible"),
    [
        ("ulx3s", 5_000_000, False),
        ("ulx3s", 3_125_000, False),
        ("ulx3s", 2_500_000, False),
        ("ulx3s", 115_200, True),
        ("tang-nano-9k", 4_500_000, False),
        ("tang-nano-9k", 3_000_000, True),
        ("arty-a7", 10_000_000, False),
        ("arty-a7", 5_000_000, True),
    ],
)
def test_a_rate_that_the_fpga_can_make_must_suit_its_bridge_too(tmp_path, name, baud, possible):
    (board := tmp_path / "board.yml").write_text(re.sub("baud: .*", "", load_board(name).text) + f"baud: {baud}\n")
    with nullcontext() if possible else pytest.raises(ExportError, match=f"bridge .* cannot make {baud:,} baud"):
        assert export(TINY, tmp_path / "hw", board=board, safe_action=0).board.baud == baud


@pytest.mark.parametrize(("part", "loader"), [("xc7a35tcsg324-1", "arty"), ("xc7a100tcsg324-1", "arty_a7_100t")])
def test_the_loader_is_told_which_arty_it_is(tmp_path, part, loader):
    export(TINY, tmp_path, board="arty-a7", part=part, safe_action=0)
    assert f"openFPGALoader -b {loader} board/dwc_top.bit" in (tmp_path / "README.md").read_text()


def test_the_esp32_s_boot_pin_is_held_high_on_every_ulx3s():
    assert {pin.site for pin in load_board("ulx3s").pins.values() if pin.port.startswith("high")} == {"L2", "F1"}


@pytest.mark.filterwarnings("ignore:What was built")
@pytest.mark.parametrize(
    ("moment", "change", "cause"),
    [
        ("before", "edit", "dwc_top.v changed"),
        ("before", "board", "holds no project"),
        ("during", "edit", "dwc_top.v changed"),
        ("during", "export", "exported again"),
        ("during", "crash", None),
    ],
)
def test_a_bitstream_that_may_not_be_the_folder_s_is_never_left(tmp_path, monkeypatch, moment, change, cause):
    result = export(TINY, tmp_path, board="arty-a7", safe_action=0)
    bitstream = tmp_path / "board/dwc_top.bit"
    bitstream.write_bytes(b"earlier")
    changes = {
        "edit": lambda: (tmp_path / "rtl/dwc_top.v").write_text("// mine"),
        "board": lambda: export(TINY, tmp_path, board="ulx3s", safe_action=0),
        "export": lambda: export(TINY, tmp_path, board="arty-a7", safe_action=0, watchdog_ms=50),
        "crash": lambda: None,
    }

    def vivado(command, folder):
        assert moment == "during"
        changes[change]()
        bitstream.write_bytes(b"new")
        return subprocess.CompletedProcess(command, int(change == "crash"), "PASS: it meets timing")

    monkeypatch.setenv("VIVADO", "true")
    monkeypatch.setattr("hw_export.flow.tools.run_tool", vivado)
    if moment == "before":
        changes[change]()
    with pytest.raises(ExportError, match=cause) if cause else nullcontext():
        assert not build_bitstream(tmp_path, result.board, result.rtl).passed
    assert not bitstream.exists()


def test_the_script_leaves_no_earlier_bitstream_when_a_tool_is_missing(tmp_path):
    project = export(TINY, tmp_path / "hw", board="icebreaker", safe_action=0).folder / "board"
    (project / "dwc_top.bin").write_bytes(b"earlier")
    for name in "dirname", "rm":
        (tmp_path / name).symlink_to(shutil.which(name))
    done = subprocess.run([shutil.which("sh"), project / "build.sh"], env={"PATH": str(tmp_path)}, capture_output=True)
    assert b"not installed" in done.stderr and not (project / "dwc_top.bin").exists()


@pytest.mark.parametrize(
    ("mhz", "used", "cell", "verdict"),
    [
        (
            None,
            8000,
            "",
            r"DOES NOT FIT: it needs 8,000 of 5,280.*\n  sb3-dwc distill T --max-luts 1460 --part iCE40UP5K",
        ),
        (9.0, 5000, "link.frame_tx.crc", r"MISSES 12 MHz: .* lies in the link.*$"),
        (
            9.0,
            5000,
            "link.shell.core.u_layer_1.w_LC",
            r"MISSES 12 MHz: .* 9.0 MHz.*--pipeline 2.*\n  sb3-dwc distill T --max-luts 3000 --part iCE40UP5K",
        ),
    ],
)
def test_a_failed_build_leaves_no_bitstream_and_names_a_budget(tmp_path, monkeypatch, mhz, used, cell, verdict):
    result = export(TINY, tmp_path, board="icebreaker", pipeline=1)
    (tmp_path / "board/dwc_top.bin").write_bytes(b"earlier")
    cells = {"layers": Counter(LUT=5000), "top": Counter(LUT=500, FF=900)}
    answers = {
        "run_yosys_script": "Yosys",
        "Netlist.read": None,
        "count_cells": cells,
        "run_nextpnr": Routing("nextpnr", mhz, {"ICESTORM_LC": (used, 5280), "SB_GB": (8, 8)}, (cell,)),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(f"hw_export.boards.bitstream.{name}", lambda *arguments, answer=answer: answer)
    built = build_bitstream(tmp_path, result.board, result.rtl, "T")
    assert not built.passed and re.search(verdict, built.summary()) and not list(tmp_path.glob("board/*.bin"))


@pytest.mark.parametrize("passed", [True, False])
def test_only_a_design_that_passes_its_checks_gets_a_bitstream(tmp_path, monkeypatch, capsys, passed):
    monkeypatch.setattr("hw_export.cli.simulate", lambda *_: SimResult("icarus", passed, 0, "", ""))
    monkeypatch.setattr("hw_export.cli.find_builders", lambda _: {})
    monkeypatch.setattr("hw_export.cli.build_bitstream", lambda *_: Bitstream(tmp_path, ("To load it",)))
    status = main([str(TINY), "-o", str(tmp_path), "--board", "icebreaker", "--bitstream", "--verify"])
    out, err = capsys.readouterr()
    assert (status == 0) == ("To load it" in out) == ("no bitstream is built" not in err) == passed


def test_no_budget_is_named_where_the_link_alone_is_too_large():
    routing = Routing("nextpnr", None, {"ICESTORM_LC": (9000, 5280)})
    assert measured_budget(routing, Counter(LUT=2000), Counter(LUT=900, FF=7000)) is None
    assert measured_budget(replace(routing, usage={"LUT4": (9000, 8640)}), Counter(LUT=8000), Counter(LUT=900))
