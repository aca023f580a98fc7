"""A controller on a board, as a Python object."""

import math
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Any

import numpy as np

from hw_export.errors import ExportError, warn
from hw_export.folder.exported import Exported
from hw_export.link.design import folder_board, reply_seconds, simulate_board
from hw_export.link.emit import DEFAULT_BAUD
from hw_export.link.frames import VERSION, Command, Frame, Frames, Status
from hw_export.link.line import HASTY_RETRIES, Line, LinkError
from hw_export.link.simulation import SimulatedBoard
from hw_export.link.terminal import Terminal
from hw_export.ports.words import Words
from hw_export.shell import Shell, read_shell

BOARD_SIM = "board-sim"
_TIMEOUT = 0.1
_TERMINAL_BAUD = 115_200  # a pseudo-terminal ignores it, and every system accepts this one


@dataclass(frozen=True, eq=False)
class BoardStatus:
    """What a board is driving.

    :param action: In the environment's units.
    :param words: The same action, as a word for each output port.
    :param safe: Whether it is the safe action.
    :param guarded: Whether a guard changed it.
    :param saturated: For each sensor, whether its word in the latest observation was at an end of its range.
    :param first: For a design with memory, whether it is the first action since that was cleared.
    """

    action: np.ndarray
    words: np.ndarray
    safe: bool
    guarded: bool
    saturated: np.ndarray
    first: bool = False


