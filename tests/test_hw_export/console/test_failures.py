"""The commands end with one plain line, or none, whatever happens around them."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from hw_export.console.failures import run_command
from hw_export.files.atomic import write_file

ROOT = Path(__file__).parents[3]
CIRCUIT = ROOT / "tests" / "data" / "circuit_v1.json"
# Python imports sitecustomize first. This one presses Ctrl-C as the first large library starts to load.
EARLY_CTRL_C = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, args: event == "import" and args[0] == "numpy" and signal.raise_signal(signal.SIGINT))
"""


def python(folder, *arguments, **streams):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)]), "PYTHONUNBUFFERED": ""}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True, **streams)
    return done.returncode, done.stderr


def write_scripts(folder):
    """As pip writes them."""
    for script, module, name in re.findall(
        r'^(sb3-dwc\S*) = "(.*):(.*)"$', (ROOT / "pyproject.toml").read_text(), re.M
    ):
        (folder / script).write_text(f"from {module} import {name}\nraise SystemExit({name}())")


@pytest.mark.parametrize("command", ["sb3-dwc sweep a.yml", "sb3-dwc-export a.zip", "mine.py"])
def test_ctrl_c_during_the_imports(tmp_path, command):
    write_scripts(tmp_path)
    (tmp_path / "sitecustomize.py").write_text(EARLY_CTRL_C)
    (tmp_path / "mine.py").write_text("from hw_export import Circuit")
    status, error = python(tmp_path, *command.split())
    if command == "mine.py":  # A program that imports the package keeps Python's own handling.
        assert "KeyboardInterrupt" in error
    else:
        assert status == 130 and error.endswith("interrupted\n") and error.count("\n") == 1


def test_an_error_that_ctrl_c_causes_counts_as_ctrl_c(capsys):
    def load():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("initialization failed") from None

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    assert run_command("x", load, ValueError) == 130 and capsys.readouterr().err == "x: interrupted\n"
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["sb3-dwc-export", CIRCUIT, "--io-template", "io.csv"], 141), (["sb3-dwc", "sweep", "--help"], 0)],
)
def test_a_closed_pipe_is_no_error(tmp_path, arguments, status):
    write_scripts(tmp_path)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        assert python(tmp_path, *arguments, stdout=pipe) == (status, "")


@pytest.mark.parametrize(("name", "cause"), [("file/a.html", "Not a directory"), ("folder", "Is a directory")])
def test_an_unwritable_file_is_named_as_it_was_given(tmp_path, capsys, name, cause):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    assert run_command("x", lambda: write_file(tmp_path / name, "text"), ValueError) == 1
    assert capsys.readouterr().err == f"x: error: {tmp_path / name}: {cause}\n"
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "folder"]
