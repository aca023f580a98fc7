"""Keeping our commands quiet before `run_command` takes over and after it. Any other program is left as it is.

`hw_export` imports this first, because a command spends its first moments importing, before any of its code runs.
"""

import atexit
import os
import re
import signal
import sys

_COMMANDS = r"sb3-dwc(-export)?(\.exe)?|(-m)?(hw_export\.cli|hw_export\.vivado|zoo_plugins\.cli)"


def _interrupted(*details: object) -> None:
    try:
        os.write(2, b"interrupted\n")
    finally:
        os._exit(130)


def _drop_unwritten_output() -> None:
    """Python would try once more to write to a closed pipe, and complain."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


# The script or module stands just before its own arguments.
if any(re.fullmatch(_COMMANDS, os.path.basename(word)) for word in sys.orig_argv[-len(sys.argv) :][:1]):
    atexit.register(_drop_unwritten_output)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupted)
