"""The parts of a safe set in which some action would leave it, as small convex pieces that each need one level."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.law import Law
from hw_export.plant.guards.levers import Aim, Levers
from hw_export.plant.guards.region import Rows
from hw_export.plant.guards.shape import Shape
from hw_export.rules.sat.solver import Deadline

_SAMPLES = 24
_OVERLAP = 0.01  # of an action's range, between the pieces of two rows


@dataclass
class Piece:
    """
    :param first: It is part of the start, where the last actions are not known yet.
    :param keys: The least and the most of the words' keys at its points, once they are worked out.
    """

    shape: Shape
    row: int
    aim: Aim
    level: int
    first: bool
    keys: tuple[np.ndarray, np.ndarray] = field(init=False)


class Pieces:
    """:param levels: The number of the last level."""

    def __init__(self, frame: Frame, levers: Levers, rows: Rows, levels: int, deadline: Deadline) -> None:
        self._frame, self._rows, self.levels, self._deadline = frame, rows, levels, deadline
        # Actions that share a row must each do their part of the law, which one level for all of them does not.
        self._levers, self._law = levers, rows.law if len(levers.used) > 1 else None
        self._rng, self._curved = np.random.default_rng(0), bool(frame.plant.stepping.curved)

    def of(self, shape: Shape, first: bool = False) -> Iterator[Piece]:
        """Yield for each row the band that needs each level."""
        for row, aim in enumerate(self._rows.aims):
            rest = None if all(own is None for own in aim) else self._needy(shape, row, 0)
            if rest and self._law:
                yield from self._lawful(Piece(rest, row, aim, 0, first), self._law)
                continue
            rest = rest and self._foremost(rest, row)
            for level in range(1, self.levels + 1):
                if rest is None:
                    break
                self._deadline.check()
                plane = self._plane(rest, row, level) if level < self.levels else None
                if (band := rest.cut(*plane) if plane else rest) is not None:
                    yield Piece(band, row, aim, level, first)
                rest = rest.cut(-plane[0], -plane[1]) if plane else None

    def halved(self, pieces: list[Piece], most: int, widths: np.ndarray) -> list[Piece]:
        """Return about ``most`` pieces, by halving the longest ones. The set's own ``widths`` give the measure."""
        order = count()

        def entry(piece: Piece) -> tuple[float, int, Piece]:
            return -float((np.ptp(piece.shape.corners, axis=0) / widths).max()), next(order), piece

        heap = sorted(map(entry, pieces))
        for _ in range(2 * most):
            if not 0 < len(heap) < most or heap[0][0] > -1e-3:
                break
            self._deadline.check()
            piece = heapq.heappop(heap)[2]
            low, high = piece.shape.corners.min(axis=0), piece.shape.corners.max(axis=0)
            row = np.eye(len(low))[np.argmax((high - low) / widths)]
            for sign in (1, -1):
                half = piece.shape.cut(sign * row, sign * row @ (low + high) / 2)
                if half is not None and (own := self._tightened(replace(piece, shape=half))):
                    heapq.heappush(heap, entry(own))
        return [piece for _, _, piece in heap]

    def points(self, shape: Shape) -> np.ndarray:
        curved = self._curved or self._frame.plant.sensing.curved
        return shape.points(_SAMPLES, self._rng) if curved else shape.corners

    def _lawful(self, piece: Piece, law: Law) -> Iterator[Piece]:
        """Yield for each action that helps a row the band in which each level keeps it within the law's play."""
        for place, target in enumerate(piece.aim):
            if target is None:
                continue
            aim = tuple(target if own == place else None for own in range(len(piece.aim)))
            end = int(target == self._levers.targets[place][0])
            sign, rest = 2 * end - 1, piece.shape
            for level in range(self.levels + 1):
                allowed = self._levers.allowed(aim, level / self.levels)[place, end]
                slope, limit = -sign * law.gains[place], law.play[place] + sign * (law.offsets[place] - allowed)
                if level and (band := rest.cut(slope, limit) if level < self.levels else rest):
                    yield replace(piece, shape=band, aim=aim, level=level)
                if (beyond := rest.cut(-slope, -limit)) is None:
                    break
                rest = beyond

    def _tightened(self, piece: Piece) -> Piece | None:
        """Planes fit a curved plant better on a smaller piece, which may then need a lower level."""
        if not self._curved or self._law:
            return piece
        for level in range(piece.level, 0, -1):
            if (self._excess(self.points(piece.shape), piece.row, level - 1) > 0).any():
                shape = self._needy(piece.shape, piece.row, 0, 1)
                return replace(piece, shape=shape, level=level) if shape else None
        return None

    def _needy(self, shape: Shape, row: int, level: int, rounds: int = 3) -> Shape | None:
        """Return a part that holds all the points for which this level is too low."""
        for _ in range(rounds if self._curved else 1):
            slope, limit = self._plane(shape, row, level)
            if (part := shape.cut(-slope, -limit)) is None:
                return None
            shape = part
        return shape

    def _foremost(self, shape: Shape, row: int) -> Shape | None:
        """Leave out where another row of the same aim needs more, since that row's pieces cover it."""
        rows = self._rows
        kin = np.array([other for other, aim in enumerate(rows.aims) if aim == rows.aims[row]])
        for _ in range(3 if self._curved else 1):
            points = self._fitted_at(shape)
            needs = rows.needs(points, kin, 1, rows.margins[kin] / rows.strides[kin] / 2)
            slopes, limits = _under(points, needs[:, kin == row] - needs + _OVERLAP)
            for _ in kin:
                beyond = (limits - shape.corners @ slopes).max(axis=0) / np.linalg.norm(slopes, axis=0).clip(min=1e-30)
                if beyond[other := beyond.argmax()] <= 1e-9:
                    break
                if (part := shape.cut(-slopes[:, other], -limits[other])) is None:
                    return None
                shape = part
        return shape

    def _fitted_at(self, shape: Shape) -> np.ndarray:
        return shape.points(4 * _SAMPLES, self._rng) if self._curved else shape.corners

    def _plane(self, shape: Shape, row: int, level: int) -> tuple[np.ndarray, float]:
        """Return a half-space in which this level is enough."""
        points = self._fitted_at(shape)
        slope, limit = _under(points, self._excess(points, row, level))
        return slope, float(limit)

    def _excess(self, points: np.ndarray, row: int, level: int) -> np.ndarray:
        """Half of the row's margin is left for the checker."""
        rows = self._rows
        return (
            rows.excess(points, np.array([row]), level / self.levels, 1)[:, 0]
            + rows.margins[row] / rows.strides[row] / 2
        )


def _under(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return slopes and limits such that each column of values is at most 0 where ``points @ slopes <= limits``."""
    slopes = np.linalg.lstsq(points - points.mean(axis=0), values - values.mean(axis=0), rcond=1e-10)[0]
    errors = values - points @ slopes
    return slopes, 0.1 * errors.mean(axis=0) - 1.1 * errors.max(axis=0)
