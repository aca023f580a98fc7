"""Whole numbers that stand for values, and the one way from a value to its word."""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

FLOAT32_MAX = float(np.finfo(np.float32).max)
_LARGEST = np.float32(FLOAT32_MAX)


def finite(values: np.ndarray) -> np.ndarray:
    """Return observations as a circuit reads them: float32, with infinities saturated and NaN as the lowest value."""
    if getattr(values, "dtype", None) != np.float32:
        with np.errstate(over="ignore"):
            values = np.asarray(values, dtype=np.float32)
    return np.where(values > -_LARGEST, np.minimum(values, _LARGEST), -_LARGEST)


def nearest_words(grid: Any, values: np.ndarray) -> np.ndarray:
    """Round to the words of anything with a ``scale``, an ``offset``, a ``lowest`` and a ``highest`` word."""
    with np.errstate(over="ignore"):
        steps = np.rint((finite(values).astype(np.float64) - grid.offset) / grid.scale)
    return np.minimum(np.maximum(steps, grid.lowest), grid.highest).astype(np.int64)


class Grid(Struct, frozen=True):
    """Words of so many bits, each of which stands for ``word * scale + offset``, as those of a port do."""

    bits: Annotated[int, Meta(ge=1, le=32)]
    signed: bool
    scale: float
    offset: float = 0.0

    @classmethod
    def covering(cls, low: float, high: float, bits: int) -> "Grid":
        """Return one whose step is a power of two and whose middle is round, so that codes are slices of its words."""
        length = 2.0 ** math.ceil(math.log2(max(high - low, max(-low, high) * 2.0 ** (bits - 22), 2.0**-100)))
        while True:
            middle = round((low + high) * 4 / length) * length / 8
            if middle - length / 2 <= low and high <= middle + length / 2:
                return cls(bits, True, length / 2**bits, middle)
            length *= 2

    @property
    def lowest(self) -> int:
        return -(1 << (self.bits - 1)) if self.signed else 0

    @property
    def highest(self) -> int:
        return self.lowest + (1 << self.bits) - 1

    def value(self, words: Any) -> np.ndarray:
        return np.asarray(words, dtype=np.float64) * self.scale + self.offset

    def quantize(self, values: Any) -> np.ndarray:
        return nearest_words(self, values)

    def nearest(self, values: Any) -> np.ndarray:
        """Return the values of the nearest words."""
        return self.value(self.quantize(values))

    def places(self, values: Any) -> np.ndarray:
        """Return how many steps the nearest words lie above the lowest value."""
        return self.quantize(values) - self.lowest if self.scale > 0 else self.highest - self.quantize(values)

    def at(self, places: Any) -> np.ndarray:
        """Return the values of the words at those places."""
        return self.value(self.lowest + places if self.scale > 0 else self.highest - places)
