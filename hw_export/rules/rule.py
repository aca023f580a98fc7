"""A rule as plain data: in a region of the observations, some actions stay within limits.

Every range is closed, is in the environment's units, and may be infinite.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from hw_export.circuit import Limit

Weights = tuple[tuple[int, float], ...]  # each with the number of its sensor
CHANGE = "_change"  # after an action's name


class Range(NamedTuple):
    sensor: int
    low: float
    high: float


class SumRange(NamedTuple):
    """Bounds a weighted sum of the sensors' true values, which a circuit's own sums only approximate."""

    weights: Weights
    low: float
    high: float


@dataclass(frozen=True)
class Rule:
    """Wherever all of ``sensors`` and ``sums`` hold, all of ``actions`` and ``changes`` must.

    :param place: Where it was written, to start a message with.
    :param changes: Ranges for an action less that of the step before.
    :param yields: Whether they give way where the range of a guard leaves no value within them.
    """

    name: str
    sensors: tuple[Range, ...] = ()
    sums: tuple[SumRange, ...] = ()
    actions: tuple[Limit, ...] = ()
    place: str = field(default="", compare=False)
    changes: tuple[Limit, ...] = ()
    yields: bool = False


def split_ranges(ranges: Iterable[SumRange]) -> tuple[tuple[Range, ...], tuple[SumRange, ...]]:
    """Return one range for each sensor that is bounded alone, and the sums of several sensors."""
    alone: dict[int, Range] = {}
    sums = []
    for own in ranges:
        if len(own.weights) != 1:
            sums.append(own)
            continue
        ((sensor, weight),) = own.weights
        low, high = (own.low / weight, own.high / weight)[:: 1 if weight > 0 else -1]
        before = alone.get(sensor, Range(sensor, -math.inf, math.inf))
        alone[sensor] = Range(sensor, max(before.low, low), min(before.high, high))
    return tuple(sorted(alone.values())), tuple(sums)
