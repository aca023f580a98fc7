"""Covering pieces with a few boxes on the gauges, so that guards which pull opposite ways never act together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hw_export.rules.sat.solver import Deadline

# What a LUT is worth, as a share of the actions' range that is withheld without need, on average over the states.
LUT_PRICE = 3e-4
_GUARD_LUTS, _EDGE_LUTS, _BOUND_LUTS, _LEVEL_LUTS = 1, 2, 0.3, 6
MOST_GUARDS, _SEEDS, _CLASH = 600, 4, 1e6
_WEAKER = 0.3  # what it is worth to hold a piece that a weaker guard could hold


class Boxes(NamedTuple):
    """Closed ranges of the gauges, each with what it demands of the actions. Of one aim, a higher demand is stricter.

    :param ends: ``[boxes, 2 * gauges]``: the lower ends, negated, and then the upper ones. So more is always wider.
    """

    ends: np.ndarray
    demands: np.ndarray

    def take(self, which: np.ndarray | list[int]) -> "Boxes":
        return Boxes(self.ends[which], self.demands[which])

    def join(self, other: "Boxes") -> "Boxes":
        return Boxes(np.vstack([self.ends, other.ends]), np.append(self.demands, other.demands))

    def chunks(self) -> Iterator["Boxes"]:
        return (Boxes(*(own[at : at + 512] for own in self)) for at in range(0, len(self.demands), 512))

    def hull(self) -> "Boxes":
        return Boxes(self.ends.max(axis=0, keepdims=True), self.demands.max(keepdims=True))


@dataclass(frozen=True)
class Costs:
    """
    :param aims: The number of each demand's aim.
    :param clashes: Whether each two demands leave an action no value.
    :param samples: The gauges at some states, written as the ends of boxes.
    :param waste: ``[demands, samples]``, what each demand withholds there without need.
    :param fixed: The guards that the circuit has already.
    :param luts: Of each gauge.
    """

    aims: np.ndarray
    clashes: np.ndarray
    samples: np.ndarray
    waste: np.ndarray
    fixed: Boxes
    luts: np.ndarray

    def hits(self, first: Boxes, second: Boxes) -> np.ndarray:
        """Return bool ``[first, second]``: whether the two meet and clash."""
        found, half = self.clashes[np.ix_(first.demands, second.demands)], len(self.luts)
        for side in range(2 * half):
            found &= first.ends[:, side, None] >= -second.ends[:, side - half]
        return found

    def wasted(self, boxes: Boxes, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return ``[boxes, samples]``."""
        ends = self.samples[samples]
        inside = np.ones((len(boxes.ends), len(ends)), dtype=bool)
        for side in np.flatnonzero(np.isfinite(boxes.ends).any(axis=0)):
            inside &= boxes.ends[:, side, None] >= ends[:, side]
        return inside * self.waste[boxes.demands][:, samples]

    def size(self, guards: Boxes) -> float:
        """Estimate the LUTs. Guards share a comparison, a level and a gauge."""
        bounded, half = np.isfinite(guards.ends), len(self.luts)
        edges = np.sort(np.vstack([-guards.ends[:, :half], guards.ends[:, half:] + 1]), axis=0)
        distinct = np.isfinite(edges) & (edges != np.vstack([np.full(half, np.nan), edges[:-1]]))
        own = _GUARD_LUTS * len(bounded) + _BOUND_LUTS * bounded.sum() + _LEVEL_LUTS * len(set(guards.demands.tolist()))
        return float(own + _EDGE_LUTS * distinct.sum() + self.luts @ distinct.any(axis=0))

    def total(self, guards: Boxes) -> float:
        return float(self.wasted(guards).max(axis=0, initial=0).sum()) + LUT_PRICE * self.size(guards)


