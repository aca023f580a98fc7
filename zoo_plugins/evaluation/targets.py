"""Playing an export folder on what it holds: its C, its Verilog, its simulated board, or a real one."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol

import numpy as np

from hw_export.errors import ExportError, warn
from hw_export.folder.exported import Exported
from hw_export.link.driver import BOARD_SIM, Board
from hw_export.ports import Answers
from hw_export.ports.words import Words
from hw_export.sim.cores import CompiledC, SimulatedRtl
from zoo_plugins.evaluation.counts import Counting

# The environment waits for the action, so a board gets longer to answer than it would in a plant.
_SERIAL: dict[str, Any] = {"retries": 19}
_CHECKED_STEPS, _CHECKED_WORDS = 1024, 1 << 20


class Device(Protocol):
    def step(self, words: np.ndarray, start: bool = False) -> np.ndarray: ...

    def close(self) -> None: ...


_SIMULATED: dict[str, tuple[str, Callable[[Exported], Device]]] = {
    "c": ("the compiled C", CompiledC),
    "rtl": ("the simulated Verilog", SimulatedRtl),
    BOARD_SIM: ("the simulated board", lambda exported: Board(exported.path, BOARD_SIM)),
}


@dataclass(frozen=True)
class Target:
    """:param start: Gives a device for one block of episodes.
    :param is_real: There is one board, and it may be wired to a plant, so episodes take turns.
    """

    title: str
    exported: Exported
    start: Callable[[], AbstractContextManager[Device]]
    is_real: bool = False


@contextmanager
def open_target(exported: Exported | None, on: str | PathLike[str]) -> Iterator[Target]:
    if exported is None:
        raise ExportError("With --on, give an export folder, which this is not. Run sb3-dwc-export first.")
    on = os.fspath(on)
    if on not in _SIMULATED:
        if not (os.path.exists(on) or os.path.dirname(on) or re.fullmatch(r"COM\d+", on, re.IGNORECASE)):
            raise ExportError(f"--on is {on!r}. Give c, rtl, board-sim, or a serial port such as /dev/ttyUSB1.")
        with Board(exported.path, on, **_SERIAL) as board:
            yield Target(f"the board on {on}", exported, lambda: nullcontext(board), is_real=True)
        if board.resent:
            warn(f"{board.resent:,} request(s) on {on} had to be sent again. The line is noisy or the machine is busy.")
        return
    title, device = _SIMULATED[on]
    device(exported).close()  # It is built once, here, and not by each worker.
    yield Target(title, exported, lambda: closing(device(exported)))


class OnTarget(Counting):
    """Every action comes from the target. The circuit checks them: a real board's before the plant gets them."""

    def __init__(self, target: Target) -> None:
        super().__init__(target.exported.circuit)
        self.takes_turns = bool(target.exported.circuit.registers)  # A target has one memory.
        self._answers = Answers(target.exported.circuit, target.exported.interface)
        self._target, self._words = target, Words(target.exported.circuit, target.exported.interface)
        self._unchecked: list[tuple[np.ndarray, np.ndarray]] = []
        self._rows = 0

    @contextmanager
    def block(self) -> Iterator[None]:
        with super().block(), self._target.start() as self._device:
            yield
        self._check()

    def predict(self, observation: Any, state: Any, *options: Any, **masks: Any) -> tuple[Any, Any]:
        inputs = self._words.encode(observation)
        outputs = self._device.step(inputs, start=state is None)
        if state is not None and isinstance(self._device, Board) and self._device.last.first:
            raise ExportError(
                f"The watchdog or a reset cleared the memory of {self._target.title} between two steps. Export with a "
                "--watchdog-ms that is longer than a step of the environment takes."
            )
        self._unchecked.append((inputs, outputs))
        self._rows += len(inputs)
        most = min(_CHECKED_STEPS, _CHECKED_WORDS // inputs.shape[1])
        if self._target.is_real or self.takes_turns or self._rows >= most:
            state = self._check(state)
        return self._words.decode(outputs), state

    def _check(self, state: Any = None) -> Any:
        """Return the circuit's state after the steps that were waiting. With memory, that is one step at most."""
        if self._unchecked:
            inputs, outputs = map(np.concatenate, zip(*self._unchecked, strict=True))
            expected, guarded, state = self._answers.step(inputs, state)
            if len(wrong := np.flatnonzero(np.any(outputs != expected, axis=1))):
                raise ExportError(
                    f"For the input words {inputs[wrong[0]].tolist()}, {self._target.title} gave "
                    f"{outputs[wrong[0]].tolist()}, where the circuit in {self._target.exported.path} gives "
                    f"{expected[wrong[0]].tolist()}. Do not use this design: export it again, and load that."
                )
            self.guarded += int(guarded.sum())
        self._unchecked, self._rows = [], 0
        return state
