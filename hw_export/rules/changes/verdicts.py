"""Deciding a rule's limits on changes: by the guards alone, by the actions' extremes, or by two linked steps."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hw_export.circuit.grid import finite
from hw_export.circuit.guards import WORD_SLACK
from hw_export.ports.rates import reach, safe_jumps
from hw_export.rules.changes.guarded import Guarded
from hw_export.rules.changes.model import TwoSteps
from hw_export.rules.changes.pairs import Pairs
from hw_export.rules.claim import Claim, happens
from hw_export.rules.device import Device
from hw_export.rules.rule import CHANGE
from hw_export.rules.sat.solver import Deadline, OutOfTime
from hw_export.rules.search import SAMPLES, Search, Side, Task, take_turns
from hw_export.rules.verdicts import Result, Verdict, check_occupied, decide, usual_state

_FRESH_SHARE = 0.1  # of the time limit, to look for a counterexample that starts an episode


def decide_changes(
    claim: Claim, device: Device, states: np.ndarray, follows: np.ndarray, seconds: float, exact_bounds: bool
) -> Result:
    """Do as ``decide`` does, for a claim that has ``changes``.

    :param follows: Whether each of the states is the step after the one before it.
    """
    ranges = decide(claim, device, states, seconds / 2, exact_bounds) if claim.outputs else None
    start, end, found = time.process_time(), Deadline(seconds / (2 if ranges else 1)), _Changes(claim, device, states)
    (region, faults), later = claim.cases[0], np.flatnonzero(follows)
    inside = region.contains(states)
    violating = inside & happens(faults, device.outputs(states))
    violating[later] |= found.note(np.stack([states[later - 1], states[later]], axis=1), fresh=False)
    with suppress(OutOfTime):
        found.settle(end)
    took = time.process_time() - start
    with suppress(OutOfTime):
        found.start_afresh(Deadline(min(seconds * _FRESH_SHARE, 2.0)))
    with suppress(OutOfTime):
        take_turns(found.extremes([side for side in found.allowed if exact_bounds and not found.is_exact(side)], end))
    counts = len(states), int(inside.sum()), int(violating.sum())
    result = Result(claim.name, found.verdict, *found.ranges(), None, None, *counts, took, found.unsafe() or None)
    if found.violations:
        pair = found.violations[fresh := max(found.violations)]
        (before, after), changes = pair.tolist(), found.changes(pair[None])[0]
        outputs, actions = device.outputs(pair)[1], dict[str, float]()
        for index, name in found.names.items():
            actions |= {name: float(outputs[index]), name + CHANGE: float(changes[index])}
        result = replace(result, counterexample=tuple(after), actions=actions, previous=tuple(before), from_reset=fresh)
    if ranges is None:
        return result
    return replace(
        max(result, ranges, key=lambda own: ("proved", "undecided", "violated").index(own.verdict)),
        bounds=ranges.bounds | result.bounds,
        reached=ranges.reached | result.reached,
        violating=result.violating,
        seconds=ranges.seconds + took,
        safe_action=(ranges.safe_action or {}) | (result.safe_action or {}) or None,
    )


class _Changes:
    """What is known of each side of each change, which is taken times its sign as in a ``Search``."""

    def __init__(self, claim: Claim, device: Device, states: np.ndarray) -> None:
        self._claim, self._device, self._pairs = claim, device, Pairs(device)
        self.names = {own.action: name for own, name in claim.changes.items()}
        region, first = claim.cases[0][0], len(device.whole.sensors)
        # A register holds a float32, and the region includes the one that is nearest to each end.
        low, high = region.low.copy(), region.high.copy()
        low[first:], high[first:] = np.minimum(low, finite(low))[first:], np.maximum(high, finite(high))[first:]
        self._regions = device.region(), replace(region, low=low, high=high)
        self._searches = [
            Search(device, own, self.names, (), usual_state(device, own, states)) for own in self._regions
        ]
        self._steps = np.array([device.step(index) for index in range(len(device.circuit.actions))])
        self.allowed = {
            (own.action, sign): self._widened(own.action, sign * end)
            for own in claim.changes
            for sign, end in ((-1, own.low), (1, own.high))
        }
        self._proved, self._reached = dict.fromkeys(self.allowed, math.inf), dict.fromkeys(self.allowed, -math.inf)
        self._guarded, self._models = set[Side](), dict[int, TwoSteps]()
        self.violations: dict[bool, np.ndarray] = {}  # by whether they are fresh

    @property
    def verdict(self) -> Verdict:
        # Nothing is proved of a region that may be empty.
        return (
            "violated"
            if self.violations
            else "undecided"
            if self._open or not self._searches[1].witnesses
            else "proved"
        )

    def is_exact(self, side: Side) -> bool:
        return side in self._guarded or self._bound(side) <= self._reached[side]

    def ranges(self) -> tuple[dict[str, tuple[float, float]], dict[str, tuple[float, float]]]:
        """Return the bounds of each change, and how far it was seen to go."""

        def named(ends: dict[Side, float]) -> dict[str, tuple[float, float]]:
            found = {name + CHANGE: (0.0 - ends[i, -1], 0.0 + ends[i, 1]) for i, name in self.names.items()}
            return {name: (low, high) for name, (low, high) in found.items() if low <= high}

        return named({side: self._bound(side) for side in self.allowed}), named(self._reached)

    def unsafe(self) -> dict[str, float]:
        """Return the parts of the safe action to or from which a jump can be too large."""
        device, found = self._device, {}
        for (index, sign), most in self.allowed.items() if (safe := self._claim.safe_values) else ():
            low, high = device.delivered(index, np.array(reach(device.whole, index))).tolist()
            if safe_jumps(
                (low, high), safe[index], sign, most + self._steps[index] / 2, (index, sign) in self._guarded
            ):
                found[self.names[index]] = safe[index]
        return found

    def changes(self, pairs: np.ndarray) -> np.ndarray:
        """Map pairs to ``[batch, actions]``."""
        before, after = (self._device.outputs(pairs[:, step])[:, : len(self._steps)] for step in (0, 1))
        return self._whole(after - before, self._steps)

    def note(self, pairs: np.ndarray, fresh: bool) -> np.ndarray:
        """Link the pairs, keep what they show, and return whether each violates the rule."""
        device, violating = self._device, np.zeros(len(pairs), dtype=bool)
        if not len(pairs):
            return violating
        pairs = self._pairs.linked(pairs, fresh := fresh or not self._pairs.rules)
        changes, inside = self.changes(pairs), self._regions[1].contains(pairs[:, 1])
        for (index, sign), most in self.allowed.items():
            own = np.where(inside, sign * changes[:, index], -np.inf)
            if self._claim.yields:
                own[self._forced(pairs, index, sign) > most] = -np.inf
            self._reached[index, sign] = max(self._reached[index, sign], float(own.max()))
            violating |= own > most
        if len(bad := pairs[violating]) and fresh not in self.violations:
            self.violations[fresh] = bad[np.square((bad - device.means) / device.spreads).sum(axis=(1, 2)).argmin()]
        return violating

    def settle(self, deadline: Deadline) -> None:
        for search in self._searches:
            search.sample()
            take_turns([search.enter(deadline)])
        check_occupied(self._claim, self._searches[1:])
        self._try([finite(search.random_states(SAMPLES)).astype(np.float64) for search in self._searches])
        for index in self.names.keys() & self._device.grids.keys():
            self._ask_guards(index, deadline)
        # Without memory, any state can follow any other, and so the extremes settle it.
        linked = [self._link(side, False, deadline) for side in self._open if self._pairs.rules or self._claim.yields]
        tasks = [self._climb(deadline), *linked, *self.extremes(self._open, deadline)]
        take_turns(tasks, lambda: self.verdict != "undecided")

    def start_afresh(self, deadline: Deadline) -> None:
        if self.violations:
            take_turns([self._link(side, True, deadline) for side in self._open], lambda: True in self.violations)

    def extremes(self, sides: Sequence[Side], deadline: Deadline) -> list[Task]:
        def tighten(search: Search, side: Side) -> Task:
            for _ in search.tighten(side, deadline):
                self._try_witnesses()
                yield
            self._try_witnesses()

        pairs = zip(self._searches, (-1, 1), strict=True)
        return [tighten(search, (index, way * sign)) for search, way in pairs for index, sign in sides]

    @property
    def _open(self) -> list[Side]:
        return [side for side, most in self.allowed.items() if self._bound(side) > most]

    def _bound(self, side: Side) -> float:
        (index, sign), (before, after) = side, self._searches
        apart = self._whole(np.array(after.possible[side] + before.possible[index, -sign]), self._steps[index])
        return min(self._proved[side], float(apart))

    def _widened(self, index: int, limit: float) -> float:
        """The float32 for 0.4 is a little more than 0.4. So is a change between two, and it keeps a limit of 0.4."""
        if step := self._steps[index]:
            return float(np.floor(limit / step + WORD_SLACK) * step)
        return limit + float(np.spacing(finite(np.abs(self._device.extent(index)).max())))

    @staticmethod
    def _whole(changes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A change between two words is a whole number of steps, however their values were rounded."""
        return np.where(steps > 0, np.rint(changes / np.where(steps > 0, steps, 1)) * steps, changes)

    def _forced(self, pairs: np.ndarray, index: int, sign: int) -> np.ndarray:
        """Return the least change, times its sign, that the guards' ranges leave."""
        core, least = self._device.circuit, np.full(len(pairs), -np.inf)
        acting = core.regions(self._device.readings(pairs[:, 1])).T
        for inside, guard in zip(acting, core.guards, strict=True):
            for end in (sign * core.ends(own)[sign < 0] for own in guard.then if own.action == index):
                least = np.where(inside, np.maximum(least, end), least)
        return self._whole(least - sign * self._device.outputs(pairs[:, 0])[:, index], self._steps[index])

    def _try(self, states: Sequence[np.ndarray]) -> None:
        for fresh in (True, False)[: 1 + bool(self._pairs.rules)]:
            self.note(np.stack(states, axis=1), fresh)

    def _try_witnesses(self) -> None:
        before, after = (np.array(list(search.witnesses.values())) for search in self._searches)
        self._try([before.repeat(len(after), axis=0), np.tile(after, (len(before), 1))])

    def _climb(self, deadline: Deadline) -> Task:
        for index, sign in self._open:
            for search, way in zip(self._searches, (-1, 1), strict=True):
                search.climb((index, way * sign), deadline)
        self._try_witnesses()
        yield

    def _ask_guards(self, index: int, deadline: Deadline) -> None:
        guards, step = Guarded(self._device, self._regions[1], index, deadline, any_policy=False), self._steps[index]
        for sign in (-1, 1):
            asked = round(min(self.allowed[index, sign] / step, 1 << self._device.grids[index].bits))
            for steps in sorted({asked, *(abs(rate.steps[sign > 0]) for _, rate in guards.rates)}):
                if guards.keeps(sign, steps, self._claim.yields and steps >= asked):
                    self._proved[index, sign] = float(steps * step)
                    self._guarded |= {(index, sign)} if steps <= asked else set()
                    break

    def _link(self, side: Side, fresh: bool, deadline: Deadline) -> Task:
        index, sign = side
        if index not in self._models:
            self._models[index] = TwoSteps(self._device, self._regions, index, deadline)
        (model := self._models[index]).solver.deadline = deadline
        literal = model.beyond(sign, self.allowed[side] + self._steps[index] / 2, self._claim.yields)
        solutions = model.solutions(literal, fresh, self._searches[1].near)
        try:
            while True:
                if (pair := next(solutions)) is not None:
                    self.note(pair[None], fresh)
                yield
        except StopIteration as end:
            if end.value and not fresh:
                self._proved[side] = self.allowed[side]
