"""Verifying that a circuit's own actions bring a plant back into a set of cells, within its limits all the way."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hw_export.plant.closed_loop import ClosedLoop, can_follow
from hw_export.plant.loop import Loop
from hw_export.plant.model import Box
from hw_export.plant.verifier import Gap

MAX_AXES, MAX_CELLS, MAX_STEPS, MAX_HALVINGS, MAX_PARTS = 6, 1 << 27, 256, 8, 256
BATCH = 1 << 13


class Cells(NamedTuple):
    """The closed cells of a grid that are ``inside``, to which the loop returns every so many ``steps``.

    :param edges: Rising, for each column of a ``ClosedLoop``, which the last three fields describe.
    """

    edges: tuple[np.ndarray, ...]
    inside: np.ndarray
    steps: int
    followed: tuple[int, ...]
    halvings: int
    parts: int


def verify_cells(loop: Loop, cells: Cells) -> Gap | None:
    """Return None if the loop keeps the limits on its way from the start, and from each cell, into the cells."""
    plant, (edges, inside, steps, followed, halvings, parts) = loop.plant, cells
    sound = inside.shape == tuple(len(own) - 1 for own in edges) and all((own[1:] >= own[:-1]).all() for own in edges)
    sound &= len(edges) == len(plant.states) + len(followed) <= MAX_AXES and 0 < inside.size <= MAX_CELLS
    sound &= 0 < steps <= MAX_STEPS and 0 <= halvings <= MAX_HALVINGS and 0 < parts <= MAX_PARTS
    if not (sound and len(set(followed)) == len(followed) and all(can_follow(loop, own) for own in followed)):
        return Gap("The set is no grid on this plant's states and this circuit's registers.")
    if any(own[0] < low or own[-1] > high for own, (low, high) in zip(edges, plant.keep, strict=False)):
        return Gap("The set reaches beyond the limits.")

    # How many cells before each corner of the grid are inside.
    counts = np.pad(inside, (1, 0)).astype(np.int32)
    for axis in range(counts.ndim):
        np.cumsum(counts, axis=axis, out=counts)
    closed = ClosedLoop(loop, followed, halvings, parts)
    starts = ((closed.begin(*box), True) for box in start_boxes(plant.start, edges))
    others = ((box, False) for box in cell_boxes(np.flatnonzero(inside), edges))
    for box, first in itertools.chain(starts, others):
        if (ended := travel(closed, box, first, steps)) is None or (ranges := cell_ranges(ended, edges)) is None:
            return Gap(f"A step from the {'start' if first else 'set'} may leave the limits or the grid.")
        found = 0
        for corner in itertools.product((0, 1), repeat=counts.ndim):
            found += (-1) ** corner.count(0) * counts[tuple(ranges[corner, range(counts.ndim)])].astype(np.int64)
        if (found != (ranges[1] - ranges[0]).prod(axis=0)).any():
            return Gap(f"A step from the {'start' if first else 'set'} may leave the set.")
    return None


def travel(closed: ClosedLoop, box: Box, first: bool, steps: int) -> Box | None:
    """Return where boxes are after some steps, or None if any may have broken a limit."""
    if first and not closed.kept(*box).all():
        return None
    for step in range(steps):
        closed.loop.check_time()
        if not closed.kept(*(box := closed.step(*box, first and not step))).all():
            return None
    return box


def cell_ranges(box: Box, edges: tuple[np.ndarray, ...]) -> np.ndarray | None:
    """Return the first cell that each box needs and one past its last, as ``[2, axes, batch]``, or None if too far."""
    ranges = []
    for own, low, high in zip(edges, box[0].T, box[1].T, strict=True):
        if not ((own[0] <= low) & (high <= own[-1])).all():
            return None
        first = np.minimum(own.searchsorted(low, "right"), len(own) - 1) - 1
        ranges.append((first, np.maximum(own.searchsorted(high, "left"), first + 1)))
    return np.array(ranges).transpose(1, 0, 2)


def cell_boxes(numbers: np.ndarray, edges: tuple[np.ndarray, ...]) -> Iterator[Box]:
    for first in range(0, len(numbers), BATCH):
        places = np.unravel_index(numbers[first : first + BATCH], [len(own) - 1 for own in edges])
        low, high = (np.array([own[at + side] for own, at in zip(edges, places, strict=True)]).T for side in (0, 1))
        yield low, high


def start_boxes(start: np.ndarray, edges: tuple[np.ndarray, ...]) -> Iterator[Box]:
    """Cut the start along the grid."""
    cut = tuple(
        np.r_[low, own[(low < own) & (own < high)], high] for own, (low, high) in zip(edges, start, strict=False)
    )
    return cell_boxes(np.arange(math.prod(len(own) - 1 for own in cut)), cut)
