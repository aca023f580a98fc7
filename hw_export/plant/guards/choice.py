"""Choosing the gauges and the guards that keep a safe set."""

from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Guard
from hw_export.plant.guards.core import free_core, hollowed
from hw_export.plant.guards.cover import LUT_PRICE, Boxes, Costs, cover
from hw_export.plant.guards.episodes import Steps
from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.gauges import Gauge, Gauges, ranges
from hw_export.plant.guards.levers import Aim, Levers
from hw_export.plant.guards.pieces import Piece, Pieces
from hw_export.plant.guards.region import Rows
from hw_export.plant.guards.shape import Shape, drawn
from hw_export.rules.sat.solver import Deadline

_SAMPLES, _MOST_PIECES, _MOST_SUMS, _SPARE_SUMS, _REFINEMENTS = 3000, 12_000, 24, 3, 4
_QUALITIES = (128, 0.04), (1024, 0.006)  # the counts of a sum over the set, and how far it may stray from its row
_ACTING = 0.1  # what it costs to act at all where no guard is needed
_POLICY, _LEAST_NEED = 0.1, 0.012  # what it costs to take twice as much from a policy as has to be taken
_FAR, _CHUNK = 1e6, 16


class Plan(NamedTuple):
    """Guards as boxes on gauges, and the aim and the level that each demand stands for."""

    gauges: list[Gauge]
    boxes: Boxes
    demands: list[tuple[Aim, float]]


