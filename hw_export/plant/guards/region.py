"""Cutting away the states from which no guard could save the plant, until those that are left can be kept.

Each row of the set has to hold after a step. A row that the actions move has an aim, and at each state it needs some
level of that aim. A state goes if a row needs more than the last level, or if two rows need ranges that do not meet.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hw_export.plant.guards.frame import NUDGE, Frame
from hw_export.plant.guards.gauges import Gauges
from hw_export.plant.guards.law import MARGIN, Law, Lawmaker
from hw_export.plant.guards.levers import Aim, Levers
from hw_export.plant.guards.shape import Shape
from hw_export.rules.sat.solver import Deadline

_MOST_ROUNDS, _MOST_CORNERS, _CUTS_A_ROUND = 600, 12_000, 8
_SLIGHT = 0.15  # of the strongest action's effect on a row: a weaker action is left free

Excess = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Care:
    """How much of the largest set to give up for a simple one.

    :param stride: A row must hold after as many steps in a straight line as move it by this share of its width. That
        implies the single step, and bounds the number of rows however short the sample time is.
    :param margin: By which share of that move it must hold.
    :param gap: The share of an action's range that opposite rows leave between them.
    :param rows: Give up at so many.
    :param lawful: Keep only what one linear law can keep.
    :param strict: Leave a margin even at an end that the plant only just keeps by itself.
    :param boxed: Begin from a box that reaches at most this share of the way from the start to the limits. It has few
        rows where the limits are round, and a small one hides how the plant bends.
    """

    stride: float
    margin: float
    gap: float
    rows: int = 400
    lawful: bool = False
    strict: bool = False
    boxed: float | None = None


class Rows:
    """The rows of a shape that need a margin, each with its aim, its stride and that margin."""

    def __init__(self, frame: Frame, levers: Levers, shape: Shape, care: Care, law: Law | None) -> None:
        self._frame, self._levers, self.shape, corners = frame, levers, shape, shape.corners
        self._any = levers.tries((None,) * len(levers.used), 0)
        kept = (corners @ shape.rows.T + frame.rises(corners, self._any, shape.rows)).max(
            axis=0
        ) <= shape.limits + 1e-12
        self.numbers = np.flatnonzero(
            frame.real(shape) & ~frame.pending(shape) & ~(kept & (shape.faces >= 0) & (not care.strict))
        )
        self.rows, self.limits = shape.rows[self.numbers], shape.limits[self.numbers]

        self.law, self.care, count = law, care, frame.count
        slopes = frame.slopes(corners.mean(axis=0), levers.idle)[:, :count]
        moves = frame.moves(corners, law.tries(corners, levers) if law else self._any, usual=True).reshape(-1, count)
        speeds, bends = (np.ptp(moves @ own.T, axis=0) + 1e-100 for own in (self.rows, self.rows @ slopes))
        speeds = np.maximum(speeds, np.abs(moves @ self.rows.T).max(axis=0))
        self.widths = np.ptp(corners @ self.rows.T, axis=0)
        self.strides = (care.stride * np.minimum(self.widths / speeds, 2 * speeds / bends)).clip(1, 1e7)
        self.strides[self.strides < 2.5] = 1  # a stride of 2 would keep a fast mode alive in the rows for ever
        self.strides = law.strides(self.rows) if law else self.strides
        self.margins = care.margin * np.maximum(self.strides * speeds, 1e-4 * self.widths)
        if law:
            self.margins = np.minimum(self.margins, MARGIN * self.widths)
        self.directions = self.rows + self.rows @ slopes, self.rows + self.strides[:, None] * (self.rows @ slopes)
        self.aims = self._aims(corners, shape.on[:, self.numbers])

    def excess(self, points: np.ndarray, which: np.ndarray, level: float, strides: np.ndarray | float) -> np.ndarray:
        """Return by how much some rows can be passed, as ``[points, which]``, at one level of their own aims."""
        rows, rises = self.rows[which], np.zeros((len(points), len(which)))
        aims = [self.aims[own] if level else (None,) * len(self._levers.used) for own in which]
        for aim in set(aims):
            same = np.array([own == aim for own in aims])
            rises[:, same] = self._frame.rises(points, self._levers.tries(aim, level), rows[same])
        return points @ rows.T - self.limits[which] + strides * rises

    def least(self, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return the excess after a stride under the law, or else at the last level."""
        if self.law is None:
            return self.excess(points, which, 1, self.strides[which])
        rises = self._frame.rises(points, self.law.tries(points, self._levers), self.rows[which])
        return points @ self.rows[which].T - self.limits[which] + self.strides[which] * rises

    def needs(
        self, points: np.ndarray, which: np.ndarray, strides: np.ndarray | float, spare: np.ndarray
    ) -> np.ndarray:
        """Return the level that keeps each row with so much to spare. It may lie outside 0 to 1."""
        free, held = (self.excess(points, which, level, strides) for level in (0, 1))
        return (free + spare) / np.maximum(free - held, 1e-3 * self.margins[which] * strides / self.strides[which])

    def _aims(self, corners: np.ndarray, on: np.ndarray) -> list[Aim]:
        levers, best, effects = self._levers, [], np.zeros((len(self._levers.used), len(self.rows)))
        for place, (action, targets) in enumerate(zip(levers.used, levers.targets, strict=True)):
            tries = np.tile(levers.idle, (len(targets) + 2, 1))
            tries[:, action] = np.append(targets, levers.reach[place])
            moves = self._frame.moves(corners, tries, usual=True)[:, :, 0]
            rises = np.einsum("rta,ra->tr", np.tensordot(on.T / on.sum(axis=0)[:, None], moves, 1), self.rows)
            best.append(targets[rises[:-2].argmin(axis=0)].tolist())
            effects[place] = rises.max(axis=0) - rises[:-2].min(axis=0)
        strong = effects > np.maximum(
            _SLIGHT * (not self.law) * effects.max(axis=0, initial=0), 0.1 * self.margins / self.strides
        )
        return [
            tuple(own[row] if strong[i, row] else None for i, own in enumerate(best)) for row in range(len(self.rows))
        ]


