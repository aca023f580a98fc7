"""The observations that a rule speaks of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Register, Sensor
from hw_export.circuit.memory import Driven, Earlier, Integral
from hw_export.circuit.parts import finite
from hw_export.rules.rule import Range, SumRange
from hw_export.rules.simplex import Conflict, point_within

_MARGIN = 1e-6


@dataclass(frozen=True, eq=False)
class Region:
    """A box of real values, cut by ranges on sums. Its ends are finite: a circuit reads nothing beyond float32's.

    :param whole: Marks the sensors that take only whole numbers.
    """

    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray
    sums: tuple[SumRange, ...] = ()

    @classmethod
    def of(cls, circuit: Circuit, sensors: Iterable[Range] = (), sums: Sequence[SumRange] = ()) -> "Region":
        """A discrete sensor keeps to its space, and a register to what it can hold. A real reading can be anything."""
        whole = np.array([sensor.integer for sensor in circuit.readings])
        ends = np.array(list(map(_range, circuit.readings)), np.float64)
        for sensor, low, high in sensors:
            ends[sensor] = max(ends[sensor, 0], low), min(ends[sensor, 1], high)
        largest = np.full(len(whole), FLOAT32_MAX)
        return cls(-largest, largest, whole, tuple(sums)).within(*ends.clip(-FLOAT32_MAX, FLOAT32_MAX).T)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Region":
        low, high = np.maximum(self.low, low), np.minimum(self.high, high)
        return replace(self, low=np.where(self.whole, np.ceil(low), low), high=np.where(self.whole, high // 1, high))

    @property
    def empty(self) -> bool:
        """False may still hide sums that no whole numbers meet."""
        return bool((self.low > self.high).any()) or isinstance(self.point(np.zeros(len(self.low))), Conflict)

    def contains(self, states: np.ndarray) -> np.ndarray:
        states = np.asarray(states, dtype=np.float64)
        inside = ((states >= self.low) & (states <= self.high)).all(axis=1)
        for weights, low, high in self.sums:
            total = sum(weight * states[:, sensor] for sensor, weight in weights)
            inside &= (total >= low) & (total <= high)
        return np.asarray(inside)

    def clip(self, states: np.ndarray) -> np.ndarray:
        """Return the nearest states in the box. They may miss the sums."""
        return np.clip(np.where(self.whole, np.rint(states), states), self.low, self.high)

    def point(self, start: np.ndarray) -> np.ndarray | Conflict:
        """Return a point near ``start``. For the sake of a sum, it may give a discrete sensor a fraction."""
        start = self.clip(start)
        exact = point_within(self.low, self.high, self.sums, start)
        if isinstance(exact, Conflict) or not self.sums:
            return exact
        # On the very edge of a sum's range, rounding would decide whether the point is inside.
        inner = []
        for weights, low, high in self.sums:
            size = sum(abs(weight * exact[sensor]) for sensor, weight in weights if not self.whole[sensor])
            margin = min(_MARGIN * size, (high - low) / 4)
            inner.append(SumRange(weights, low + margin, high - margin))
        safer = point_within(self.low, self.high, inner, exact)
        return exact if isinstance(safer, Conflict) or (safer != self.clip(safer)).any() else safer


def _range(own: Sensor) -> Sequence[float]:
    """A register that is held in a port's words can be anything that the port can."""
    if isinstance(own, Register) and not isinstance(rule := own.rule, Earlier | Driven):
        words = (rule.low, rule.high) if isinstance(rule, Integral) else (rule.word.lowest, rule.word.highest)
        return sorted(finite(rule.word.value(words)).tolist())
    return (own.low, own.high) if own.integer else (-np.inf, np.inf)