class Board:
    """The controller of an export folder, on the board at a serial port. Use it in a ``with`` block, from one thread.

    Before it sends any observation, it refuses a board whose circuit, guards, words, safe action, period or watchdog
    are not the folder's. That and every failure of the line is a ``LinkError``. ``last`` is the ``BoardStatus`` of the
    latest reply, and ``resent`` counts repeated requests.

    A design with memory takes one step for each observation, however often that has to be sent. An episode starts with
    a ``stop``, which clears the memory. If the watchdog or a reset clears it within an episode, the next step starts
    another, sets ``last.first`` and warns.

    :param port: Such as "/dev/ttyUSB1" or "COM4". With "board-sim" the board is simulated, ``simulation`` lets you
        ``wait(seconds)`` and ``reset()`` it, and the other arguments play no part.
    :param baud: By default, the folder's.
    :param timeout: Seconds that a reply may take, beyond its time on the line and the sampling period. By default
        0.1, and for a design with memory the first retries then come soon enough to be ahead of its watchdog.
    :param retries: How often a request is sent again before that is an error.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        port: str | PathLike[str],
        *,
        baud: int | None = None,
        timeout: float | None = None,
        retries: int = 3,
    ) -> None:
        _check_settings(baud, timeout, retries)
        exported = Exported.open(folder)
        shell, board = read_shell(folder), folder_board(exported)
        self._exported, self._frames, self._words = exported, Frames(shell), Words(shell.circuit, shell.interface)
        self._safe_words = shell.safe_words if exported.document.get("shell") else None
        self._terminal: Terminal | None = None
        self.simulation: SimulatedBoard | None = None
        self._is_open, self._is_driving, self._stateful = True, False, shell.stateful
        # What `predict` hands out for the board's memory, while an episode runs. A step that fails leaves it in doubt.
        self._state: tuple[np.ndarray] | None = None
        self._in_doubt, self._step_number = True, -1
        self._knows_safe_action = self._safe_words is None
        with ExitStack() as opened:
            if port == BOARD_SIM:
                self.simulation = opened.enter_context(simulate_board(exported, shell))
                self._terminal = opened.enter_context(closing(Terminal(self.simulation)))
                line = Line(self._terminal.path, _TERMINAL_BAUD, math.inf, 0)
            else:
                line = _line(fspath(port), shell, baud or (board.baud if board else DEFAULT_BAUD), timeout, retries)
            self._line = opened.enter_context(closing(line))
            self.last = self.status()
            # A link that is simulated for a folder without a board has no period, and holds nothing else of its own.
            if self._safe_words is not None and (board or not self.simulation):
                self._compare_settings(expected=bool(board and board.settings))
            self._opened = opened.pop_all()

    @property
    def resent(self) -> int:
        return self._line.resent

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """Return ``(action, state)`` as SB3's ``predict`` does. A batch is sent row by row, and the last is held.

        With memory, give one observation and the state that the last call returned. None, or ``episode_start``, starts
        an episode.
        """
        values, batched = self._exported.circuit.flatten(observation)
        start = self._stateful and (state is None or bool(np.any(episode_start)))
        if self._stateful and len(values) != 1:
            raise ExportError(
                f"The board has one memory, which cannot serve {len(values)} episodes at once. Play one at a time."
            )
        if self._state and not start and not np.array_equal(state, self._state):
            raise ExportError(
                "The board has one memory, and this state is not its latest. Give the one that the last call "
                "returned, or None to start an episode."
            )
        if self._stateful and not (start or self._state):
            warn("The board has been stopped or opened since this state was returned, so this step starts an episode.")
        actions = self._words.decode(self.step(self._words.encode(observation), start))
        return (actions if batched else actions.squeeze(axis=0)), self._state or state

    def step(self, words: np.ndarray, start: bool | np.ndarray = False) -> np.ndarray:
        """Map input words ``[batch, inputs]`` to the board's output words ``[batch, outputs]``.

        With memory, the rows are consecutive steps. ``start``, for the first row or as a flag for each, clears the
        memory before that row. So does this object's first step, and the one after a step that failed.
        """
        words, bus, interface = np.asarray(words), self._words.inputs, self._exported.interface
        fits = words.dtype.kind in "iub" and words.shape[1:] == (len(interface.inputs),)
        if not (fits and np.all((bus.lowest <= words) & (words <= bus.highest))):
            raise ExportError(f"Give rows of {len(interface.inputs)} whole numbers, each within its port's range.")
        answers = np.empty((len(words), len(interface.outputs)), dtype=np.int64)
        starts = np.asarray(start, dtype=bool) if np.ndim(start) else (np.arange(len(words)) == 0) & bool(start)
        if starts.shape != (len(words),):
            raise ExportError(f"Give start as one flag, or as one for each of the {len(words)} rows.")
        with self._safe_on_failure():
            if not self._knows_safe_action:
                self._ask(Command.STOP)
            for row, anew, answer in zip(words, starts, answers, strict=True):
                status = self._step_memory(row, anew) if self._stateful else self._ask(Command.STEP, row)
                if status.safe:
                    raise LinkError(
                        "The board's watchdog fired before the observation was answered. "
                        "Export with a --watchdog-ms that is longer than --period-ms."
                    )
                answer[:] = status.words
        return answers

    def status(self) -> BoardStatus:
        """Ask what the board is driving. This does not feed the watchdog."""
        return self._ask(Command.STATUS)

    def stop(self) -> None:
        """Drive the safe action now, and until the next observation. That clears the memory, if there is one."""
        self._state, self._in_doubt = None, True
        self._ask(Command.STOP)
        self._is_driving = False

    def close(self) -> None:
        """Stop the board, if this object has driven it and can still reach it, and release the port."""
        with self._opened, suppress(LinkError):
            try:
                if self._is_driving and not self.simulation:
                    self.stop()
            finally:
                self._is_open = self._is_driving = False

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()

    def _step_memory(self, words: np.ndarray, start: bool) -> BoardStatus:
        clear, self._in_doubt = start or self._in_doubt, True
        if clear:
            self._ask(Command.STOP)
        if (status := self._ask(Command.STEP, words)).safe:  # the watchdog has cleared this step, and all before it
            status = self._ask(Command.STEP, words)
        if not status.safe:
            continued = self._state and not start
            self._state, self._in_doubt = (np.array([secrets.randbits(63)]),), False
            if continued and status.first:
                warn(
                    "The board's memory was cleared within an episode, by its watchdog, a reset or a step that failed, "
                    "so this step has started another. If the loop is that slow, raise --watchdog-ms."
                )
        return status

    @contextmanager
    def _safe_on_failure(self) -> Iterator[None]:
        """The board may have taken an observation whose reply was lost."""
        self._is_driving = self._is_open
        try:
            yield
        except LinkError:
            if self._is_driving:
                self._line.tell(self._frames.request(Command.STOP, self._line.next_number()))
            self._is_driving = False
            raise

    def _compare_settings(self, expected: bool) -> None:
        """:param expected: Whether the folder's own link can tell its settings. The first links could not."""
        reply = self._reply(Command.SETTINGS)
        if reply.kind & Status.ACCEPTED:
            if reply.checksum != self._frames.settings:
                raise LinkError(self._mismatch("has another safe action, period, watchdog or clock than its folder"))
            self._knows_safe_action = True
        elif expected:
            warn(self._mismatch("holds an earlier build of this circuit, which cannot tell its period and watchdog"))

    def _mismatch(self, difference: str) -> str:
        if self.simulation:
            return f"{self.simulation.title} {difference}. Export the model again."
        return f"The board on {self._line.port} {difference}. Build and load the bitstream of {self._exported.path}."

    def _reply(self, command: Command, words: np.ndarray | None = None) -> Frame:
        if not self._is_open:
            raise LinkError("This Board is closed. Make a new one.")
        number = self._line.next_number()
        if command == Command.STEP:  # numbers wrap, and a new step must never look like a retry
            number = self._step_number = self._line.next_number() if number == self._step_number else number
        try:
            return self._line.ask(self._frames.request(command, number, words), number)
        except LinkError:
            if self._terminal and self._terminal.failure:
                raise LinkError(str(self._terminal.failure)) from None
            raise

    def _ask(self, command: Command, words: np.ndarray | None = None) -> BoardStatus:
        reply, ours = self._reply(command, words), self._frames.checksum
        if reply.version != VERSION:
            raise LinkError(self._mismatch(f"uses frame format {reply.version}, and this sb3-dwc uses {VERSION}"))
        if reply.checksum != ours:
            theirs = f"has the checksum {reply.checksum:08x}"
            raise LinkError(self._mismatch(f"{theirs}, but the folder's circuit, guards and words have {ours:08x}"))
        answer, status = self._frames.read_reply(reply.payload), Status(reply.kind)
        if answer is None or (command != Command.STATUS and Status.ACCEPTED not in status):
            raise LinkError(self._mismatch("has other words than its folder"))
        action = self._words.decode(answer[0][None]).squeeze(axis=0)
        if Status.SAFE in status:
            if self._safe_words not in (None, tuple(answer[0].tolist())):
                raise LinkError(self._mismatch("has another safe action than its folder"))
            self._knows_safe_action = True
        safe, guarded, first = (flag in status for flag in (Status.SAFE, Status.GUARDED, Status.FIRST))
        self.last = BoardStatus(action, answer[0], safe, guarded, answer[1], first)
        return self.last


def _line(port: str, shell: Shell, baud: int, timeout: float | None, retries: int) -> Line:
    clock_hz = shell.clock_mhz * 1e6
    exchange, haste = reply_seconds(shell, clock_hz, baud), math.inf
    if shell.stateful and shell.timeout and timeout is None:
        haste = max(shell.timeout / clock_hz / (HASTY_RETRIES + 2), exchange)
    return Line(port, baud, (timeout or _TIMEOUT) + exchange, retries, haste)


def _check_settings(baud: Any, timeout: Any, retries: Any) -> None:
    if baud is not None and not (isinstance(baud, Integral) and 0 < int(baud) < 1 << 31):
        raise ExportError(f"baud is {baud!r}. Give a whole number, such as 115200.")
    if timeout is not None and not (isinstance(timeout, Real) and 0 < float(timeout) < math.inf):
        raise ExportError(f"timeout is {timeout!r}. Give a number of seconds above 0.")
    if not (isinstance(retries, Integral) and int(retries) >= 0):
        raise ExportError(f"retries is {retries!r}. Give a whole number of 0 or more.")
