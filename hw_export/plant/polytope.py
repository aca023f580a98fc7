"""A polytope of states, and the linear relaxation of one step from it, for any action that the guards allow.

A *box* here has a column for each state, action and unknown, and then for each reading and sum that guards depend on.
Everything in this file and in ``verifier.py`` has to be right for a proof to hold.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Sum, Term
from hw_export.plant.affine import Form, weighed
from hw_export.plant.intervals import TINY, Interval, outward
from hw_export.plant.loop import Loop

ROUNDING = 2.0**-38  # of the sizes that enter a product of matrices


class Polytope(NamedTuple):
    """The states from ``low`` to ``high``, which may be infinite, at which ``rows @ state <= limits``."""

    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray
    limits: np.ndarray


class Values(NamedTuple):
    """Values on boxes, each between ``low`` and ``high`` and within ``error`` of ``centre + slopes @ e``.

    Each e runs from -1 to 1 over a column. A value that is not ``formed`` has only its range.
    """

    low: np.ndarray
    high: np.ndarray
    formed: np.ndarray
    centre: np.ndarray
    slopes: np.ndarray
    error: np.ndarray

    def least(self, weights: np.ndarray, chosen: np.ndarray | bool = True) -> np.ndarray:
        """Bound ``[boxes, rows]`` weighted sums from below, by the ranges of the chosen values alone."""
        total = size = endless = np.zeros(1)
        for ends, part in (self.low, np.maximum(weights, 0)), (self.high, np.minimum(weights, 0)):
            known = np.where(chosen & np.isfinite(ends), ends, 0.0)
            total, size = total + _weigh(part, known), size + _weigh(np.abs(part), np.abs(known))
            endless = endless + _weigh(np.abs(np.sign(part)), 1.0 * (chosen & np.isinf(ends)))
        # A weight of 1 on one value rounds nothing, and so a clip may end exactly at a limit.
        exact = (np.count_nonzero(weights, axis=-1) == 1) & (np.abs(weights).sum(axis=-1) == 1)
        return np.where(endless > 0, -np.inf, total - np.where(exact, 0.0, size * ROUNDING + TINY))

    def linear(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return slopes and constants such that each weighted sum is at least ``slopes @ e + constant``."""
        reach = self.error + ROUNDING * (np.abs(self.centre) + np.abs(self.slopes).sum(axis=2) + self.error)
        rest = self.least(weights, ~self.formed)
        constant = _weigh(weights, self.centre) - _weigh(np.abs(weights), reach) + rest
        return weights @ self.slopes, constant - ROUNDING * np.abs(rest)


