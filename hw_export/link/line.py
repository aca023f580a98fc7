"""The host's end of the serial line: one request at a time, sent again until its own reply has come."""

import errno
import math
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from hw_export.errors import ExportError
from hw_export.link.frames import NUMBERS, REPLY, Frame, FrameReader

# pyserial lets the errors of termios through, and they are no OSErrors.
_PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
with suppress(ImportError):
    import fcntl
    import termios

    _PORT_ERRORS += (termios.error,)
_OPEN_ERRORS: tuple[type[Exception], ...] = (*_PORT_ERRORS, ValueError)

_POLL_SECONDS = 0.02
HASTY_RETRIES = 3


class LinkError(ExportError):
    """The board cannot be reached, holds another design, or gave no action. No action was returned."""


class Line:
    """:param timeout: Seconds to wait for a reply, which may be infinite.
    :param haste: If it is less, the first retries wait only this long, and the last makes up for it.
    :param resent: How many requests had to be sent again.
    """

    def __init__(self, port: str, baud: int, timeout: float, retries: int, haste: float = math.inf) -> None:
        self.port, self.resent, self._timeout, self._retries = port, 0, timeout, retries
        self._reader, self._haste = FrameReader(), haste
        # A reply to an earlier program may still be on its way, and must not pass for one of ours.
        self._number = secrets.randbelow(NUMBERS)
        try:
            self._serial = serial.Serial(
                port,
                baud,
                timeout=min(timeout, haste / 4, _POLL_SECONDS),
                write_timeout=max(timeout, 1) if timeout < math.inf else None,
                exclusive=True,
            )
        except _OPEN_ERRORS as error:
            raise LinkError(f"Cannot open the serial port {port}: {_why_not(error)}") from None
        self._hold(True)
        # An FTDI bridge otherwise holds each reply back for 16 ms.
        with suppress(AttributeError, NotImplementedError, ValueError):
            self._serial.set_low_latency_mode(True)

    def next_number(self) -> int:
        self._number = (self._number + 1) % NUMBERS
        return self._number

    def ask(self, request: bytes, number: int) -> Frame:
        """A request that arrives twice does no harm: a design with memory knows it again, and takes one step."""
        heard, echoed = 0, False
        hasty = min(self._retries, HASTY_RETRIES) if self._haste < self._timeout else 0
        with self._plugged_in():
            for attempt in range(1 + self._retries):
                self.resent += attempt > 0
                self._serial.write(request)
                made_up = hasty * (self._timeout - self._haste) if hasty and attempt == self._retries else 0
                for data in self._listen(self._haste if attempt < hasty else self._timeout + made_up):
                    heard += len(data)
                    for frame in self._reader.feed(data):
                        if frame.number == number and frame.kind & REPLY:
                            return frame
                        echoed |= frame.number == number
            self._serial.reset_output_buffer()  # what is stuck there must not arrive later
        raise LinkError(self._silence(heard, echoed))

    def tell(self, request: bytes) -> None:
        """Send a request if that is still possible, and wait for nothing."""
        with suppress(*_PORT_ERRORS):
            self._serial.write(request)

    def close(self) -> None:
        self._hold(False)
        with suppress(*_PORT_ERRORS):
            if self._serial.out_waiting:  # closing waits for these, for 30 s if the port is stuck
                time.sleep(_POLL_SECONDS)
                self._serial.reset_output_buffer()
        with suppress(*_PORT_ERRORS):
            self._serial.close()

    def _hold(self, alone: bool) -> None:
        """On POSIX, pyserial's lock keeps out only those that ask for it too. This keeps out all but root."""
        if os.name == "posix":
            with suppress(*_PORT_ERRORS):
                fcntl.ioctl(self._serial.fileno(), termios.TIOCEXCL if alone else termios.TIOCNXCL)

    def _listen(self, seconds: float) -> Iterator[bytes]:
        deadline, late = time.monotonic() + seconds, False
        while not late:
            # One more read after the deadline: it may have passed while this process was not running.
            late = time.monotonic() > deadline
            yield self._serial.read(self._serial.in_waiting or int(not late))

    @contextmanager
    def _plugged_in(self) -> Iterator[None]:
        try:
            yield
        except serial.SerialTimeoutException:
            raise LinkError(f"{self.port} takes no more bytes. Unplug the board and plug it in again.") from None
        except _PORT_ERRORS:
            raise LinkError(f"{self.port} has gone away. Check the board's cable and power, and start again.") from None

    def _silence(self, heard: int, echoed: bool) -> str:
        tries = f"{1 + self._retries} request(s) at {self._serial.baudrate:,} baud"
        if echoed:
            return f"{self.port} sends our own bytes back. Check that it is the board's port and has no loop-back."
        if heard:
            return (
                f"{self.port} sent {heard:,} byte(s), but no intact reply to {tries}. "
                "Check the cable, that its USB bridge can make that rate, and that the board has this folder's design."
            )
        return (
            f"{self.port} does not answer {tries}. Check that it is the board's port, that its USB bridge can make "
            "that rate, and that the bitstream is loaded. If its LED blinks, its self-test failed."
        )


def _why_not(error: Exception) -> str:
    number = getattr(error, "errno", None)
    # On Windows, pyserial has the number only in its text, and a port that is in use denies access.
    if number is None and (quoted := re.search(r"Error\((\d+), ", str(error))):
        number = errno.EBUSY if int(quoted[1]) == errno.EACCES else int(quoted[1])
    if number == errno.EINVAL:
        return "it refuses this baud rate. Export for a rate that its USB bridge can make."
    if number == errno.EACCES:
        return "permission is denied. On Linux, join the group that owns it, which is usually dialout."
    if number in (errno.EAGAIN, errno.EBUSY):
        return "another program is using it. Close that first."
    if isinstance(error, ValueError):
        return f"{str(error).rstrip('.')}."
    cause = os.strerror(number).lower() if number else "it cannot be set up as one"
    return f"{cause}. `python -m serial.tools.list_ports` lists the ports that there are."
