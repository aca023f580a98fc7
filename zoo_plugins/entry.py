"""Where the installed commands start. It imports little, so that Ctrl-C is quiet while the rest loads."""

import importlib
import os
import signal
import sys


def command() -> int:
    return _start("zoo_plugins.cli")


def export_command() -> int:
    return _start("hw_export.cli")


def _start(module: str) -> int:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupted)
    try:
        return int(importlib.import_module(module).main())
    finally:
        _drop_unwritten_output()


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
