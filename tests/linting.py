"""Verilator's linter on a design that is still in memory."""

import subprocess
import tempfile
from pathlib import Path


def lint(rtl):
    files = rtl.files | rtl.models
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            (Path(folder) / name).write_text(text, encoding="ascii")
        command = ["verilator", "--lint-only", "-Wall", "--top-module", rtl.top, *files]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
