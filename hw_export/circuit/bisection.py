"""Where a test that never falls first holds, for many tests at once."""

from collections.abc import Callable

import numpy as np

Test = Callable[[np.ndarray], np.ndarray]


def least_integer(holds: Test, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the least int64 from ``low`` to ``high - 1`` at which each test holds, or else ``high``."""
    while (searching := low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # their sum could overflow
        reached = holds(middle)
        low, high = np.where(searching & ~reached, middle + 1, low), np.where(searching & reached, middle, high)
    return low


def least_float(holds: Test, count: int, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """Return the least finite float at which each of ``count`` tests holds: -inf if all do, and inf if none."""
    pattern = np.dtype(f"i{np.dtype(dtype).itemsize}")
    largest = np.full(count, np.finfo(dtype).max).view(pattern).astype(np.int64)

    def ranked(ranks: np.ndarray) -> np.ndarray:
        """Floats are ordered as sign-magnitude integers, and the one after the largest is infinity."""
        return np.copysign(np.abs(ranks).astype(pattern).view(dtype), ranks).astype(dtype)

    ranks = least_integer(lambda middle: holds(ranked(middle)), -largest, largest + 1)
    return ranked(ranks - (ranks == -largest))