def safe_rows(frame: Frame, levers: Levers, gauges: Gauges, care: Care, deadline: Deadline) -> Rows | None:
    """Return a set that guards can keep, as far as points show, or None if none is left or it grows too intricate."""
    rng = np.random.default_rng(0)
    shape, thorough, law = _within_limits(frame, care, rng), False, None
    if shape and care.boxed:
        shape = _inner_box(frame, shape, care.boxed)
    if shape and care.lawful:
        law, shape = Lawmaker(frame, levers, gauges, shape, care.gap, care.stride, care.rows).best(deadline)
    for _ in range(_MOST_ROUNDS):
        deadline.check()
        if shape is None or len(shape.rows) > care.rows or len(shape.corners) > _MOST_CORNERS:
            return None
        rows, before = Rows(frame, levers, shape, care, law), shape
        points = shape.points(min(30 * len(shape.rows), 2000), rng) if thorough else shape.corners
        cuts = 0
        for point, excess in _faults(rows, levers, gauges, shape, points, care):
            if shape is not None and cuts < _CUTS_A_ROUND and shape.holds(point[None])[0]:
                shape, cuts = _cut(shape, excess, point), cuts + 1
        if shape is before and not frame.closed.all():
            shape = _closed(frame, before)
        if shape is before and thorough:
            return rows
        thorough = shape is before
    return None


