"""What stands between any controller and the plant: the converters' words, and the guards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Rule
from sb3_dwc.designing.bench import Actor


@dataclass(frozen=True)
class Harness:
    """A discrete action counts as a quantity here, whose words are its choices.

    :param sensors: Their words, where those are settled.
    :param ends: ``[2, actions]``: the least and the greatest value that a word can drive.
    :param guards: As ``guards_alone`` stores them.
    """

    sensors: tuple[Grid | None, ...]
    actions: tuple[Grid, ...]
    ends: np.ndarray
    guards: Circuit | None = None

    @property
    def ranges(self) -> np.ndarray:
        return self.ends[1] - self.ends[0]

    @property
    def guard_rules(self) -> list[Rule]:
        """Of the registers that the guards read. These come first in a controller's memory."""
        return [register.rule for register in self.guards.registers] if self.guards else []

    @cached_property
    def _settled(self) -> tuple[np.ndarray, np.ndarray]:
        places = np.flatnonzero([bool(word) for word in self.sensors])
        return places, _table([word for word in self.sensors if word])

    @cached_property
    def _driving(self) -> np.ndarray:
        scale, offset, lowest, highest = _table(self.actions)
        first, last = np.sort((self.ends - offset) / scale, axis=0)
        first = np.ceil(first - 1e-4).clip(lowest, highest)
        return np.array([scale, offset, first, np.floor(last + 1e-4).clip(first, highest)])

    def read(self, sensors: np.ndarray) -> np.ndarray:
        """Return ``[..., sensors]`` as the converters give them."""
        places, table = self._settled
        if len(places):
            sensors = sensors.copy()
            sensors[..., places] = _rounded(sensors[..., places], *table)
        return sensors

    @property
    def rest(self) -> np.ndarray:
        """The last actions before an episode starts."""
        return _rounded(np.zeros(len(self.actions)), *_table(self.actions))

    def actor(self, act: Callable[[np.ndarray, np.ndarray], np.ndarray], lanes: int) -> Actor:
        """:param act: Maps the sensors and the last actions that were driven to the next."""
        last, state, guards = np.tile(self.rest, (lanes, 1)), None, self.guards

        def step(sensors: np.ndarray) -> np.ndarray:
            nonlocal last, state
            last = _rounded(act(sensors := self.read(sensors), last), *self._driving)
            if guards:
                values, state = guards.recall(sensors, state)
                last = guards.clamp(values, last)
                state = state and guards.memory.driven(state, last)
            return last

        return step


def _table(words: Sequence[Grid]) -> np.ndarray:
    return np.array([(own.scale, own.offset, own.lowest, own.highest) for own in words]).reshape(-1, 4).T


def _rounded(
    values: np.ndarray, scale: np.ndarray, offset: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    return np.fmin(np.fmax(np.rint((values - offset) / scale), low), high) * scale + offset
