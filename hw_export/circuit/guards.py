"""Guards: rules that a circuit enforces, by clamping its actions while the observation is in a region."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hw_export.circuit.grid import Grid

PLANT = "plant"  # the name of the guards that keep a plant's limits, and the key of their record in the metadata
WORD_SLACK = 1e-6  # of a step, so that 0.3 is three steps of 0.1


@dataclass(frozen=True)
class Bound:
    """A closed range of a sensor, in the environment's units, or of a sum, in its whole numbers.

    A sensor's ends are rounded to float32 as its readings are, so a reading that is inside stays inside.

    :param source: Numbered as ``Circuit.bit_sensors`` numbers them: the sensors, and then the sums.
    """

    source: int
    low: float = -math.inf
    high: float = math.inf

    @property
    def thresholds(self) -> np.ndarray:
        """Two float32 thresholds. The source is in the range when it meets the first and not the second."""
        largest = np.finfo(np.float32).max
        first, last = np.array([self.low, self.high], dtype=np.float64).clip(-largest, largest).astype(np.float32)
        return np.array([first, np.nextafter(last, largest) if last < largest else np.inf], dtype=np.float32)


@dataclass(frozen=True)
class Limit:
    """What one action may be: from ``low`` to ``high`` if it is continuous, or else one of ``choices``."""

    action: int
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[int, ...] = ()

    def ends(self, dtype: str) -> tuple[float, float]:
        """Return the least and the greatest number of that type in the range. They cross if it holds none."""
        if np.dtype(dtype).kind != "f":
            return float(np.ceil(self.low)), float(np.floor(self.high))
        with np.errstate(over="ignore"):
            low, high, down, up = np.array([self.low, self.high, -np.inf, np.inf]).astype(dtype)
            low = np.nextafter(low, up) if float(low) < self.low else low
            high = np.nextafter(high, down) if float(high) > self.high else high
        return float(low), float(high)


@dataclass(frozen=True)
class Rate:
    """By how much a continuous action may change from one step to the next: ``low <= 0 <= high``.

    That action is a word of ``grid`` at every step, and changes by whole words.

    :param source: The ``Driven`` register that holds its last word.
    :param yields: Whether a ``Limit`` may force a larger change. Otherwise an export makes sure that none can.
    """

    action: int
    low: float
    high: float
    source: int
    grid: Grid
    yields: bool = False

    @property
    def steps(self) -> tuple[int, int]:
        """The two ends in whole steps of the grid, and no further than its length."""
        ends = (min(end / abs(self.grid.scale) + WORD_SLACK, 1 << self.grid.bits) for end in (-self.low, self.high))
        fall, rise = map(math.floor, ends)
        return -fall, rise


@dataclass(frozen=True)
class Guard:
    """While every bound of ``when`` holds, changes are kept to ``rates``, and after that actions to ``then``."""

    name: str
    when: tuple[Bound, ...]
    then: tuple[Limit, ...]
    rates: tuple[Rate, ...] = ()

    @property
    def actions(self) -> list[int]:
        """The numbers of those that it may change."""
        return list(dict.fromkeys([int(own.action) for own in self.then] + [int(own.action) for own in self.rates]))

    @property
    def sources(self) -> list[int]:
        """The numbers of those that it reads."""
        return [int(bound.source) for bound in self.when] + [int(rate.source) for rate in self.rates]

    def renumbered(self, numbers: Any) -> "Guard":
        """:param numbers: The new number of each source, by its old one."""
        when = tuple(replace(own, source=int(numbers[own.source])) for own in self.when)
        return replace(
            self, when=when, rates=tuple(replace(own, source=int(numbers[own.source])) for own in self.rates)
        )


def limits_by_action(guards: Iterable[Guard]) -> dict[int, list[tuple[int, Limit]]]:
    """Return the limits on each action that has any, each with the position of its guard."""
    found: dict[int, list[tuple[int, Limit]]] = {}
    for index, guard in enumerate(guards):
        for limit in guard.then:
            found.setdefault(limit.action, []).append((index, limit))
    return dict(sorted(found.items()))


def rates_by_action(guards: Iterable[Guard]) -> dict[int, list[tuple[int, Rate]]]:
    """Return the same for the limits on changes. Those on one action share their register and their grid."""
    found: dict[int, list[tuple[int, Rate]]] = {}
    for index, guard in enumerate(guards):
        for rate in guard.rates:
            found.setdefault(rate.action, []).append((index, rate))
    return dict(sorted(found.items()))


def nearest_first(choice: int, count: int) -> list[int]:
    """Return the choices in the order in which they stand in for one: itself, then the nearest, the lower of two."""
    return sorted(range(count), key=lambda other: abs(other - choice))
