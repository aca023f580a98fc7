"""Searching for cells that a loop never leaves: all that it can reach from the start, on ever finer grids."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hw_export.circuit.memory import Earlier
from hw_export.plant.cells import BATCH, MAX_AXES, MAX_CELLS, Cells, cell_boxes, cell_ranges, start_boxes, travel
from hw_export.plant.closed_loop import ClosedLoop, can_follow
from hw_export.plant.loop import Loop
from hw_export.plant.model import Box
from hw_export.rules.cover import sensors_of

# A plant that moves less than a cell in a step seems to move a whole one, unless several steps are taken at once.
_STEPS = (1, 6, 36, 216)
_MAX_EDGES, _SMALL_BOX, _LARGEST_BOX = 1 << 14, 128, 1 << 22


def cell_searches(loop: Loop, spans: np.ndarray) -> list[Iterator[Cells | None]]:
    """Return searches that differ in their steps and in the registers that they follow. Each yields once for a grid.

    :param spans: About where each state and register is to be expected, as ``[2, columns]``.
    """
    guarded = {number for guard in loop.core.guards for number in guard.sources}
    guarded = {sensor for number in guarded for sensor in sensors_of(loop.core, number)}
    reads = set[int](), guarded, loop.core.read_positions
    choices = dict.fromkeys(tuple(number for number in sorted(own) if can_follow(loop, number)) for own in reads)
    fitting = [own for own in choices if len(loop.plant.states) + len(own) <= MAX_AXES]
    count = len(loop.plant.states)
    with np.errstate(all="ignore"):
        moves = loop.plant.moves(*spans[:, None, :count], *loop.plant.actions.T[:, None])
        shares = np.abs(moves).max(axis=(0, 1)) / np.ptp(spans, axis=0)[:count]
    useful = [own for own in _STEPS if own == 1 or own * shares[shares > 0].min(initial=1.0) < 2]
    return [_refine(loop, spans, followed, steps) for followed in fitting for steps in useful]


def _refine(loop: Loop, spans: np.ndarray, followed: tuple[int, ...], steps: int) -> Iterator[Cells | None]:
    plant, axes = loop.plant, len(loop.plant.states) + len(followed)
    free = loop.core.read_positions - {*np.flatnonzero(plant.sensed).tolist(), *followed, *loop.ties}
    curved = sum(own >= len(plant.states) + len(plant.actions) for own in plant.stepping.curved)
    options = 6 if free else 2, min(4 ** max(curved - 1, 0), 16)
    closed = ClosedLoop(loop, followed, *options)
    for level in itertools.count():
        count = round(8 * 4 ** (level / max(axes, 2)))
        edges = tuple(_state_edges(loop, state, spans[:, state], count) for state in range(len(plant.states)))
        for number in followed:
            span = spans[:, len(plant.states) + number - len(plant.sensed)]
            own = _edges(span, np.array([-np.inf, np.inf]), count)
            edges += (own if isinstance(loop.rules[number], Earlier) else np.unique(np.floor(own) + 0.5),)
        if count > _MAX_EDGES or math.prod(len(own) - 1 for own in edges) > MAX_CELLS:
            return
        inside = _reached(closed, edges, steps)
        yield None if inside is None else Cells(edges, inside, steps, followed, *options)


def _state_edges(loop: Loop, state: int, span: np.ndarray, count: int) -> np.ndarray:
    keep = loop.plant.keep[state]
    if state in loop.plant.pending and loop.circuit.actions[loop.plant.pending[state][0]].discrete:
        return np.add.outer(np.arange(keep[1] + 1), [-1e-9, 1e-9]).ravel().clip(*keep)
    return _edges(span, keep, count)


def _edges(span: np.ndarray, keep: np.ndarray, count: int) -> np.ndarray:
    """Space edges about evenly over the span, and ever wider beyond it, to the limits or to infinity."""
    centre, width = span.clip(*keep).mean(), np.ptp(keep)
    reach = max(0.75 * np.ptp(span), width / 8 if width < np.inf else 0.0) or max(abs(centre), 1.0) * 1e-3
    first, last = np.arctan((keep - centre) / reach)
    inner = centre + reach * np.tan(np.linspace(first, last, count + 1)[1:-1])
    return np.r_[keep[0], inner.clip(*keep), keep[1]]


def _reached(closed: ClosedLoop, edges: tuple[np.ndarray, ...], steps: int) -> np.ndarray | None:
    """Return the cells that can be reached, or None as soon as a limit may be broken."""
    inside, waiting = np.zeros([len(own) - 1 for own in edges], dtype=bool), np.zeros(0, dtype=np.int64)

    def visit(box: Box, first: bool) -> np.ndarray | None:
        if (ended := travel(closed, box, first, steps)) is None or (ranges := cell_ranges(ended, edges)) is None:
            return None
        if (ranges[1] - ranges[0]).prod(axis=0).max() > _LARGEST_BOX:
            return None
        return np.append(waiting, _mark(inside, *ranges))

    for box in start_boxes(closed.loop.plant.start, edges):
        if (more := visit(closed.begin(*box), True)) is None:
            return None
        waiting = more
    # The newest cells come first, since they lie farthest out, where a grid that is too coarse fails.
    while len(waiting):
        (box,), waiting = cell_boxes(waiting[-BATCH:], edges), waiting[:-BATCH]
        if (more := visit(box, False)) is None:
            return None
        waiting = more
    return inside


def _mark(inside: np.ndarray, first: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Mark the cells of some ranges, given as ``[axes, batch]``, and return the numbers of those that are new."""
    small = (past - first).prod(axis=0) <= _SMALL_BOX
    owners, numbers = np.flatnonzero(small), np.zeros(small.sum(), dtype=np.int64)
    for size, low, high in zip(inside.shape, first, past, strict=True):
        counts = (high - low)[owners]
        owners, within = owners.repeat(counts), np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
        numbers = numbers.repeat(counts) * size + low[owners] + within
    found = [np.unique(numbers[~inside.ravel()[numbers]])]
    inside.ravel()[found[0]] = True
    for low, high in zip(first.T[~small].tolist(), past.T[~small].tolist(), strict=True):
        if not (block := inside[tuple(map(slice, low, high))]).all():
            found.append(np.ravel_multi_index(tuple((np.argwhere(~block) + low).T), inside.shape))
            block[...] = True
    return np.concatenate(found)
