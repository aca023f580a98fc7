"""Matrix products in 16-bit integers, of which a CPU multiplies twice as many at a time as of float32.

The right side of a product is in *panels*, ``uint32 [columns / LANES, rows / 2, LANES]``: a word holds one column of
two rows, and a panel fits the first-level cache.
"""

import math
from functools import cached_property

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import LANES, add_pair_products, broadcast, load, store, to_floats, totals

TILE_ROWS = 4
_LIMIT = 32_000


@kernel
def _largest_norm(values: np.ndarray) -> float:
    """Of any row or column. It is not finite if a square is not."""
    rows, columns = values.shape
    whole = columns // LANES * LANES
    squares = np.zeros(columns + rows, np.float32)
    for row in range(rows):
        total = broadcast(np.float32(0))
        for i in range(0, whole, LANES):
            part = load(values, row * columns + i)
            total = total + part * part
            store(squares, i, load(squares, i) + part * part)
        length = totals(total, total, total, total)[0]
        for i in range(whole, columns):
            square = values[row, i] * values[row, i]
            length += square
            squares[i] += square
        squares[columns + row] = length
    return math.sqrt(squares.max())


@kernel
def _quantize(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return whole panels of integers, and the value of 1.

    No row or column is longer than ``_LIMIT``, so by Cauchy-Schwarz no sum of products overflows 32 bits.
    """
    step = max(_largest_norm(values), 1e-18) / _LIMIT  # below that, squares vanish in float32
    integers = np.empty((len(values), -(-values.shape[1] // LANES) * LANES), np.int16)
    gain, shift = np.float32(1 / step), np.float32(3 << 22)
    for row in range(len(values)):
        source, destination = values[row], integers[row]
        for i in range(len(source)):
            # Adding `shift` leaves the nearest integer in the low bits.
            destination[i] = np.int16(np.float32(source[i] * gain + shift).view(np.int32))
        destination[len(source) :] = 0
    return integers, step


@kernel
def _panels(integers: np.ndarray) -> np.ndarray:
    halves = integers.view(np.uint16)
    packed = np.empty((halves.shape[1] // LANES, len(halves) // 2, LANES), np.uint32)
    words = np.empty(halves.shape[1], np.uint32)
    for pair in range(len(halves) // 2):
        low, high = halves[2 * pair], halves[2 * pair + 1]
        for i in range(len(words)):
            words[i] = np.uint32(low[i]) | np.uint32(high[i]) << np.uint32(16)
        for panel in range(len(packed)):
            store(packed, (panel * packed.shape[1] + pair) * LANES, load(words, panel * LANES))
    return packed


@kernel
def _transposed_panels(integers: np.ndarray, columns: int) -> np.ndarray:
    """The panels of ``integers[:, :columns].T``."""
    words = integers.view(np.uint32)
    packed = np.empty((len(words) // LANES, (columns + 1) // 2, LANES), np.uint32)
    for panel in range(len(packed)):
        for pair in range(packed.shape[1]):
            for i in range(LANES):
                packed[panel, pair, i] = words[np.uint64(panel * LANES + i), pair]
    return packed


@kernel
def _product(
    left: np.ndarray, rows: int, row_stride: int, pair_stride: int, right: np.ndarray, scale: float
) -> np.ndarray:
    """``left`` is flat words, seen as float32. The strides hold within each run of LANES rows."""
    pairs, columns = right.shape[1], len(right) * LANES
    run = LANES * (row_stride if pair_stride == 1 else pairs)
    sums = np.empty((rows, columns), np.float32)
    zero, factor = broadcast(np.float32(0)), broadcast(np.float32(scale))
    for first in range(0, rows, LANES):
        for panel in range(len(right)):
            for row in range(first, min(first + LANES, rows), TILE_ROWS):
                # The sums stay in registers, which numba gives to names and not to arrays.
                a = b = c = d = zero
                start = first // LANES * run + (row - first) * row_stride
                for pair in range(pairs):
                    words, at = load(right, (panel * pairs + pair) * LANES), start + pair * pair_stride
                    a = add_pair_products(a, broadcast(left[np.uint64(at)]), words)
                    b = add_pair_products(b, broadcast(left[np.uint64(at + row_stride)]), words)
                    c = add_pair_products(c, broadcast(left[np.uint64(at + 2 * row_stride)]), words)
                    d = add_pair_products(d, broadcast(left[np.uint64(at + 3 * row_stride)]), words)
                for i, total in enumerate((a, b, c, d)):
                    store(sums, (row + i) * columns + panel * LANES, to_floats(total) * factor)
    return sums


class Matrix:
    """A rounded copy of a float32 matrix. Products are contiguous float32, and all NaN if an entry was not finite.

    The rows must be a multiple of ``LANES``, or on the left of ``times`` and ``times_transposed`` of ``TILE_ROWS``.
    """

    def __init__(self, values: np.ndarray) -> None:
        self._integers, self._step = _quantize(np.ascontiguousarray(values))
        self._columns = values.shape[1]

    @cached_property
    def _packed(self) -> np.ndarray:
        return _panels(self._integers)

    @cached_property
    def _packed_transposed(self) -> np.ndarray:
        return _transposed_panels(self._integers, self._columns)

    def _times(self, panels: np.ndarray, step: float) -> np.ndarray:
        words = self._integers.view(np.float32)
        return _product(words.ravel(), len(words), words.shape[1], 1, panels, self._step * step)

    def times(self, right: "Matrix") -> np.ndarray:
        return np.ascontiguousarray(self._times(right._packed, right._step)[:, : right._columns])

    def times_transposed(self, right: "Matrix") -> np.ndarray:
        """``self @ right.T``."""
        return self._times(right._packed_transposed, right._step)

    def transposed_times(self, right: "Matrix") -> np.ndarray:
        """``self.T @ right``."""
        words = self._packed.view(np.float32)
        sums = _product(words.ravel(), len(words) * LANES, 1, LANES, right._packed, self._step * right._step)
        return np.ascontiguousarray(sums[: self._columns, : right._columns])
