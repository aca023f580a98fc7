"""Matrix products that can skip the zeros of their left side: after a ReLU, that is half of the entries or more.

All matrices are C-contiguous float32, of any size. Results go into ``out``, which the caller keeps between steps.
"""

import ctypes
import math

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import (
    broadcast_strip,
    count_bits,
    load_strip,
    lowest_bit,
    maximum,
    nonzero,
    prefetch_strip,
    store,
    transpose_tile,
)
from sb3_dwc.kernels.vectors import LANES, ROW, STRIP, WIDE

_NO_BIAS = np.empty(0, np.float32)
# AVX-512 has the registers for four rows at once. That beats skipping zeros if more than this share is not zero.
_DENSE = 0.6

Place = tuple[np.ndarray, int]  # a matrix, and the flat index of a corner in it


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    padded = np.zeros(math.prod(shape) + LANES, np.float32)
    return np.ndarray(shape, np.float32, padded, -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) % 64)


@kernel
def _transpose(source: np.ndarray, top: int, left: int, rows: int, columns: int, out: np.ndarray) -> None:
    """Copy a block of ``source``, transposed, to the top left of ``out``."""
    whole_rows, whole_columns, stride = rows & -LANES, columns & -ROW, source.shape[1]
    for row in range(0, whole_rows, LANES):
        for column in range(0, whole_columns, ROW):
            start = (top + row) * stride + left + column
            transpose_tile(source, start, stride, out, column * out.shape[1] + row, out.shape[1])
    for column in range(columns):
        for row in range(whole_rows if column < whole_columns else 0, rows):
            out[np.uint64(column), np.uint64(row)] = source[np.uint64(top + row), np.uint64(left + column)]


def transpose(source: np.ndarray, out: np.ndarray) -> np.ndarray:
    _transpose(source, 0, 0, *source.shape, out)
    return out