def _weigh(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values @ weights.T if weights.ndim == 2 else (weights @ values[:, :, None])[:, :, 0]


class Stairs:
    """What one term of a sum adds: a slope times a reading, and an error that is small until it saturates."""

    def __init__(self, column: int, starts: np.ndarray, term: Term) -> None:
        self.column, self._weight = column, term.weight
        self._starts = starts[(1 << term.shift) - 1 :: 1 << term.shift]
        steps = self._starts[np.abs(self._starts) < FLOAT32_MAX]
        self.span = (steps[0], steps[-1]) if len(steps) else (0.0, 0.0)
        self._slope = term.weight * (len(steps) - 1) / (self.span[1] - self.span[0]) if np.ptp(self.span) else 0.0
        points = self._starts[np.isfinite(self._starts)]
        points = np.append(points, np.nextafter(points, -np.inf))
        errors = self.at(points) - self._slope * points
        self._errors = errors.min(initial=np.inf), errors.max(initial=-np.inf)

    def on(self, reading: Interval, form: Form) -> tuple[Interval, Form]:
        ends = np.array([self.at(end) for end in reading], dtype=np.float64)
        errors, bounds = ends - self._slope * np.array(reading), (ends.min(axis=0), ends.max(axis=0))
        # Between two of the points the error is linear, so it is greatest at one of them or at an end.
        low, high = np.minimum(errors.min(axis=0), self._errors[0]), np.maximum(errors.max(axis=0), self._errors[1])
        sloped = high - low < bounds[1] - bounds[0]
        rest = Form.of((np.where(sloped, low, bounds[0]), np.where(sloped, high, bounds[1])))
        line = weighed([(self._slope, form)])
        slopes = {self.column: np.where(sloped, line.slopes[self.column], 0.0)}
        centre, error, size = (np.where(sloped, part, 0.0) for part in (line.centre, line.error, line.size))
        return bounds, Form(centre + rest.centre, slopes, error + rest.error, size + rest.size + np.abs(ends).sum(0))

    def at(self, values: np.ndarray) -> np.ndarray:
        return self._weight * self._starts.searchsorted(values, "right")


class Relaxation:
    """One step from the states of ``within``, as the constraints ``weights @ values <= limits``.

    The values are the columns, the next states, what has limits, the sensors' true values and the terms of the sums.
    """

    def __init__(self, loop: Loop, within: Polytope, first: bool) -> None:
        self.loop, self.within, self.first, plant, core = loop, within, first, loop.plant, loop.core
        self.states, self.inputs = len(plant.states), len(plant.states) + len(plant.actions) + len(plant.unknown)
        guards = [own for own in core.guards if any(limit.action in plant.used_actions for limit in own.then)]
        watched = {number: core.sources[number] for guard in guards for number in guard.sources}
        sums = {number: own for number, own in sorted(watched.items()) if isinstance(own, Sum)}
        coded = {core.codes[term.code].sensor for own in sums.values() for term in own.terms}
        self.readings = sorted((set(watched) | coded) - set(sums))
        self.columns = {number: self.inputs + place for place, number in enumerate([*self.readings, *sums])}
        self.width = self.inputs + len(self.columns)
        self.choices = {i: len(own.groups) for i, own in enumerate(core.actions) if own.discrete}
        self.whole = [*(self.states + index for index in self.choices), *map(self.columns.__getitem__, sums)]
        self.stairs: dict[int, list[Stairs]] = defaultdict(list)  # by the column of their sum
        used = {term.code for own in sums.values() for term in own.terms}
        starts = {index: loop.reaching(core.codes[index].sensor, core.codes[index].edges) for index in used}
        for number, term in ((number, term) for number, own in sums.items() for term in own.terms):
            column = self.columns[core.codes[term.code].sensor]
            self.stairs[self.columns[number]].append(Stairs(column, starts[term.code], term))

        # A guard holds from ``firsts`` up to just before ``pasts``, in every column.
        self.firsts, self.pasts = (
            np.full((len(guards), self.width), -np.inf),
            np.full((len(guards), self.width), np.inf),
        )
        for number, column in self.columns.items():
            bounds = [(i, own) for i, guard in enumerate(guards) for own in guard.when if own.source == number]
            given = np.array([core.bound_thresholds(own) for _, own in bounds], dtype=np.float32).ravel()
            ends: np.ndarray = (given if number in sums else loop.reaching(number, given)).reshape(-1, 2)
            np.maximum.at(self.firsts[:, column], [i for i, _ in bounds], ends[:, 0])
            np.minimum.at(self.pasts[:, column], [i for i, _ in bounds], ends[:, 1])
        self.allowed = np.tile(plant.actions.T[:, None], (1, len(guards), 1))  # [2, guards, actions]
        self.banned = {index: np.zeros((len(guards), count), dtype=bool) for index, count in self.choices.items()}
        for i, limit in ((i, limit) for i, guard in enumerate(guards) for limit in guard.then):
            if limit.choices:
                self.banned[limit.action][i] |= ~np.isin(np.arange(self.choices[limit.action]), limit.choices)
            else:
                ends = np.array(core.ends(limit))
                driven = np.where(np.isinf(ends), ends, loop.driven(limit.action, *ends.clip(-1e38, 1e38)))
                self.allowed[:, i, limit.action] = driven
        self._constrain()

    def _constrain(self) -> None:
        loop, plant = self.loop, self.loop.plant
        self.limited = self.width + self.states
        sensed = self.limited + len(plant.limits)
        term = sensed + int(plant.sensed.sum())
        self.count = term + sum(map(len, self.stairs.values()))
        unit, pairs = np.eye(self.count), []
        reads = dict(zip(np.flatnonzero(plant.sensed).tolist(), range(sensed, term), strict=True))
        for number, value in (reads | ({} if self.first else loop.ties)).items():
            if number in self.columns:
                pairs.append((unit[self.columns[number]] - unit[value], loop.offs[number]))
        for column, stairs in self.stairs.items():
            pairs.append((unit[column] - unit[term : term + len(stairs)].sum(axis=0), 0.0))
            term += len(stairs)
        links = np.array([row for row, _ in pairs]).reshape(-1, self.count)
        self.weights = np.vstack([self.within.rows @ unit[: self.states], links, -links])
        self.limits = np.concatenate([self.within.limits, *[[off for _, off in pairs]] * 2])

    def everything(self) -> tuple[np.ndarray, np.ndarray]:
        free = np.tile([-np.inf, np.inf], (len(self.columns), 1))
        ends = np.vstack(
            [np.c_[self.within.low, self.within.high], self.loop.plant.actions, self.loop.plant.unknown, free]
        )
        return ends[:, 0], ends[:, 1]

    def holding(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return whether each guard holds in all of each box."""
        after = (low[:, None] >= self.firsts) & (self.firsts < np.inf)
        return (after & ((high[:, None] < self.pasts) | (self.pasts == np.inf))).all(axis=2)

    def narrow(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Cut from boxes, in place, what no step can have. Return which of them are not empty."""

        def cut(columns: int | list[int] | slice, ends: Interval) -> None:
            low[:, columns], high[:, columns] = (
                np.maximum(low[:, columns], ends[0]),
                np.minimum(high[:, columns], ends[1]),
            )

        loop, states = self.loop, slice(self.states)
        for number in self.readings:
            if number < len(loop.plant.reads) and (state := loop.plant.reads[number]) is not None:
                column, off = self.columns[number], loop.offs[number]
                cut(state, outward(low[:, column] - off, high[:, column] + off, 2.0**-48, TINY + off * 2.0**-48))
        least, most = loop.readings(low[:, states], np.maximum(low, high)[:, states], self.first)
        cut([self.columns[number] for number in self.readings], (least[:, self.readings], most[:, self.readings]))
        for column, stairs in self.stairs.items():
            ends = np.sort([[own.at(side[:, own.column]) for side in (low, high)] for own in stairs], axis=1)
            cut(column, tuple(ends.sum(axis=0)))
        low[:, self.whole], high[:, self.whole] = np.ceil(low[:, self.whole]), np.floor(high[:, self.whole])
        holding = self.holding(low, high)
        least = np.where(holding[:, :, None], self.allowed[0], -np.inf).max(axis=1, initial=-np.inf)
        most = np.where(holding[:, :, None], self.allowed[1], np.inf).min(axis=1, initial=np.inf)
        cut(slice(self.states, self.states + least.shape[1]), (least, most))
        for index, banned in self.banned.items():
            column, choices = self.states + index, np.arange(self.choices[index])
            left = ~(holding @ banned) & (low[:, column, None] <= choices) & (choices <= high[:, column, None])
            cut(column, (np.where(left, choices, np.inf).min(axis=1), np.where(left, choices, -np.inf).max(axis=1)))
        return np.all(low <= high, axis=1)

    def values(self, low: np.ndarray, high: np.ndarray) -> Values:
        plant, ranges = self.loop.plant, list(zip(low.T.copy(), high.T.copy(), strict=True))
        found = [(own, Form.of(own, column)) for column, own in enumerate(ranges)]
        for calculation in plant.stepping, plant.limited, plant.sensing:
            found += calculation.enclosures(ranges)
        found += [own.on(*found[own.column]) for stairs in self.stairs.values() for own in stairs]
        parts, slopes = np.zeros((5, len(low), self.count)), np.zeros((len(low), self.count, self.width))
        for index, (bounds, form) in enumerate(found):
            for part, own in zip(parts, (*bounds, form.size, form.centre, form.error), strict=True):
                part[:, index] = own
            for column, slope in form.slopes.items():
                slopes[:, index, column] = slope
        formed = parts[2] < 1e100
        parts[3:, ~formed], slopes[~formed] = 0.0, 0.0
        return Values(parts[0], parts[1], formed, parts[3], slopes, parts[4])
