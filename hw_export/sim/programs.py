"""A compiled harness, and talking to it while it runs.

A harness is a process of its own, so a design that crashes takes nothing with it. It ends when its standard input
does, so it outlives no host. It answers in lines of "@" and hexadecimal bytes, and ends an answer with a bare "@".
Any other line is a message, such as a design's own ``$display``.
"""

import subprocess
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from hw_export.console.tools import laid_out
from hw_export.errors import ExportError


@dataclass(frozen=True)
class Program:
    """It is held in memory, so that worker processes can start it and no file has to outlive a call.

    :param title: What it runs, for messages.
    :param interpreter: The command that takes the file, unless the file is an executable.
    """

    title: str
    content: bytes
    interpreter: tuple[str, ...] = ()


class Running:
    """A started program, which has answered ``greeting``."""

    def __init__(self, program: Program, greeting: bytes = b"") -> None:
        self.title = program.title
        self.messages: deque[str] = deque(maxlen=1000)
        with laid_out({"harness": program.content}) as folder:
            path = folder / "harness"
            path.chmod(0o700)
            # In a session of its own it is spared the terminal's Ctrl-C, which is the host's to handle.
            self._process = subprocess.Popen(
                [*program.interpreter, path],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            try:
                self.ask(greeting)
            except BaseException:
                self.close()
                raise

    def ask(self, question: bytes) -> bytes:
        """Return the answer. A question must fit in a pipe, unless the harness reads all of it before it prints."""
        process, digits = self._process, []
        assert process.stdin and process.stdout
        with suppress(BrokenPipeError):  # its last words say more
            process.stdin.write(question)
            process.stdin.flush()
        for line in process.stdout:
            if not line.startswith(b"@"):
                self.messages.append(line.decode(errors="replace").strip())
            elif line[1:].strip():
                digits.append(line[1:])
            else:
                try:
                    return bytes.fromhex(b"".join(digits).decode())
                except ValueError:
                    raise self._failure("it gave undefined bits (x or z)") from None
        # Verilator's own notes start with a dash.
        said = [message for message in self.messages if message and not message.startswith("- ")]
        raise self._failure(said[-1] if said else f"it ended with status {process.wait()}")

    def interrupt(self) -> None:
        """Make an ``ask`` in another thread fail."""
        self._process.kill()

    def close(self) -> None:
        with suppress(BrokenPipeError), self._process:
            self._process.kill()

    def _failure(self, cause: str) -> ExportError:
        return ExportError(f"{self.title} stopped: {cause.rstrip('.')}. If you edited it, export the model again.")
