"""A bounded polytope that knows its corners, so that cutting it needs no solver."""

import itertools
from dataclasses import dataclass
from typing import Optional

import numpy as np

_TIE, _ROUNDS = 1e-12, 40


@dataclass(frozen=True, eq=False)
class Shape:
    """The points with ``rows @ x <= limits``. Every row touches it.

    :param faces: For a row of the first box, twice its axis and 1 more for the upper end. It is -1 for a cut.
    :param on: bool ``[corners, rows]``. Each corner lies on as many rows as there are axes, so some may coincide.
    """

    rows: np.ndarray
    limits: np.ndarray
    faces: np.ndarray
    corners: np.ndarray
    on: np.ndarray

    @classmethod
    def box(cls, low: np.ndarray, high: np.ndarray) -> "Shape":
        count = len(low)
        upper = np.array(list(itertools.product((False, True), repeat=count)))
        rows, on = np.kron(np.eye(count), [[-1], [1]]), np.stack([~upper, upper], axis=2).reshape(len(upper), -1)
        return cls(rows, np.c_[-low, high].ravel(), np.arange(2 * count), np.where(upper, high, low), on)

    def cut(self, row: np.ndarray, limit: float) -> Optional["Shape"]:
        """Return the part with ``row @ x <= limit``, or None if there is none."""
        if not (size := float(np.linalg.norm(row))) > 0:
            return self if limit >= 0 else None
        row, limit = row / size, limit / size
        beyond = self.corners @ row - limit
        if not (lost := beyond > _TIE).any():
            return self
        if lost.all():
            return None
        outer, inner, on = np.flatnonzero(lost), np.flatnonzero(~lost), self.on.astype(np.float32)
        edges = np.nonzero(on[outer] @ on[inner].T >= len(row) - 1)
        outer, ends = outer[edges[0]], inner[edges[1]]
        share = (beyond[outer] / (beyond[outer] - beyond[ends])).clip(0, 1)[:, None]
        corners = np.vstack([self.corners[inner], self.corners[outer] * (1 - share) + self.corners[ends] * share])
        meets = np.vstack([self.on[inner], self.on[outer] & self.on[ends]])
        meets = np.column_stack([meets, np.arange(len(corners)) >= len(inner)])
        used = meets.any(axis=0)
        rows, limits, faces = np.vstack([self.rows, row]), np.append(self.limits, limit), np.append(self.faces, -1)
        return Shape(rows[used], limits[used], faces[used], corners, meets[:, used])

    def holds(self, points: np.ndarray) -> np.ndarray:
        inside = np.ones(len(points), dtype=bool)
        for row, limit in zip(self.rows, self.limits, strict=True):
            inside &= points @ row <= limit + 1e-9
        return inside

    def holds_box(self, box: np.ndarray) -> bool:
        """Whether a box of ``[2, axes]`` lies within, and a little clear of the cuts."""
        heights = np.maximum(self.rows * box[0], self.rows * box[1]).sum(axis=1)
        return bool((heights <= self.limits - 1e-3 * (self.faces < 0)).all())

    def grown(self, box: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """Move the ends of such a box by turns towards those of another, for as long as it lies within."""
        steps = (goal - box) / _ROUNDS
        for end in list(np.ndindex(box.shape)) * _ROUNDS:
            wider = box.copy()
            wider[end] += steps[end]
            box = wider if self.holds_box(wider) else box
        return box

    def points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the corners, and so many more points, most of them on the surface."""
        weights = np.exp(2 * rng.gumbel(size=(count, len(self.corners))))
        on_surface = count * 3 // 4
        weights[:on_surface] *= self.on.T[rng.integers(len(self.rows), size=on_surface)]
        return np.vstack([self.corners, weights @ self.corners / weights.sum(axis=1, keepdims=True)])

    def filled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return about so many points from all over it, evenly unless it is very thin."""
        around = drawn(np.c_[self.corners.min(axis=0), self.corners.max(axis=0)], 20 * count, rng)
        found = around[self.holds(around)][:count]
        return found if len(found) > count // 4 else np.vstack([found, self.points(count // 4, rng)[-count // 4 :]])


def drawn(ranges: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return so many points from all over the box of ``[axes, 2]``."""
    return rng.uniform(ranges[:, 0], ranges[:, 1], (count, len(ranges)))
