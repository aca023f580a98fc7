"""A large box on the gauges that no piece reaches. With many states, guards that grow one by one would leave none."""

import numpy as np

from hw_export.plant.guards.cover import MOST_GUARDS, Boxes, Costs
from hw_export.rules.sat.solver import Deadline

_FEW = 300


def free_core(
    pieces: np.ndarray, samples: np.ndarray, weights: np.ndarray, prices: np.ndarray, deadline: Deadline
) -> np.ndarray:
    """Return its ends. Pieces and samples are given by their ends too, as ``Boxes`` has them.

    :param prices: What it costs to bound each gauge for the first time, in the samples' weights.
    """
    core, prices = np.full(pieces.shape[1], np.inf), np.tile(prices, 2)
    clear = -np.roll(pieces, len(core) // 2, axis=1) - 1  # the end on each side that just leaves a piece out
    order = np.argsort(samples, axis=0, kind="stable").T
    heights = np.take_along_axis(samples.T, order, axis=1)
    while len(clear):
        deadline.check()
        kept = np.c_[np.zeros(len(core)), np.cumsum(weights[order], axis=1)]
        some = clear[:: len(clear) // _FEW + 1]
        places = np.array([own.searchsorted(ends, "right") for own, ends in zip(heights, some.T, strict=True)])
        losses = (kept[:, -1] + prices)[:, None] - np.take_along_axis(kept, places, axis=1)
        # The piece that costs most to leave out goes first, since its cut takes many others with it.
        side = losses[:, piece := losses.min(axis=0).argmax()].argmin()
        core[side], prices[[side, side - len(core) // 2]] = some[piece, side], 0
        clear, weights = clear[clear[:, side] < core[side]], weights * (samples[:, side] <= core[side])
    return core


def hollowed(guards: Boxes, core: np.ndarray, pieces: Boxes, costs: Costs) -> Boxes | None:
    """Return those parts of the guards, each beyond one side of the core, that are needed to hold the pieces."""
    sides = np.flatnonzero(np.isfinite(core))
    parts = guards.take(np.arange(len(guards.demands)).repeat(len(sides)))
    facing = np.arange(len(parts.demands)), np.tile(sides - len(core) // 2, len(guards.demands))
    parts.ends[facing] = np.minimum(parts.ends[facing], np.tile(-core[sides] - 1, len(guards.demands)))
    held = (parts.demands[:, None] >= pieces.demands) & (costs.aims[parts.demands, None] == costs.aims[pieces.demands])
    for side in range(len(core)):
        held &= parts.ends[:, side, None] >= pieces.ends[:, side]
    taken: list[int] = []
    while held.size and len(taken) < MOST_GUARDS:
        taken.append(int(held.sum(axis=1).argmax()))
        held = held[:, ~held[taken[-1]]]
    return None if held.size else parts.take(np.array(taken))
