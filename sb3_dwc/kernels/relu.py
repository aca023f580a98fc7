"""The passes between the matrix products of a ReLU network."""

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import broadcast, load, totals
from sb3_dwc.kernels.vectors import LANES


@kernel
def activate_backward(grad: np.ndarray, outputs: np.ndarray, grad_bias: np.ndarray) -> None:
    """Turn the gradient of a ReLU layer's ``outputs`` into that of its sums, and set that of its bias."""
    for i in range(len(grad_bias)):
        grad_bias[i] = 0
    for row in range(len(grad)):
        for i in range(len(grad_bias)):
            value = grad[row, i] * np.float32(outputs[row, i] > 0)
            grad[row, i] = value
            grad_bias[i] += value


@kernel
def read_out(hidden: np.ndarray, weights: np.ndarray, bias: np.ndarray, values: np.ndarray) -> None:
    """Set ``values`` to the outputs of a linear layer with one unit."""
    size = weights.size
    for row in range(len(hidden)):
        total = broadcast(np.float32(0))
        for i in range(0, size & -LANES, LANES):
            total = total + load(hidden, row * size + i) * load(weights, i)
        value = totals(total, total, total, total)[0] + bias[0]
        for i in range(size & -LANES, size):
            value += hidden[row, i] * weights[0, i]
        values[row] = value


@kernel
def read_out_backward(
    grad: np.ndarray, hidden: np.ndarray, weights: np.ndarray, grad_bias: np.ndarray, grad_weights: np.ndarray
) -> None:
    """Turn the last ReLU layer's outputs into the gradient of its sums. Set those of its bias and of ``weights``."""
    for i in range(len(grad_bias)):
        grad_bias[i] = grad_weights[0, i] = 0
    for row in range(len(grad)):
        factor = grad[row]
        for i in range(len(grad_bias)):
            active = hidden[row, i]
            value = factor * weights[0, i] * np.float32(active > 0)
            hidden[row, i] = value
            grad_bias[i] += value
            grad_weights[0, i] += factor * active
