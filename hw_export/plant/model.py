"""The Plant: its limits, its start, and its step, at points and over boxes.

A box is a pair ``(low, high)`` of float64 ``[batch, columns]``, whose ends may be infinite. Bounds round outward, and
hold for states within ``keep`` and actions within ``actions``, where every equation has a value.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hw_export.plant import intervals
from hw_export.plant.calculation import Calculation
from hw_export.plant.intervals import Interval

Box = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Plant:
    """The equations' inputs are the states, then the circuit's actions, then the unknowns. Ranges are ``[count, 2]``.

    :param pending: The states that stand for a delay, each with its action and its age. Age 1 is the last action.
    :param limit_names: The limits on anything but a state, which ``limited`` works out and ``limits`` bounds.
    :param sensed: Whether an equation gives each sensor. ``sensing`` has an output for each that one does.
    :param places: Where the equation of each state of ``next`` stands.
    :param text: The file's ``plant:`` as plain JSON values, which ``read_plant({"plant": text}, ...)`` reads back.
    """

    states: tuple[str, ...]
    keep: np.ndarray
    start: np.ndarray
    pending: dict[int, tuple[int, int]]
    action_names: tuple[str, ...]
    actions: np.ndarray
    unknown_names: tuple[str, ...]
    unknown: np.ndarray
    sensor_names: tuple[str, ...]
    sensed: np.ndarray
    noise: np.ndarray
    limit_names: tuple[str, ...]
    limits: np.ndarray
    stepping: Calculation
    moving: Calculation
    sensing: Calculation
    limited: Calculation
    places: tuple[str, ...]
    text: dict[str, Any]

    @cached_property
    def used_actions(self) -> list[int]:
        return [index for index in range(len(self.actions)) if len(self.states) + index in self.stepping.inputs]

    @cached_property
    def reads(self) -> list[int | None]:
        """The state that each sensor reads as it is, if it does."""
        found: list[int | None] = [None] * len(self.sensed)
        for sensor, number in zip(np.flatnonzero(self.sensed), self.sensing.outputs, strict=True):
            if (own := self.sensing.operations[number]).kind == "input" and own.numbers[0] < len(self.states):
                found[sensor] = int(own.numbers[0])
        return found

    @property
    def limit_texts(self) -> list[tuple[str, str]]:
        """Each value that has a limit, and that limit in words."""
        ranges, found = zip((*self.states, *self.limit_names), np.vstack([self.keep, self.limits]), strict=True), []
        for index, (name, (low, high)) in enumerate(ranges):
            if index not in self.pending and np.isfinite([low, high]).any():
                side = f"at least {low:.7g}" if high == np.inf else f"at most {high:.7g}"
                found.append((name, f"from {low:.7g} to {high:.7g}" if high - low < np.inf else side))
        return found

    def bearing_on(self, inputs: Iterable[int]) -> frozenset[int]:
        """Return these inputs, and all that bear on them sooner or later."""
        found, step = frozenset(inputs), self.stepping
        for _ in self.states:
            found = found.union(*(step.reads[step.outputs[own]] for own in found if own < len(self.states)))
        return found

    def advance(self, states: np.ndarray, actions: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Map points ``[batch, columns]`` to the next states."""
        return _columns(self.stepping.values([*states.T, *actions.T, *unknowns.T]), len(states))

    def sense(self, states: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Return the sensors' true values. A sensor that no equation gives is NaN."""
        found = np.full((len(states), len(self.sensed)), np.nan)
        found[:, self.sensed] = self._at(self.sensing, states, unknowns)
        return found

    def watched(self, states: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Return the states, and then the other values that have limits."""
        return np.hstack([states, self._at(self.limited, states, unknowns)])

    def slack(self, states: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Return how far each point is from its nearest limit, as a share of the limit's width or size."""
        return self._rooms(states, unknowns).min(axis=1)

    def tightest(self, state: np.ndarray, unknown: np.ndarray) -> tuple[str, float]:
        """Return what has the least slack at a batch of one point, and its value."""
        index = int(np.nan_to_num(self._rooms(state, unknown)[0], nan=np.inf).argmin())
        return (*self.states, *self.limit_names)[index], float(self.watched(state, unknown)[0, index])

    def _rooms(self, states: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        values, (low, high) = self.watched(states, unknowns), np.vstack([self.keep, self.limits]).T
        sizes = np.abs(np.hstack([np.vstack([self.start, np.zeros_like(self.limits)]), np.c_[low, high]]))
        sizes = np.where(np.isfinite(high - low), high - low, np.where(np.isfinite(sizes), sizes, 0).max(axis=1))
        with np.errstate(invalid="ignore"):
            room = np.minimum(values - low, high - values) / np.where(sizes > 0, sizes, 1)
        room[:, list(self.pending)] = np.inf
        return room

    def step(
        self, low: np.ndarray, high: np.ndarray, action_low: np.ndarray, action_high: np.ndarray, parts: int = 1
    ) -> Box:
        """Bound the next states. More ``parts`` cut the unknowns' ranges finer, which tightens bounds on products."""
        return self._bounds(self.stepping, np.hstack([low, action_low]), np.hstack([high, action_high]), parts)

    def moves(
        self, low: np.ndarray, high: np.ndarray, action_low: np.ndarray, action_high: np.ndarray, parts: int = 1
    ) -> Box:
        """Bound by how much each state changes in the step."""
        return self._bounds(self.moving, np.hstack([low, action_low]), np.hstack([high, action_high]), parts)

    def readings(self, low: np.ndarray, high: np.ndarray, parts: int = 1) -> Box:
        """Bound what the sensors give, with their noise, before that is rounded to words."""
        least, most = np.full((len(low), len(self.sensed)), -np.inf), np.full((len(low), len(self.sensed)), np.inf)
        least[:, self.sensed], most[:, self.sensed] = self._bounds(self.sensing, low, high, parts)
        noisy = self.noise > 0
        with np.errstate(over="ignore"):
            spread = intervals.add((least[:, noisy], most[:, noisy]), (-self.noise[noisy], self.noise[noisy]))
        least[:, noisy], most[:, noisy] = spread
        return least, most

    def kept(self, low: np.ndarray, high: np.ndarray, parts: int = 1) -> np.ndarray:
        """Return whether all of each box surely keeps every limit."""
        least, most = self._bounds(self.limited, low, high, parts)
        ends = np.vstack([self.keep, self.limits]).T
        return ((np.hstack([low, least]) >= ends[0]) & (np.hstack([high, most]) <= ends[1])).all(axis=1)

    def _at(self, calculation: Calculation, states: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return _columns(calculation.values([*states.T, *self.actions[:, 0], *unknowns.T]), len(states))

    def _bounds(self, calculation: Calculation, low: np.ndarray, high: np.ndarray, parts: int) -> Box:
        pieces, count = self._pieces(calculation, parts)
        found = np.empty((2, len(calculation.outputs), len(low)))
        # Small batches stay in the processor's cache, and long equations within the memory.
        arrays = len(calculation.operations) * (len(calculation.inputs) + 6) + 1
        size = max(1, min(1 << 14, (1 << 24) // arrays) // count)
        for first in range(0, len(low), size):
            rows = slice(first, first + size)
            for column, (least, most) in enumerate(calculation.bounds(self._inputs(low[rows], high[rows], pieces))):
                found[0, column, rows] = np.atleast_2d(least).min(axis=0)
                found[1, column, rows] = np.atleast_2d(most).max(axis=0)
        return found[0].T, found[1].T

    def _inputs(self, low: np.ndarray, high: np.ndarray, pieces: list[Interval]) -> list[Interval]:
        given = list(zip(np.array(low.T, np.float64, order="C"), np.array(high.T, np.float64, order="C"), strict=True))
        return [*given, *map(tuple, self.actions[len(given) - len(self.states) :]), *pieces]

    def _pieces(self, calculation: Calculation, parts: int) -> tuple[list[Interval], int]:
        """Halve in turn each unknown that is not merely added. Return the ends of each as ``[pieces, 1]``."""
        first, edges = len(self.states) + len(self.actions), list(self.unknown)
        curved = [i for i, (low, high) in enumerate(edges) if first + i in calculation.curved and low < high]
        for index in itertools.islice(itertools.cycle(curved), int(parts).bit_length() - 1):
            edges[index] = np.sort(np.append(edges[index], edges[index][:-1] / 2 + edges[index][1:] / 2))
        chosen = np.array(list(itertools.product(*(range(len(own) - 1) for own in edges))), dtype=np.intp)
        return [(own[at, None], own[at + 1, None]) for own, at in zip(edges, chosen.T, strict=True)], len(chosen)


def _columns(values: Sequence[Any], count: int) -> np.ndarray:
    found = np.empty((count, len(values)))
    for column, value in enumerate(values):
        found[:, column] = value
    return found
