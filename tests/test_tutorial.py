"""The tutorial's commands, run in short form on a copy of its files."""

import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from hw_export import export, load_circuit
from hw_export.cli import main as export_command
from hw_export.flow import synthesize
from zoo_plugins import evaluate
from zoo_plugins.cli import main as command

ROOT = Path(__file__).parents[1]
FILES = ROOT / "examples/motor"
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
SHORTER = {
    "train.py": "train.py 2100",
    "--minutes 2": "--minutes 0.01",
    "--episodes 20": "--episodes 1",
}


def blocks(language):
    return [text for kind, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", PAGE) if kind == language]


COMMANDS = [line for text in blocks("sh") for line in text.splitlines() if re.match("python|sb3-dwc(?!.*/dev/)", line)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    for path in FILES.glob("*.*"):
        if path.suffix != ".zip":
            shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line):
        for long, short in SHORTER.items():
            line = line.replace(long, short)
        program, *arguments = shlex.split(line)
        if program == "python":
            monkeypatch.setattr("sys.argv", arguments)
            runpy.run_path(arguments[0], run_name="__main__")
            return 0, capsys.readouterr().out
        return (command if program == "sb3-dwc" else export_command)(arguments), capsys.readouterr().out

    return run


def test_the_page_shows_the_files_as_they_are():
    files = [(FILES / name).read_text(encoding="utf-8") for name in ("io.yml", "rules.yml")]
    assert all(shown in text for shown, text in zip(blocks("yaml"), files, strict=True))


def test_from_the_environment_to_a_small_circuit(run):
    assert [run(line)[0] for line in COMMANDS[:2]] == [0, 0]
    assert len(load_circuit("small.zip").sensors) == 3


def test_from_the_small_circuit_to_a_bitstream_and_the_closed_loop(run):
    statuses, (_, violated, _, proved, built, played, driven) = zip(*map(run, COMMANDS[2:]), strict=True)
    assert statuses == (0, 3, 0, 0, 0, 0, 0)
    assert all(shown in printed for shown, printed in zip(blocks(""), (violated, proved, driven), strict=True))

    # Every iCE40 bitstream has this word near its start.
    assert b"\x7e\xaa\x99\x7e" in Path("hw/board/dwc_top.bin").read_bytes()[:64]
    assert "Meets 12 MHz" in built and blocks("sh")[-1].splitlines()[0] in built

    plain = export("circuit.json", "plain", io="io.yml", board="icebreaker").rtl
    guarded_luts = int(re.search(r"circuit +(\d+) +0 ", built)[1])
    assert 0 < guarded_luts - synthesize(plain, route=False).total["LUT"] <= 40
    assert json.loads(Path("hw/manifest.json").read_text())["latency"] <= plain.latency + 1

    assert f" {evaluate('hw', 'motor:Motor-v0', episodes=1).mean:.1f} " in played
