"""How `sb3-dwc-export` and `sb3-dwc` report trouble: a line each, and no traceback."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

from hw_export.errors import ExportWarning


def run_command(program: str, action: Callable[[], int], refusal: type[Exception]) -> int:
    """Return the exit status. Any exception but ``refusal`` and ``OSError`` is a bug, and keeps its traceback."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ExportWarning)
            warnings.showwarning = _show_warning
            return action()
    except (refusal, OSError) as error:
        print(f"{program}: error: {_one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(line.strip() for line in str(error).splitlines())


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