@kernel
def _mark(left: np.ndarray, masks: np.ndarray) -> int:
    """Set a bit of ``masks[strip, row]`` for each entry that is not zero, and return their number."""
    (rows, inner), entries = left.shape, 0
    for row in range(rows):
        for first in range(0, inner, STRIP):
            mask = 0
            if row * inner + first + STRIP <= rows * inner:
                mask = nonzero(load_strip(left, row * inner + first))
                if inner - first < STRIP:
                    mask &= (1 << (inner - first)) - 1
            else:
                for k in range(inner - first):
                    mask |= int(left[row, first + k] != 0) << k
            masks[np.uint64(first // STRIP), row] = mask
            entries += count_bits(mask)
    return entries


@kernel
def _fill(panel: np.ndarray, right: np.ndarray, first: int, column: int, depth: int, width: int) -> None:
    stride = right.shape[1]
    for k in range(depth):
        start = (first + k) * stride + column
        if start + STRIP <= right.size:
            store(panel, k * STRIP, load_strip(right, start))
        else:
            for j in range(width):
                panel[k, j] = right[first + k, column + j]


@kernel
def _dense_rows(
    left: np.ndarray, first: int, panel: np.ndarray, sums: np.ndarray, floor: float, to: Place, ahead: Place
) -> None:
    """Multiply by the panel four rows at a time, which share each of its loads."""
    (rows, inner), (target, corner), (right, next_square) = left.shape, to, ahead
    pitch, floors = target.shape[1], broadcast_strip(np.float32(floor))
    for row in range(0, rows, 4):
        for i in range(row, row + 4):
            prefetch_strip(left, (i + 4) * inner + first)
            prefetch_strip(target, corner + i * pitch)
            if i < STRIP:
                prefetch_strip(right, next_square + i * right.shape[1])
        a = b = c = d = load_strip(panel, STRIP * STRIP)
        if first:
            a, b = load_strip(sums, row * STRIP), load_strip(sums, (row + 1) * STRIP)
            c, d = load_strip(sums, (row + 2) * STRIP), load_strip(sums, (row + 3) * STRIP)
        for k in range(min(STRIP, inner - first)):
            shared, place = load_strip(panel, k * STRIP), np.uint64(first + k)
            a = a + broadcast_strip(left[np.uint64(row), place]) * shared
            b = b + broadcast_strip(left[np.uint64(row + 1), place]) * shared
            c = c + broadcast_strip(left[np.uint64(row + 2), place]) * shared
            d = d + broadcast_strip(left[np.uint64(row + 3), place]) * shared
        store(target, corner + row * pitch, maximum(a, floors))
        store(target, corner + (row + 1) * pitch, maximum(b, floors))
        store(target, corner + (row + 2) * pitch, maximum(c, floors))
        store(target, corner + (row + 3) * pitch, maximum(d, floors))


@kernel
def _sparse_rows(
    left: np.ndarray,
    masks: np.ndarray,
    first: int,
    panel: np.ndarray,
    sums: np.ndarray,
    floor: float,
    to: Place,
    ahead: Place,
) -> None:
    """Multiply by the panel a row at a time, and only where ``masks`` has a bit."""
    (rows, inner), (target, corner), (right, next_square) = left.shape, to, ahead
    pitch, floors, last = target.shape[1], broadcast_strip(np.float32(floor)), first + STRIP >= inner
    for row in range(rows):
        prefetch_strip(left, (row + 2) * inner + first)
        if row < STRIP:
            prefetch_strip(right, next_square + row * right.shape[1])
        total = load_strip(sums, row * STRIP) if first else load_strip(panel, STRIP * STRIP)
        mask = masks[np.uint64(first // STRIP), row]
        while mask:
            k = lowest_bit(mask)
            mask &= mask - 1
            total = total + broadcast_strip(left[row, np.uint64(first + k)]) * load_strip(panel, k * STRIP)
        if last:
            prefetch_strip(target, corner + (row + 4) * pitch)
            total = maximum(total, floors)
        store(target, corner + row * pitch, total)


@kernel
def _product(
    left: np.ndarray,
    right: np.ndarray,
    transposed: bool,
    bias: np.ndarray,
    floor: float,
    masks: np.ndarray,
    panel: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """A square of ``right`` at a time is copied to ``panel``, which stays in the first-level cache for all rows.

    The panel's last row holds the bias. A row's sums wait in ``sums`` from one square to the next.
    """
    (rows, inner), columns, stride = left.shape, out.shape[1], right.shape[1]
    entries = _mark(left, masks)
    dense = WIDE and rows % 4 == 0 and entries > _DENSE * left.size
    for column in range(0, columns, STRIP):
        width = min(STRIP, columns - column)
        for j in range(STRIP):
            panel[STRIP, j] = bias[column + j] if column + j < len(bias) else np.float32(0)
        for first in range(0, inner, STRIP):
            depth = min(STRIP, inner - first)
            if transposed:
                _transpose(right, column, first, width, depth, panel)
            else:
                _fill(panel, right, first, column, depth, width)
            last = first + depth == inner
            down, across = (0, column + STRIP) if last else (first + STRIP, column)
            ahead = right, across * stride + down if transposed else down * stride + across
            to = (out, column) if last and width == STRIP else (sums, 0)
            if dense:
                _dense_rows(left, first, panel, sums, floor if last else -math.inf, to, ahead)
            else:
                _sparse_rows(left, masks, first, panel, sums, floor, to, ahead)
        if width < STRIP:
            for row in range(rows):
                for j in range(width):
                    out[row, np.uint64(column + j)] = sums[row, j]


def check_fit(left: np.ndarray, right: np.ndarray, transposed: bool, out: np.ndarray) -> None:
    rows, inner = left.shape
    if len(out) != rows or right.shape != ((out.shape[1], inner) if transposed else (inner, out.shape[1])):
        raise ValueError(f"Matrices of shapes {left.shape} and {right.shape} do not fit each other.")


class Multiplier:
    """Products, and the scratch memory that they need. Each thread needs its own."""

    def __init__(self) -> None:
        self._panel, self._sums = aligned(STRIP + 1, STRIP), aligned(0, STRIP)
        self._masks, self._turned = np.empty((0, 0), np.int64), aligned(0)

    def _run(
        self, left: np.ndarray, right: np.ndarray, transposed: bool, bias: np.ndarray, floor: float, out: np.ndarray
    ) -> np.ndarray:
        check_fit(left, right, transposed, out)
        rows, inner = left.shape
        if rows > len(self._sums) or inner > STRIP * len(self._masks):
            self._sums = aligned(max(rows, len(self._sums)), STRIP)
            self._masks = np.empty((max(-(-inner // STRIP), len(self._masks)), len(self._sums)), np.int64)
        _product(left, right, transposed, bias, floor, self._masks, self._panel, self._sums, out)
        return out

    def times(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._run(left, right, False, _NO_BIAS, -math.inf, out)

    def linear(
        self, inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray, out: np.ndarray, relu: bool = False
    ) -> np.ndarray:
        """``inputs @ weights.T + bias``."""
        return self._run(inputs, weights, True, bias, 0.0 if relu else -math.inf, out)

    def transposed_times(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> np.ndarray:
        """``left.T @ right``."""
        if 2 * right.shape[1] <= STRIP and right.shape[1] < left.shape[1]:  # most of each strip would be padding
            return transpose(self.transposed_times(right, left, np.empty(out.shape[::-1], np.float32)), out)
        if left.size > self._turned.size:
            self._turned = aligned(left.size)
        return self.times(transpose(left, np.ndarray(left.shape[::-1], np.float32, self._turned)), right, out)
