"""A straight line that steps where a code does, so that adders can make the code."""

from typing import NamedTuple

import numpy as np

from hw_export.ports.keys import Staircase

_MAX_SHIFT = 40  # so that every product fits an int64


class Line(NamedTuple):
    """``(gain * key + constant) >> shift``."""

    gain: int
    constant: int
    shift: int


def exact_line(stairs: Staircase) -> Line | None:
    """Return a line with a short gain that, clipped to the code's ends, equals the code at every key, if one does."""
    if len(stairs.limits) < 2:
        return None
    first = int(stairs.limits[0])
    keys, steps = stairs.limits - first, np.arange(len(stairs.limits))

    # A line fits if it takes each step within one key of the limit, so look for the period that strays least.
    low, high = (max(int(keys[-1]) + slack, 0.5) / steps[-1] for slack in (-1, 1))
    # Powers of two need no adder, and come first.
    periods = [2.0**power for power in range(-12, 33) if low <= 2.0**power <= high]
    for _ in range(48):
        middle = (low + high) / 2
        strays = keys - middle * steps
        low, high = (middle, high) if strays.argmax() > strays.argmin() else (low, middle)
    candidates = [(max(1, round(1 / period)), max(0, round(np.log2(period)))) for period in periods]
    candidates += [(int(2**shift / low) + up, shift) for shift in range(_MAX_SHIFT) for up in (0, 1)]
    for gain, shift in candidates:
        needed = (steps << shift) - gain * keys
        if np.ptp(needed) < gain:
            least = int(needed.max()) + ((stairs.lowest + 1) << shift) - gain * first
            most = least + gain - 1 - int(np.ptp(needed))
            # Of the constants that fit, the one that ends in the most zeros is the cheapest to add.
            zeros = next(count for count in range(64, -1, -1) if most >> count << count >= least)
            return Line(gain, most >> zeros << zeros, shift)
    return None