@dataclass
class Chooser:
    """
    :param fixed: The circuit's other guards, fitted to the words.
    :param visited: Where guards should seldom act: a policy's own steps, or values of the sensors.
    """

    frame: Frame
    levers: Levers
    gauges: Gauges
    rows: Rows
    fixed: tuple[Guard, ...]
    visited: Steps | np.ndarray
    deadline: Deadline

    def __post_init__(self) -> None:
        self.shape = self.rows.shape
        self._levels = 16 if self.rows.care.gap > 0.1 else 32
        self._maker = Pieces(self.frame, self.levers, self.rows, self._levels, self.deadline)
        self._widths = np.ptp(self.shape.corners, axis=0).clip(min=1e-9)
        self._pieces = list(self._maker.of(self.shape))
        if any(word.action is not None for word in self.gauges.words):
            self._pieces += self._maker.of(Shape.box(*self.frame.start), first=True)
        self._aims = list(dict.fromkeys(piece.aim for piece in self._pieces))
        self._demands = [(aim, level / self._levels) for aim in self._aims for level in range(self._levels + 1)]
        rng = np.random.default_rng(0)
        filled = self.shape.filled(_SAMPLES, rng)
        self._even = np.mean(self.gauges.keys(filled), axis=0)
        self._singles = self.gauges.singles(np.ptp(self._even, axis=0))
        # Most of a set with many states lies near its edge, but a policy should be free around the start above all.
        start = drawn(self.frame.start.T, len(filled[::2]), rng)
        filled[::2] = start + rng.random((len(start), 1)) * (filled[::2] - start)
        steps = self.visited if isinstance(self.visited, Steps) else None
        seen = self.visited.points if isinstance(self.visited, Steps) else self.gauges.points(self.visited, rng)
        some = rng.permutation(np.flatnonzero(self.shape.holds(seen)))[: _SAMPLES // 2]
        seen = seen[some]
        self._keys = np.mean(self.gauges.keys(np.vstack([filled, seen])), axis=0)
        weights = np.append(np.full(len(filled), 1 / len(filled)), np.full(len(seen), 1 / max(len(seen), 100)))
        self._weights = weights / weights.sum()
        hindered = self._hindered(steps.wanted[some], steps.driven[some]) if steps else self._wasted(seen)
        self._waste = (np.hstack([self._wasted(filled), hindered]) * self._weights).astype(np.float32)
        self._clashes = self._clashing()

    def plan(self) -> Plan | None:
        if not (pieces := self._pieces):
            return Plan([], Boxes(np.zeros((0, 0)), np.zeros(0, dtype=int)), [])
        if len(pieces) > _MOST_PIECES:
            return None
        count = self.frame.count
        pieces = self._maker.halved(pieces, 250 * count if count < 4 else 4000, self._widths)
        rows = [row for row, _ in Counter(piece.row for piece in pieces).most_common()]
        directions = [
            *(self.rows.law.gains if self.rows.law else ()),
            *(own[i] for own in self.rows.directions for i in rows),
        ]
        rough, fine = ([self.gauges.along(own, self._even, *quality) for own in directions] for quality in _QUALITIES)
        every = [*self._singles, *filter(None, dict.fromkeys([*rough, *fine]))]
        if (found := self._parted(pieces, every)) is None:
            return None
        pieces, chosen = found
        best, total = self._covered(pieces, chosen)
        # A sum may also pay by saving guards.
        for gauge in [own for own in dict.fromkeys(rough) if own and own not in chosen][: _SPARE_SUMS * (count < 4)]:
            if (other := self._covered(pieces, [*chosen, gauge]))[1] < total:
                (best, total), chosen = other, [*chosen, gauge]
        # And a finer one by sparing the policy.
        finer = {own: other for own, other in zip(rough, fine, strict=True) if own and other}
        if count < 4 and (swapped := list(dict.fromkeys(finer.get(own, own) for own in chosen))) != chosen:
            best, total = min((best, total), self._covered(pieces, swapped), key=lambda pair: pair[1])
        if best and count > 2 and (other := self._around_core(pieces, best, every))[1] < total:
            best = other[0]
        return best

    def _around_core(self, pieces: list[Piece], plan: Plan, every: list[Gauge]) -> tuple[Plan | None, float]:
        """Take a free core out of a plan's guards."""
        luts = self._luts(every) * [own not in plan.gauges for own in every]
        ends, samples = self._boxes(pieces, every).ends, self._costs(every).samples
        core = free_core(ends, samples, self._weights, LUT_PRICE * luts, self.deadline).reshape(2, -1)
        gauges = list(dict.fromkeys([*plan.gauges, *compress(every, np.isfinite(core).any(axis=0))]))
        ends = np.full((len(plan.boxes.ends), 2, len(gauges)), np.inf)
        ends[:, :, : len(plan.gauges)] = plan.boxes.ends.reshape(len(ends), 2, -1)
        guards, costs = Boxes(ends.reshape(len(ends), -1), plan.boxes.demands), self._costs(gauges)
        boxes = hollowed(guards, core[:, list(map(every.index, gauges))].ravel(), self._boxes(pieces, gauges), costs)
        return self._planned(gauges, boxes, costs)

    def _parted(self, pieces: list[Piece], every: list[Gauge]) -> tuple[list[Piece], list[Gauge]] | None:
        """Return pieces, and some of the gauges, on which those that clash lie apart."""
        prices = np.sqrt(1 + self._luts(every))
        for _ in range(_REFINEMENTS):
            chosen, boxes = list(self._singles), self._boxes(pieces, self._singles)
            costs, wide = self._costs(chosen), self._boxes(pieces, every).join(self._fixed(every))
            pairs = np.argwhere(np.triu(costs.hits(boxes, boxes.join(costs.fixed))))
            low, high = -wide.ends[:, : len(every)], wide.ends[:, len(every) :]
            while len(pairs) and len(chosen) < len(self._singles) + _MOST_SUMS:
                self.deadline.check()
                first, second = pairs[:: len(pairs) // 5000 + 1].T
                counts = ((low[first] > high[second]) | (low[second] > high[first])).sum(axis=0)
                if not counts[best := np.argmax(counts / prices)]:
                    break
                chosen.append(every[best])
                pairs = pairs[low[pairs, best].max(axis=1) <= high[pairs, best].min(axis=1)]
            if not len(pairs):
                return pieces, chosen
            stuck = np.isin(np.arange(len(pieces)), pairs)
            if len(pieces) + 3 * stuck.sum() > _MOST_PIECES:
                break
            finer = self._maker.halved([pieces[i] for i in np.flatnonzero(stuck)], 4 * stuck.sum(), self._widths)
            pieces = [pieces[i] for i in np.flatnonzero(~stuck)] + finer
        return None

    def _covered(self, pieces: list[Piece], gauges: list[Gauge]) -> tuple[Plan | None, float]:
        costs = self._costs(gauges)
        return self._planned(gauges, cover(self._boxes(pieces, gauges), costs, self.deadline), costs)

    def _planned(self, gauges: list[Gauge], boxes: Boxes | None, costs: Costs) -> tuple[Plan | None, float]:
        return (None, np.inf) if boxes is None else (Plan(gauges, boxes, self._demands), costs.total(boxes))

    def _boxes(self, pieces: list[Piece], gauges: list[Gauge]) -> Boxes:
        for piece in pieces:
            if not hasattr(piece, "keys"):
                self.deadline.check()
                points, shape = [self._maker.points(piece.shape)], piece.shape
                # The set goes on past an open end of the window.
                for row in np.flatnonzero(~self.frame.real(shape) & (not piece.first)):
                    points.append(shape.corners[shape.on[:, row]] + _FAR * shape.rows[row])
                piece.keys = self.gauges.keys(np.vstack(points), piece.first)
        parts = []
        for first in range(0, len(pieces), _CHUNK):
            keys = [piece.keys for piece in pieces[first : first + _CHUNK]]
            low, high = ranges(gauges, *map(np.vstack, zip(*keys, strict=True)))
            parts.append(
                np.maximum.reduceat(np.hstack([-low, high]), np.cumsum([0, *(len(own) for own, _ in keys[:-1])]))
            )
        ends = np.vstack(parts)
        return Boxes(ends, np.array([self._aims.index(own.aim) * (self._levels + 1) + own.level for own in pieces]))

    def _fixed(self, gauges: list[Gauge]) -> Boxes:
        """Only their bounds on sensors count, so they are taken to act in more states than they do."""
        ends = np.full((len(self.fixed), 2, len(gauges)), np.inf)
        for box, guard in zip(ends, self.fixed, strict=True):
            for column, ((place, shift, _),) in enumerate(self._singles):
                word = self.gauges.words[place]
                for bound in (own for own in guard.when if own.source == word.column and word.action is None):
                    counts = np.floor(word.keys(np.array([bound.low, bound.high])) / 2**shift)
                    box[:, column] = np.minimum(box[:, column], counts * (-1, 1))
        return Boxes(ends.reshape(len(ends), 2 * len(gauges)), len(self._demands) + np.arange(len(ends)))

    def _costs(self, gauges: list[Gauge]) -> Costs:
        values = np.mean(ranges(gauges, self._keys, self._keys), axis=0)
        aims = np.arange(len(self._clashes)) // (self._levels + 1)
        samples = np.asfortranarray(np.hstack([-values, values]))
        return Costs(aims, self._clashes, samples, self._waste, self._fixed(gauges), self._luts(gauges))

    def _luts(self, gauges: list[Gauge]) -> np.ndarray:
        """An adder takes a LUT for each bit of all terms but the widest, and a register one for each bit."""
        words, found = self.gauges.words, []
        for gauge in gauges:
            bits = sorted(words[place].grid.bits - shift for place, shift, _ in gauge)
            found.append(
                sum(bits[:-1]) + 2 * (len(bits) - 1) + 20 * any(words[own[0]].action is not None for own in gauge)
            )
        return np.array(found, dtype=float)

    def _hindered(self, wanted: np.ndarray, driven: np.ndarray) -> np.ndarray:
        """Return what each demand takes from a policy's safe actions. It counts for more, the less had to be taken."""
        ends = np.array([self.levers.allowed(*own) for own in self._demands]).reshape(-1, 1, len(self.levers.used), 2)
        sizes = np.ptp(self.levers.reach, axis=1).clip(min=1e-30)
        needed = (np.abs(driven - wanted) / sizes).sum(axis=1)
        taken = (np.abs(driven.clip(ends[..., 0], ends[..., 1]) - driven) / sizes).sum(axis=2)
        weight = _POLICY / max(needed.sum() / max(len(needed), 1), _LEAST_NEED)
        return weight * (taken + _ACTING * ((taken > 0) & (needed == 0)))

    def _wasted(self, points: np.ndarray) -> np.ndarray:
        """Return what each demand withholds from any policy without need."""
        every = np.arange(len(self.rows.aims))
        if not (self._aims and len(points)):
            return np.zeros((len(self._demands), len(points)))
        needs, found = self.rows.needs(points, every, 1, np.zeros(len(every))), []
        for aim in self._aims:
            need = needs[:, sorted({own.row for own in self._pieces if own.aim == aim})].max(axis=1).clip(0, 1)
            levels = np.linspace(0, 1, self._levels + 1)[:, None]
            found.append((levels - need).clip(min=0) + _ACTING * (need == 0))
        return np.vstack(found)

    def _clashing(self) -> np.ndarray:
        allowed = [self.levers.allowed(*demand) for demand in self._demands]
        allowed += [self.levers.allowed_by(guard) for guard in self.fixed]
        low, high = np.array(allowed).reshape(len(allowed), len(self.levers.used), 2).transpose(2, 0, 1)
        over = (low[:, None] - high > 1e-9 * np.ptp(self.levers.reach, axis=1)).any(axis=2)
        return over | over.T
