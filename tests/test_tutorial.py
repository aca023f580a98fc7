"""The tutorial's commands, run in short form on a copy of its files, print what the page shows."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import pytest

from examples.converter import buck
from hw_export import load_circuit
from hw_export.cli import main as export_command
from hw_export.ports.layout import build_interface
from zoo_plugins import evaluate
from zoo_plugins.cli import main as command

ROOT = Path(__file__).parents[1]
FILES = ROOT / "examples/converter"
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
SHORTER = {
    "--vary capacitance:50e-6..250e-6": "--workers 1",
    "plant.yml --env buck:Buck-v0": "plant.yml --env buck:Buck-v0 --env-kwargs max_episode_steps:20",
    "--episodes 5": "--episodes 1",
}


def blocks(language):
    return [text for kind, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", PAGE) if kind == language]


LINES = [line for text in blocks("sh") for line in text.replace("\\\n", "").splitlines()]
DESIGN, LOOK, *HARDWARE = [line for line in LINES if re.match("sb3-dwc(?!.*/dev/)", line)]


def missing(shown, printed):
    """The lines of a block that the command did not print, spacing aside."""
    lines = [" ".join(line.split()) for line in shown.splitlines() if line != "..."]
    return [line for line in lines if line not in " ".join(printed.split())]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    for name in ("buck.py", "io.yml", "plant.yml", "circuit.json"):
        shutil.copy(FILES / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "buck", buck)  # so that it is registered only once

    def run(line):
        for long, short in SHORTER.items():
            line = line.replace(long, short)
        program, *arguments = shlex.split(line)
        return (command if program == "sb3-dwc" else export_command)(arguments), capsys.readouterr().out

    return run


def test_the_page_shows_the_files_as_they_are():
    files = [(FILES / name).read_text(encoding="utf-8") for name in ("io.yml", "plant.yml")]
    assert all(shown in text for shown, text in zip(blocks("yaml"), files, strict=True))


def test_the_design_command_reaches_the_search_and_the_stored_circuit_is_on_its_words(run):
    """The search takes minutes here, and has tests of its own."""
    with mock.patch("sb3_dwc.designing.entry.design", autospec=True, side_effect=KeyboardInterrupt) as design:
        run(DESIGN)
    (task, budget), options = design.call_args
    assert isinstance(task.make_bare().unwrapped, buck.Buck) and (budget, options["part"]) == (300, "up5k")
    circuit = load_circuit("circuit.json")
    given, kept = build_interface(circuit, io=options["io"]), build_interface(circuit)
    assert [port.grid for port in given.inputs + given.outputs] == [port.grid for port in kept.inputs + kept.outputs]


def test_the_circuit_settles_sooner_than_the_pid_but_not_on_a_small_capacitor(run):
    status, printed = run(LOOK)
    assert status == 0 and missing(blocks("")[0], printed) == []
    assert Path("view.png").read_bytes().startswith(b"\x89PNG")
    small = {"env_kwargs": {"capacitance": 50e-6}, "episodes": 3, "workers": 1}
    result = evaluate("circuit.json", "buck:Buck-v0", track="0:1", against="buck:Pid", **small)
    assert result.tracking.pairs[0].ripple.median > 0.1 and result.mean < result.against.mean


def test_from_the_circuit_to_a_proof_a_bitstream_and_the_closed_loop(run):
    export, check, guard, build, play = HARDWARE
    both = guard + build.removeprefix("sb3-dwc-export hw -o hw")  # Each would prove the limits.
    statuses, (_, violated, built, played) = zip(*map(run, (export, check, both, play)), strict=True)
    assert statuses == (0, 3, 0, 0) and "  amps is " in violated
    for shown, printed in zip(blocks("")[1:], (violated, built, built), strict=True):
        assert missing(shown, printed) == []

    # Every iCE40 bitstream has this word near its start.
    assert b"\x7e\xaa\x99\x7e" in Path("hw/board/dwc_top.bin").read_bytes()[:64]
    assert blocks("sh")[-1].splitlines()[0] in built
    assert json.loads(Path("hw/manifest.json").read_text())["latency"] < 12

    plain = evaluate("hw", "buck:Buck-v0", episodes=5, workers=1)
    assert f" {plain.returns[0]:.2f} " in played and plain.guarded < 0.001