def _faults(
    rows: Rows, levers: Levers, gauges: Gauges, shape: Shape, points: np.ndarray, care: Care
) -> Iterator[tuple[np.ndarray, Excess]]:
    """Yield points that must go, the worst first, each with a function that is positive where points go with it."""
    if not len(every := np.arange(len(rows.rows))):
        return

    def lost(row: int, at: np.ndarray) -> np.ndarray:
        return rows.least(at, every[[row]])[:, 0] + 2 * rows.margins[row]

    excess = rows.least(points, every) + rows.margins
    if (worst := excess.max(axis=0) / rows.widths.clip(min=1e-9)).max() > 0 or rows.law:
        yield from (
            (points[excess[:, row].argmax()], partial(lost, row)) for row in np.argsort(-worst) if worst[row] > 0
        )
        return

    spare = rows.margins + gauges.blur(rows.directions[1], shape)
    needs, found = rows.needs(points, every, rows.strides, spare), []

    def torn(pair: np.ndarray, weights: np.ndarray, room: float, at: np.ndarray) -> np.ndarray:
        return rows.needs(at, pair, rows.strides[pair], spare[pair] + rows.margins[pair]) @ weights - room

    for place, targets in enumerate(levers.targets):
        room = 1 - max(care.gap, levers.coarseness[place])
        aims = np.array([np.nan if aim[place] is None else aim[place] for aim in rows.aims])
        sides = [(own, every[(aims == own) & (needs.max(axis=0) > 0)]) for own in targets.tolist()]
        for (low, lower), (high, upper) in ((a, b) for a in sides for b in sides if a[0] < b[0]):
            if len(lower) and len(upper):
                weights = np.array([1 - levers.share(place, low), levers.share(place, high)])
                pairs = np.column_stack([own[needs[:, own].argmax(axis=1)] for own in (lower, upper)])
                over = np.take_along_axis(needs, pairs, axis=1) @ weights - room
                found += [(over[i], i, partial(torn, pairs[i], weights, room)) for i in np.flatnonzero(over > 0)]
    yield from ((points[index], own) for _, index, own in sorted(found, key=lambda fault: -fault[0]))


def _cut(shape: Shape, excess: Excess, point: np.ndarray) -> Shape | None:
    """Cut where the tangent of ``excess`` at a point is positive."""
    count = len(point)
    # The differences stay within the window, outside which the equations may have no value.
    point = point.clip(2 * NUDGE - 1, 1 - 2 * NUDGE)
    values = excess(point + NUDGE * np.vstack([np.eye(count), -np.eye(count), np.zeros(count)]))
    slope = (values[:count] - values[count:-1]) / (2 * NUDGE)
    slope[np.abs(slope) < 1e-8 * np.abs(slope).max()] = 0
    return shape.cut(slope, slope @ point - values[-1])


def _within_limits(frame: Frame, care: Care, rng: np.random.Generator) -> Shape | None:
    """Return the window, cut to the limits on other values than states."""
    shape: Shape | None = frame.box
    if not len(frame.plant.limits):
        return shape
    start = frame.start.mean(axis=0)
    sizes = np.abs(frame.excess(start[None])[0]) + 1e-9 * np.ptp(frame.excess(frame.box.corners), axis=0)
    margins = sizes * (care.stride / 5 if frame.plant.limited.curved else 1e-6)
    while shape is not None and len(shape.rows) <= care.rows:
        excess = (frame.excess(points := shape.points(1000, rng)) + margins / 2) / sizes
        if not excess.max() > 0:
            return shape
        index, limit = np.unravel_index(excess.argmax(), excess.shape)

        def passed(at: np.ndarray, limit: np.intp = limit) -> np.ndarray:
            return frame.excess(at)[:, limit] + margins[limit]

        # The tangent is taken where the way from the start first meets the limit.
        way = start + np.linspace(0, 1, 200)[1:, None] * (points[index] - start)
        if (smaller := _cut(shape, passed, way[np.argmax(passed(way) > 0)])) is shape:
            return None
        shape = smaller
    return None


def _inner_box(frame: Frame, limits: Shape, share: float) -> Shape | None:
    around = np.array([limits.corners.min(axis=0), limits.corners.max(axis=0)])
    shares = np.where(np.isin(frame.active, list(frame.plant.pending)), 1.0, share)
    low, high = limits.grown(frame.start, frame.start + shares * (around - frame.start))
    shape: Shape | None = frame.box if limits.holds_box(frame.start) else None
    for row, limit in zip(np.vstack([-np.eye(len(low)), np.eye(len(low))]), np.append(-low, high), strict=True):
        shape = shape and shape.cut(row, limit + 1e-9)
    return shape


def _closed(frame: Frame, shape: Shape) -> Shape | None:
    """Past an open end of the window the rows are untested, so each closed end gets a row of its own."""
    for axis, end in zip(*np.nonzero(frame.closed), strict=True):
        row = np.eye(frame.count)[axis] * (2 * end - 1)
        heights = shape.corners @ row
        at_open_end = shape.on[heights > heights.max() - 1e-9][:, ~frame.real(shape)].any()
        if at_open_end and not (shape.rows == row).all(axis=1).any():
            return shape.cut(row, heights.max() - 1e-3 * np.ptp(heights))
    return shape
