"""The passes between the matrix products of a ReLU network. They work in place where they can."""

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import LANES, broadcast, load, totals


@kernel
def activate(sums: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Turn ``sums`` into ``relu(sums + bias)``."""
    for row in range(len(sums)):
        hidden = sums[row]
        for i in range(len(bias)):
            hidden[i] = max(hidden[i] + bias[i], np.float32(0))
    return sums


@kernel
def activate_backward(grad: np.ndarray, outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Turn ``grad``, which has only ``rows``, into the gradient of ``activate``'s sums. Return that of its bias."""
    grad_bias = np.zeros(grad.shape[1], np.float32)
    for row in range(len(rows)):
        active, values = outputs[rows[row]], grad[row]
        for i in range(len(active)):
            values[i] *= np.float32(active[i] > 0)
            grad_bias[i] += values[i]
    return grad_bias


@kernel
def read_out(hidden: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``hidden @ weights``, for a vector of whole registers."""
    values = np.empty(len(hidden), np.float32)
    for row in range(len(hidden)):
        total = broadcast(np.float32(0))
        for i in range(0, len(weights), LANES):
            total = total + load(hidden, row * len(weights) + i) * load(weights, i)
        values[row] = totals(total, total, total, total)[0]
    return values


@kernel
def read_out_backward(
    grad: np.ndarray, hidden: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradients of the last ``activate``'s sums and bias, and of ``weights``. ``grad`` has only ``rows``."""
    grad_sums = np.empty((len(rows), len(weights)), np.float32)
    grad_bias, grad_weights = np.zeros(len(weights), np.float32), np.zeros(len(weights), np.float32)
    for row in range(len(rows)):
        active, factor = hidden[rows[row]], grad[row]
        for i in range(len(weights)):
            value = factor * weights[i] * np.float32(active[i] > 0)
            grad_sums[row, i] = value
            grad_bias[i] += value
            grad_weights[i] += factor * active[i]
    return grad_sums, grad_bias, grad_weights