def cover(pieces: Boxes, costs: Costs, deadline: Deadline) -> Boxes | None:
    """Return guards of which one holds each piece, or None if they are too many. No two pieces may clash."""
    guards, left = pieces.take(np.zeros(0, dtype=int)), pieces.take(np.argsort(-pieces.demands, kind="stable"))
    wasted = np.max([costs.wasted(part).max(axis=0) for part in pieces.chunks()], axis=0)
    while len(left.demands):
        deadline.check()
        demand = left.demands[0]
        weaker = left.take(costs.aims[left.demands] == costs.aims[demand])
        others = costs.fixed.join(guards).join(left)
        others, added = others.take(costs.clashes[demand, others.demands]), (costs.waste[demand] - wasted).clip(min=0)
        # A guard holds a piece or a sample, or meets an opponent, if none of its ends is below the item's.
        items = np.vstack([weaker.ends, costs.samples[added > 0], -np.roll(others.ends, len(costs.luts), axis=1)])
        losses = np.concatenate([np.zeros(len(weaker.ends)), added[added > 0], np.full(len(others.ends), _CLASH)])
        gains = np.append(_WEAKER + (weaker.demands == demand), np.zeros(len(items) - len(weaker.ends)))
        seeds = np.flatnonzero(weaker.demands == demand)
        grown = (_grown(items[seed], items, gains, losses) for seed in seeds[:: len(seeds) // _SEEDS + 1])
        guard = Boxes(max(grown, key=lambda pair: pair[1])[0][None], np.array([demand]))
        guards, wasted = guards.join(guard), np.maximum(wasted, costs.wasted(guard)[0])
        left = left.take(~((costs.aims[left.demands] == costs.aims[demand]) & (guard.ends >= left.ends).all(axis=1)))
        if len(guards.demands) > 2 * MOST_GUARDS:
            return None
    best = np.inf
    while (total := costs.total(guards)) < best - LUT_PRICE / 2:
        best, guards = total, _shrunk(_merged(guards, costs, deadline), pieces, costs.aims)
        guards = _shrunk(_opened(guards, costs, deadline), pieces, costs.aims)
    guards = _aligned(guards, costs, deadline)
    return guards if len(guards.demands) <= MOST_GUARDS else None


def _grown(ends: np.ndarray, items: np.ndarray, gains: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, float]:
    """Widen a box to gain the most for its losses and its LUTs. Return its ends, and that ratio."""
    beyond = (items > ends).T.astype(np.float32)
    counts, bounded, path = beyond.sum(axis=0), np.ones(len(ends), dtype=bool), []

    def price() -> float:
        return LUT_PRICE * (_GUARD_LUTS + _LEVEL_LUTS / 2 + _EDGE_LUTS * bounded.sum())

    # First drop whole ends, each time the one that keeps out the least that no other does.
    hard, soft = (losses >= _CLASH).astype(np.float32), np.minimum(losses, 5 * LUT_PRICE).astype(np.float32)
    while True:
        path.append((gains @ (counts == 0) / (losses @ (counts == 0) + price()), np.where(bounded, ends, np.inf)))
        needed, use = (beyond @ np.array([hard * (counts == 1), soft / np.maximum(counts, 1) ** 2]).T).T
        if not (free := bounded & (needed == 0)).any():
            break
        side = np.flatnonzero(free)[use[free].argmin()]
        bounded[side], counts = False, counts - beyond[side]
    ratio, ends = max(reversed(path), key=lambda pair: pair[0])
    bounded = np.isfinite(ends)
    for side in np.tile(np.flatnonzero(bounded), 2):
        rest = np.delete(np.arange(len(ends)), side)[np.delete(bounded, side)]
        near = np.flatnonzero((items[:, rest] <= ends[rest]).all(axis=1))
        near = near[np.argsort(items[near, side], kind="stable")]
        heights = items[near, side]
        ratios = np.cumsum(gains[near]) / (np.cumsum(losses[near]) + price())
        ratios[
            (heights <= ends[side]) | np.append(heights[1:] == heights[:-1], False) | (np.cumsum(hard[near]) > 0)
        ] = 0
        if ratios.max() > ratio:
            ratio, ends[side] = ratios.max(), heights[ratios.argmax()]
    return ends, float(ratio)


def _widened(guards: Boxes, wider: Boxes, costs: Costs, wasted: np.ndarray) -> np.ndarray:
    """Return what each wider form of one guard would add to the waste, which is infinite if it clashes."""
    added = np.full(len(wider.demands), np.inf)
    free = np.flatnonzero(~costs.hits(wider, guards.join(costs.fixed)).any(axis=1))
    added[free] = (costs.wasted(wider.take(free)) - wasted).clip(min=0).sum(axis=1)
    return added


def _merged(guards: Boxes, costs: Costs, deadline: Deadline) -> Boxes:
    """Join two guards wherever that saves more than it wastes."""
    wasted, index = costs.wasted(guards).max(axis=0, initial=0), 0
    while index < len(guards.demands):
        deadline.check()
        kin = np.flatnonzero(costs.aims[guards.demands] == costs.aims[guards.demands[index]])
        kin = kin[kin != index]
        both = Boxes(*(np.maximum(own[kin], own[index]) for own in guards))
        added, index = _widened(guards, both, costs, wasted), index + 1
        if len(kin) and np.isfinite(added[best := int(added.argmin())]):
            rest = guards.take(np.delete(np.arange(len(guards.demands)), [index - 1, kin[best]]))
            joined = rest.join(both.take([best]))
            if added[best] < LUT_PRICE * (costs.size(guards) - costs.size(joined)):
                guards, index = joined, max(index - 1 - int(kin[best] < index), 0)
                wasted = np.maximum(wasted, costs.wasted(both.take([best]))[0])
    return guards


def _opened(guards: Boxes, costs: Costs, deadline: Deadline) -> Boxes:
    """Drop the bounds that do too little. Those that face away from the set go first, so that guards act beyond it."""
    wasted, half = costs.wasted(guards).max(axis=0, initial=0), len(costs.luts)
    guards, outermost = Boxes(guards.ends.copy(), guards.demands), costs.samples.max(axis=0)
    for index in np.argsort(-guards.demands, kind="stable"):
        while len(sides := np.flatnonzero(np.isfinite(guards.ends[index]))):
            deadline.check()
            wider = guards.take(np.full(len(sides), index))
            wider.ends[np.arange(len(sides)), sides] = np.inf
            added = _widened(guards, wider, costs, wasted) / LUT_PRICE
            users = np.isfinite(guards.ends).sum(axis=0).reshape(2, half).sum(axis=0)[sides % half]
            gains = _EDGE_LUTS + _BOUND_LUTS + costs.luts[sides % half] / users - added
            if gains.max() <= 0:
                break
            outward = (guards.ends[index, sides] >= outermost[sides]) & (gains > 0)
            best = int(np.argmax(gains + 1e3 * outward))
            guards.ends[index] = wider.ends[best]
            wasted = np.maximum(wasted, costs.wasted(wider.take([best]))[0])
    return guards


def _shrunk(guards: Boxes, pieces: Boxes, aims: np.ndarray) -> Boxes:
    """Fit each guard to the pieces that no other holds, and drop it if there are none."""
    ends, demands = guards.ends.copy(), guards.demands.copy()

    def held(index: int) -> np.ndarray:
        stricter = (demands[index] >= pieces.demands) & (aims[demands[index]] == aims[pieces.demands])
        return stricter & (ends[index] >= pieces.ends).all(axis=1)

    holders, kept = sum(map(held, range(len(ends))), np.zeros(len(pieces.ends), dtype=int)), []
    for index in np.argsort(demands, kind="stable").tolist():
        holders -= (before := held(index))
        if (alone := before & (holders == 0)).any():
            own = pieces.take(alone).hull()
            ends[index], demands[index] = np.where(np.isfinite(ends[index]), own.ends[0], np.inf), own.demands[0]
            holders += held(index)
            kept.append(index)
    return Boxes(ends[kept], demands[kept])


def _aligned(guards: Boxes, costs: Costs, deadline: Deadline) -> Boxes:
    """Move an end or a level out to that of another guard, or an end to a round number, where that wastes little."""
    wasted, guards = costs.wasted(guards).max(axis=0, initial=0), Boxes(*(own.copy() for own in guards))
    half = len(costs.luts)
    for index in range(len(guards.demands)):
        for side in [-1, *np.flatnonzero(np.isfinite(guards.ends[index])).tolist()]:
            deadline.check()
            wider = guards.take(np.full(1, index))
            if side < 0:
                own = guards.demands[index]
                higher = guards.demands[(guards.demands > own) & (costs.aims[guards.demands] == costs.aims[own])]
                wider.demands[0] = higher.min() if len(higher) else own
            else:
                edges = np.append(guards.ends[:, side], -1 - guards.ends[:, side - half])
                wider.ends[0, side] = edges[edges > guards.ends[index, side]].min(initial=np.inf)
            moved = Boxes(*(own.copy() for own in guards))
            moved.ends[index], moved.demands[index] = wider.ends[0], wider.demands[0]
            saved = costs.size(guards) - costs.size(moved)
            if saved > 0 and _widened(guards, wider, costs, wasted)[0] < LUT_PRICE * saved:
                guards, wasted = moved, np.maximum(wasted, costs.wasted(wider)[0])
    return guards
