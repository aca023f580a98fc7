"""The shell's options, and what they come to in words and clock cycles."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from numbers import Real

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.json_text import checksum
from hw_export.errors import ExportError, warn
from hw_export.ports import Interface
from hw_export.shell.safe_action import SafeAction, given_values, safe_words, word_values
from hw_export.shell.saturation import rails

DEFAULT_WATCHDOG_MS = 100.0
DEFAULT_WATCHDOG_PERIODS = 3
MAX_CYCLES = (1 << 32) - 1
# One register holds the observation, and one the action.
SHELL_CYCLES = 2


@dataclass(frozen=True)
class ShellOptions:
    """What a user asks of the shell. None takes the default.

    :param safe_action: In the environment's units: one value for all actions, one for each, or some by name or index.
        By default, zero.
    :param period_ms: The time between samples. By default, or with 0, each observation is answered at once.
    :param watchdog_ms: How long observations may stay away. By default 100 ms, or three periods if that is longer.
        0 turns the watchdog off.
    :param overrides: The names of the guarded rules that the safe action may break.
    """

    safe_action: SafeAction | None = None
    period_ms: float | None = None
    watchdog_ms: float | None = None
    overrides: Sequence[str] = ()

    def __post_init__(self) -> None:
        for flag, time in (("--period-ms", self.period_ms), ("--watchdog-ms", self.watchdog_ms)):
            if time is not None and not (isinstance(time, Real) and 0 <= time < math.inf):
                raise ExportError(f"{flag} is {time!r}. Give a number of milliseconds, or 0 for none.")


@dataclass(frozen=True, eq=False)
class Shell:
    """A shell around the module ``core``.

    :param latency: Cycles from ``obs_valid`` to ``action_valid``, when there is no period.
    :param period: Cycles between samples, or 0.
    :param timeout: Cycles without an observation after which the safe action is driven, or 0.
    :param safe_words: The safe action, as a word for each output port.
    :param interval: The least cycles between two steps of the core.
    """

    circuit: Circuit
    interface: Interface
    core: str
    latency: int
    clock_mhz: float
    period: int
    timeout: int
    safe_words: tuple[int, ...]
    interval: int = 1

    @property
    def stateful(self) -> bool:
        return bool(self.circuit.registers)

    @property
    def top(self) -> str:
        return f"{self.core}_shell"

    @cached_property
    def checksum(self) -> int:
        return design_checksum(self.circuit, self.interface)

    @property
    def sensors(self) -> int:
        return len(self.circuit.sensors)

    @property
    def safe_action(self) -> list[float]:
        """What ``safe_words`` stand for, in the environment's units."""
        return word_values(self.circuit, self.interface, self.safe_words)

    def summary(self) -> str:
        period, timeout = (f"{cycles / self.clock_mhz / 1000:g} ms" for cycles in (self.period, self.timeout))
        values = " ".join(f"{round(value, 12) + 0.0:.4g}" for value in self.safe_action[:8])
        return (
            f"samples {f'every {period}' if self.period else 'on request'}, "
            f"{f'watchdog {timeout}' if self.timeout else 'no watchdog'}, "
            f"safe action {values}{' ...' * (len(self.safe_action) > 8)}, checksum {self.checksum:08x}"
        )

    def saturated(self, words: np.ndarray) -> np.ndarray:
        """Map input words ``[batch, inputs]`` to the flags ``[batch, sensors]`` that the shell gives for them."""
        flags = np.zeros((len(words), self.sensors), dtype=bool)
        for sensor, own in enumerate(rails(self.circuit, self.interface)):
            for rail in own:
                flags[:, sensor] |= rail.reached(words)
        return flags


def design_checksum(circuit: Circuit, interface: Interface) -> int:
    """Return 32 bits that tell designs apart by their circuit and by what their words mean. Names do not count."""
    words = [
        (int(port.lsb), int(port.bits), bool(port.signed), float(port.scale), float(port.offset) + 0.0)
        for port in interface.inputs + interface.outputs
    ]
    return int(sha256(json.dumps([checksum(circuit), interface.kind, words]).encode()).hexdigest()[:8], 16)


def build_shell(
    circuit: Circuit,
    interface: Interface,
    top: str,
    latency: int,
    clock_mhz: float,
    options: ShellOptions | None = None,
    interval: int = 1,
) -> Shell:
    """Return the shell for the core ``top``, which answers after ``latency`` cycles and needs ``interval`` a step."""
    options, latency = options or ShellOptions(), latency + SHELL_CYCLES
    words = safe_words(circuit, interface, given_values(circuit, interface, options.safe_action), options.overrides)
    period = _cycles("--period-ms", options.period_ms or 0, clock_mhz, interval)
    if options.period_ms and not math.isclose(period, options.period_ms * clock_mhz * 1000, rel_tol=1e-3):
        warn(f"The period is a whole number of clock cycles, which makes it {period / clock_mhz:.6g} us.")
    if options.watchdog_ms is None:
        usual = round(DEFAULT_WATCHDOG_MS * clock_mhz * 1000)
        timeout = min(max(usual, DEFAULT_WATCHDOG_PERIODS * period, latency), MAX_CYCLES)
    else:
        timeout = _cycles("--watchdog-ms", options.watchdog_ms, clock_mhz, latency)
    if timeout == 0:
        warn("The watchdog is off: if observations stop, the last action is driven until a reset.")
    elif timeout < period + latency - 1:
        warn(
            "The watchdog can fire before an observation is sampled and answered. Unless observations come faster "
            "than the period, raise --watchdog-ms."
        )
    return Shell(circuit, interface, top, latency, clock_mhz, period, timeout, words, interval)


def _cycles(flag: str, time_ms: float, clock_mhz: float, fewest: int) -> int:
    per_ms = clock_mhz * 1000
    if time_ms and not fewest - 0.5 < time_ms * per_ms <= MAX_CYCLES:
        raise ExportError(
            f"{flag} {time_ms:g} is {time_ms * per_ms:.4g} cycles at {clock_mhz:g} MHz, and the shell needs {fewest} "
            f"to {MAX_CYCLES:,}. Give {fewest / per_ms:.3g} to {MAX_CYCLES // per_ms:.0f} ms, or 0 for none."
        )
    return round(time_ms * per_ms)
