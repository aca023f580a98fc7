"""Each sensor's code: a saturating integer on a power-of-two grid in the sensor's own units."""

from collections.abc import Sequence

import numpy as np

BITS = 10
_TAIL, _MARGIN = 0.001, 1.25


class Codes:
    """The code of x is ``clip(floor(x / 2**exponent) - base, 0, 2**BITS - 1)``. It covers ``values`` but for rare ones.

    ``sensors`` are those that vary, and the other arrays have an entry for each of them.

    :param edges: For each sensor, further values that its code must cover.
    """

    def __init__(self, values: np.ndarray, edges: Sequence[Sequence[float]] = ()) -> None:
        values = values.astype(np.float64)
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], axis=0)
        rare = low == high  # such as a contact that is nearly always open
        low, high = np.where(rare, values.min(axis=0), low), np.where(rare, values.max(axis=0), high)
        varies = high - low > 1e-30
        self.sensors = np.flatnonzero(varies) if varies.any() else np.arange(1)
        margin = (_MARGIN - 1) / 2 * (high - low)
        low, high = low - margin, high + margin
        for sensor, own in enumerate(edges):
            ends = np.array([low[sensor], high[sensor], *own])
            spare = np.ptp(ends) / 2 ** (BITS - 3) * bool(own)  # so that words lie on both sides of an edge
            low[sensor], high[sensor] = ends.min() - spare, ends.max() + spare
        low, high = low[self.sensors], high[self.sensors]
        # A step that float32 cannot take would leave codes that never occur.
        span = np.maximum(high - low, np.maximum(np.abs(high), 1e-25) * 2.0 ** (BITS - 21))
        self.exponents = np.ceil(np.log2(span)).astype(np.int64) - BITS
        self.bases = np.round((low + high) / 2 / 2.0**self.exponents).astype(np.int64) - 2 ** (BITS - 1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, all sensors]`` to int16 ``[batch, sensors]``."""
        steps = np.floor(values[:, self.sensors] / 2.0**self.exponents) - self.bases
        return steps.clip(0, 2**BITS - 1).astype(np.int16)
