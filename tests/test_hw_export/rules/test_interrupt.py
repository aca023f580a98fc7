import subprocess
import sys

import pytest

# The solver does not soon give up putting 14 pigeons into 13 holes. It holds the GIL, so a shell sends the signal.
SCRIPT = """
import os, signal, subprocess
from pysat.examples.genhard import PHP
from hw_export.flow.cadical import Cadical, solve

signal.signal(signal.SIGINT, signal.default_int_handler)
solver = Cadical(bootstrap_with=PHP(13).clauses)
try:
    sender = subprocess.Popen(["sh", "-c", f"sleep 0.3; kill -INT {os.getpid()}"])
    solve(solver)
except KeyboardInterrupt:
    print("first")
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("second")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_works_again_after_it_has_stopped_the_solver():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout.split()) == (0, ["first", "second"])
