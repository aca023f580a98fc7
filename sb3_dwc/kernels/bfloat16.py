"""Matrix products of bfloat16 with float32 sums, and the passes between the layers of a ReLU network.

A bfloat16 matrix is ``uint16 [rows, columns]``. The right side of a product is in *panels*, ``uint32 [columns / PANEL,
rows / 2, PANEL]``: a word holds one column of two rows, and a panel fits the first-level cache.
"""

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import LANES, add_pair_products, broadcast, load, store, totals

PANEL = 2 * LANES
TILE_ROWS = 8


@kernel
def _rounded(value: np.float32) -> np.uint16:
    return np.uint16(np.uint32(np.float32(value).view(np.uint32) + np.uint32(0x8000)) >> np.uint32(16))


@kernel
def round_into(matrix: np.ndarray, first: int, values: np.ndarray) -> None:
    """Write float32 ``values`` to the columns of ``matrix`` from ``first`` on."""
    for row in range(len(values)):
        source, destination = values[row], matrix[row, first:]
        for i in range(len(source)):
            destination[i] = _rounded(source[i])


def rounded(values: np.ndarray, columns: int | None = None) -> np.ndarray:
    """Return ``values`` as bfloat16, with zeros up to ``columns`` and on to a whole panel."""
    matrix = np.zeros((len(values), -(-(columns or values.shape[1]) // PANEL) * PANEL), np.uint16)
    round_into(matrix, 0, np.ascontiguousarray(values))
    return matrix


@kernel
def panels(matrix: np.ndarray) -> np.ndarray:
    packed = np.empty((matrix.shape[1] // PANEL, len(matrix) // 2, PANEL), np.uint32)
    for pair in range(len(matrix) // 2):
        low, high = matrix[2 * pair], matrix[2 * pair + 1]
        for panel in range(len(packed)):
            for i in range(PANEL):
                column = np.uint64(panel * PANEL + i)
                packed[panel, pair, i] = np.uint32(low[column]) | np.uint32(high[column]) << np.uint32(16)
    return packed


@kernel
def transposed_panels(matrix: np.ndarray, columns: int) -> np.ndarray:
    """The panels of ``matrix[:, :columns].T``."""
    words = matrix.view(np.uint32)
    packed = np.empty((len(matrix) // PANEL, (columns + 1) // 2, PANEL), np.uint32)
    for panel in range(len(packed)):
        for i in range(PANEL):
            for pair in range(packed.shape[1]):
                packed[panel, pair, i] = words[np.uint64(panel * PANEL + i), pair]
    return packed


@kernel
def _product(left: np.ndarray, rows: int, row_stride: int, pair_stride: int, right: np.ndarray) -> np.ndarray:
    """``left`` is flat words, seen as float32. The strides hold within each run of PANEL rows."""
    pairs, columns = right.shape[1], len(right) * PANEL
    run = PANEL * (row_stride if pair_stride == 1 else pairs)
    sums = np.empty((rows, columns), np.float32)
    zero = broadcast(np.float32(0))
    for panel in range(len(right)):
        for row in range(0, rows, TILE_ROWS):
            # Sixteen sums stay in registers, which numba gives to names and not to arrays.
            a0 = a1 = a2 = a3 = a4 = a5 = a6 = a7 = b0 = b1 = b2 = b3 = b4 = b5 = b6 = b7 = zero
            start = row // PANEL * run + row % PANEL * row_stride
            for pair in range(pairs):
                at, word = (panel * pairs + pair) * PANEL, start + pair * pair_stride
                a, b = load(right, at), load(right, at + LANES)
                x = broadcast(left[np.uint64(word)])
                a0, b0 = add_pair_products(a0, x, a), add_pair_products(b0, x, b)
                x = broadcast(left[np.uint64(word + row_stride)])
                a1, b1 = add_pair_products(a1, x, a), add_pair_products(b1, x, b)
                x = broadcast(left[np.uint64(word + 2 * row_stride)])
                a2, b2 = add_pair_products(a2, x, a), add_pair_products(b2, x, b)
                x = broadcast(left[np.uint64(word + 3 * row_stride)])
                a3, b3 = add_pair_products(a3, x, a), add_pair_products(b3, x, b)
                x = broadcast(left[np.uint64(word + 4 * row_stride)])
                a4, b4 = add_pair_products(a4, x, a), add_pair_products(b4, x, b)
                x = broadcast(left[np.uint64(word + 5 * row_stride)])
                a5, b5 = add_pair_products(a5, x, a), add_pair_products(b5, x, b)
                x = broadcast(left[np.uint64(word + 6 * row_stride)])
                a6, b6 = add_pair_products(a6, x, a), add_pair_products(b6, x, b)
                x = broadcast(left[np.uint64(word + 7 * row_stride)])
                a7, b7 = add_pair_products(a7, x, a), add_pair_products(b7, x, b)
            firsts, seconds = (a0, a1, a2, a3, a4, a5, a6, a7), (b0, b1, b2, b3, b4, b5, b6, b7)
            for i in range(TILE_ROWS):
                store(sums, (row + i) * columns + panel * PANEL, firsts[i])
                store(sums, (row + i) * columns + panel * PANEL + LANES, seconds[i])
    return sums


def product(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``matrix @ right`` in float32, for whole tiles of rows. Columns beyond the rows of ``right`` are ignored."""
    return _product(matrix.view(np.float32).ravel(), len(matrix), matrix.shape[1] // 2, 1, right)


def transposed_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left.T @ right`` in float32, with both in panels."""
    return _product(left.view(np.float32).ravel(), len(left) * PANEL, 1, PANEL, right)


@kernel
def activate(sums: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """``relu(sums + bias)`` as bfloat16."""
    outputs = np.empty(sums.shape, np.uint16)
    for row in range(len(sums)):
        for i in range(len(bias)):
            outputs[row, i] = _rounded(max(sums[row, i] + bias[i], np.float32(0)))
    return outputs


@kernel
def activate_backward(grad: np.ndarray, outputs: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients of ``activate``'s sums, as bfloat16, and of its bias. ``grad`` has only ``rows``."""
    grad_sums, grad_bias = np.empty(grad.shape, np.uint16), np.zeros(grad.shape[1], np.float32)
    for row in range(len(rows)):
        active = outputs[rows[row]]
        for i in range(len(active)):
            value = grad[row, i] * np.float32(active[i] != 0)
            grad_sums[row, i] = _rounded(value)
            grad_bias[i] += value
    return grad_sums, grad_bias


@kernel
def read_out(sums: np.ndarray, bias: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Turn ``sums`` into ``relu(sums + bias)``, and return its product with the vector ``weights``."""
    values = np.empty(len(sums), np.float32)
    for row in range(len(sums)):
        hidden, total = sums[row], broadcast(np.float32(0))
        for i in range(len(bias)):
            hidden[i] = max(hidden[i] + bias[i], np.float32(0))
        for i in range(0, len(bias), LANES):
            total = total + load(hidden, i) * load(weights, i)
        values[row] = totals(total, total, total, total)[0]
    return values


@kernel
def read_out_backward(
    grad: np.ndarray, hidden: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradients of ``read_out``'s sums (bfloat16), bias and weights. ``grad`` has only ``rows``."""
    grad_sums = np.empty((len(rows), len(weights)), np.uint16)
    grad_bias, grad_weights = np.zeros(len(weights), np.float32), np.zeros(len(weights), np.float32)
    for row in range(len(rows)):
        active, factor = hidden[rows[row]], grad[row]
        for i in range(len(weights)):
            value = factor * weights[i] * np.float32(active[i] > 0)
            grad_sums[row, i] = _rounded(value)
            grad_bias[i] += value
            grad_weights[i] += factor * active[i]
    return grad_sums, grad_bias, grad_weights
