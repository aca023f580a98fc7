"""How the commands report trouble: a line each, and no traceback."""

import io
import select
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hw_export.console.signals import handling
from hw_export.errors import ExportWarning


def run_command(program: str, action: Callable[[], int], refusal: type[Exception]) -> int:
    """Return the exit status. An exception that is no ``refusal`` and no fault of the machine keeps its traceback."""
    interrupts = []

    def interrupt(number: int, frame: Any) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    # Paths and names may not fit the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    signals = [] if signal.getsignal(signal.SIGINT) is signal.SIG_IGN else [signal.SIGINT]
    try:
        with handling(signals, interrupt), warnings.catch_warnings():
            warnings.simplefilter("always", ExportWarning)
            warnings.showwarning = _show_warning
            status = action()
            print(end="", flush=True)
            return status
    except (Exception, KeyboardInterrupt) as error:
        # A library that is interrupted while it loads raises some error of its own.
        if interrupts or isinstance(error, KeyboardInterrupt):
            return _fail(f"{program}: interrupted", 130)
        if isinstance(error, BrokenPipeError) and _reader_has_left():
            return 141  # as for a program that SIGPIPE ends
        if isinstance(error, refusal | OSError | MemoryError):
            return _fail(f"{program}: error: {_one_line(error)}", 1)
        raise


def _fail(line: str, status: int) -> int:
    with suppress(OSError):
        print(line, file=sys.stderr)
    return status


def _reader_has_left() -> bool:
    """Whether the pipe that broke is our own output, and not one to a tool or a worker."""
    if not hasattr(select, "poll"):
        return True
    streams = select.poll()
    for descriptor in (1, 2):
        streams.register(descriptor, 0)
    return bool(streams.poll(0))


def _one_line(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other programs, or give a smaller input."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(line.strip() for line in str(error).splitlines())


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
