"""Making a counterexample one that a user can believe: near a state of training, and free of rounding."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hw_export.circuit import FLOAT32_MAX
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.solver import Deadline, OutOfTime
from hw_export.rules.search import Search, answer_soon

_HALVINGS, _PULLS, _PULLED = 5, 40, 64
_FARTHEST = 16.0  # standard deviations


def nearest_violation(search: Search, deadline: Deadline) -> np.ndarray:
    """Move the search's violation towards its ``near`` state, for as long as that is cheap."""
    assert search.violation is not None
    state, inner = search.violation, _inner(search.device, search.region)
    with suppress(OutOfTime):
        state = _pulled(search, state, inner, deadline)
        # The solver narrows the box round the target. Its first box only leaves out the region's rounded edges.
        low, high = 0.0, np.abs((state - search.near) / search.device.spreads).max()
        for _ in range(_HALVINGS if high else 0):
            radius = min((low + high) / 2, _FARTHEST)
            found = _within(
                search,
                inner.within(*(search.near + sign * radius * search.device.spreads for sign in (-1, 1))),
                deadline,
            )
            if found is None:
                low = radius
            else:
                state, high = found, radius
        if (state != inner.clip(state)).any() and (found := _within(search, inner, deadline)) is not None:
            state = found
        state = _pulled(search, state, inner, deadline)
    # What the circuit reads is a float32, or the value of a word.
    plain = search.region.clip(np.where(inner.whole, state, search.device.readings(state[None])[0]))
    return plain if len(_violations(search, plain[None])) else state


def _inner(device: Device, region: Region) -> Region:
    """Shrink a region to values that are read as they are, on each bounded sensor that has any in it."""
    low, high, step = region.low, region.high, device.word_steps
    seen = device.readings(np.stack([low, high]))
    inside = np.nextafter(device.readings(np.stack([seen[0] + step, seen[1] - step])), seen[::-1])
    first, last = np.where([seen[0] >= low, seen[1] <= high], seen, device.readings(inside))
    bounded = ~region.whole & ((low > -FLOAT32_MAX) | (high < FLOAT32_MAX))
    fits = bounded & (low <= first) & (first <= last) & (last <= high)
    return replace(region, low=np.where(fits, first, low), high=np.where(fits, last, high))


def _within(search: Search, part: Region, deadline: Deadline) -> np.ndarray | None:
    for fault in () if part.empty else search.open_faults:
        if (state := answer_soon(search.look_for(fault, deadline, part))[1]) is not None:
            return state
    return None


def _pulled(search: Search, state: np.ndarray, inner: Region, deadline: Deadline) -> np.ndarray:
    """Move one sensor at a time, or all, a part of the way to the target."""
    target, shares = inner.clip(search.near), np.array([1, 0.5, 0.2])[:, None, None]
    for _ in range(_PULLS):
        deadline.check()
        gap = target - state
        farthest = np.argsort(-np.abs(gap / search.device.spreads))[: min(_PULLED, np.count_nonzero(gap))]
        moved = np.vstack([np.ones(len(gap)), np.arange(len(gap)) == farthest[:, None]])
        states = _violations(search, inner.clip(state + shares * moved * gap).reshape(-1, len(gap)))
        if not len(states) or (distances := search.distances(states)).min() > 0.99 * search.distances(state[None])[0]:
            break
        state = states[distances.argmin()]
    return state


def _violations(search: Search, states: np.ndarray) -> np.ndarray:
    states = states[search.region.contains(states)]
    return states[search.violates(search.device.outputs(states))]
