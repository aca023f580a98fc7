"""Running an outside program to its end: a compiler, a simulator, Yosys, nextpnr or Vivado."""

import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT, CompletedProcess, Popen

from hw_export.console.descendants import end_with_descendants
from hw_export.errors import ExportError

Sources = Mapping[str, str | bytes]


def run_tool(command: Sequence[str], folder: Path | None) -> CompletedProcess[str]:
    """``stdout`` has all that it printed. Ctrl-C ends it, and whatever it has started."""
    try:
        process = Popen(command, cwd=folder, stdin=DEVNULL, stdout=PIPE, stderr=STDOUT, errors="replace")
    except OSError as error:
        raise ExportError(f"Cannot run {command[0]}: {error.strerror}. Install it again.") from None
    with process:
        try:
            log = process.communicate()[0]
        except BaseException:
            end_with_descendants(process.pid)
            raise
    return CompletedProcess(command, process.returncode, log)


def complaint(done: CompletedProcess[str]) -> str:
    """Return the line that best says why it failed."""
    for pattern in "^.*ERROR.*", "(?i)^.*(error|not found|no such file).*", r"^.+\Z":
        if line := re.search(pattern, done.stdout.strip(), re.MULTILINE):
            return line[0].strip()
    return f"{done.args[0]} said nothing, which may mean that it ran out of memory"


@contextmanager
def laid_out(files: Sources) -> Iterator[Path]:
    """Yield a temporary folder that holds the files."""
    with tempfile.TemporaryDirectory(prefix="sb3-dwc-") as folder:
        for name, content in files.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        yield Path(folder)
