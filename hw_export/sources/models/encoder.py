"""A controller's thermometer and sums as the Circuit has them: on raw observations, with normalisation folded in."""

from collections.abc import Callable

import numpy as np
import torch as th

from hw_export.circuit import Code, Sum, Term
from hw_export.sources.models.saved_model import SavedModel

_LARGEST_RANK = 0x7F7FFFFF  # of the largest finite float32


def raw_thresholds(model: SavedModel) -> np.ndarray:
    """The threshold of each thermometer bit. Those on sums are whole numbers already."""
    controller = model.controller
    sensors, thresholds = controller.thermometer.sensors.numpy(), controller.thermometer.thresholds.numpy().copy()
    raw = sensors < len(controller.sensors)
    thresholds[raw] = _least_reaching(model, controller.normalizer, sensors[raw], thresholds[raw])
    return thresholds


def codes_and_sums(model: SavedModel) -> tuple[tuple[Code, ...], tuple[Sum, ...]]:
    """Only the codes that some term reads, without the low bits that all of their terms shift away."""
    sums = model.controller.sums
    if sums is None:
        return (), ()
    state = sums.integers()
    used = (state.weights != 0) & (state.shifts < state.bits[state.sensors])
    dropped = {int(i): int(state.shifts[used & (state.sensors == i)].min()) for i in np.unique(state.sensors[used])}
    levels = [np.arange(1, 1 << (state.bits[i] - low)) << low for i, low in dropped.items()]
    lengths = [len(own) for own in levels]
    sensors = np.repeat(np.array(list(dropped), np.int64), lengths)
    edges = np.split(_least_reaching(model, sums.codes, sensors, np.concatenate([[], *levels])), np.cumsum(lengths))
    places = {sensor: place for place, sensor in enumerate(dropped)}
    rows = np.stack([state.sensors, state.shifts, state.weights * used], axis=2).tolist()
    return tuple(map(Code, dropped, edges)), tuple(
        Sum(tuple(Term(places[i], shift - dropped[i], weight) for i, shift, weight in row if weight)) for row in rows
    )


def _least_reaching(
    model: SavedModel, read: Callable[[th.Tensor], th.Tensor], sensors: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Bisect for the least raw float32 at which the policy's own ``read`` of each sensor reaches its level.

    Every step from the raw value to the comparison is monotonic, roundings and clips included. Solving for the
    threshold instead would be off by a few last bits.

    :param sensors: In rising order.
    """
    rungs = np.arange(len(sensors)) - np.searchsorted(sensors, sensors)
    probe = np.zeros((rungs.max(initial=0) + 1, len(model.controller.sensors)), dtype=np.float32)
    low, high = np.full(len(sensors), -_LARGEST_RANK, np.int64), np.full(len(sensors), _LARGEST_RANK + 1, np.int64)
    while (searching := low < high).any():
        middle = (low + high) // 2
        probe[rungs, sensors] = _ranked_float(middle)
        reached = read(th.tensor(model.policy_input(probe))).numpy()[rungs, sensors] >= levels
        high = np.where(searching & reached, middle, high)
        low = np.where(searching & ~reached, middle + 1, low)
    # The rank after the largest is +inf, which no finite value reaches.
    return np.where(low == -_LARGEST_RANK, np.float32(-np.inf), _ranked_float(low))


def _ranked_float(ranks: np.ndarray) -> np.ndarray:
    """Floats are ordered as sign-magnitude integers."""
    return np.where(ranks < 0, (1 << 31) - ranks, ranks).astype(np.uint32).view(np.float32)
