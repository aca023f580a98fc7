"""One Q-network, on the memory of its torch parameters."""

from typing import Any, NamedTuple

import numpy as np

from sb3_dwc.kernels import relu
from sb3_dwc.kernels.matrix import TILE_ROWS, Matrix


class Pass(NamedTuple):
    """A forward pass: the input and the output of each hidden layer, and the values."""

    inputs: list[Matrix]
    outputs: list[np.ndarray]
    values: np.ndarray


class Critic:
    """The hidden layers multiply in 16 bits. The output layer is small, and stays float32."""

    def __init__(self, network: Any) -> None:
        self.arrays: list[np.ndarray] = [parameter.detach().numpy() for parameter in network.parameters()]
        self._biases, self._last = self.arrays[1:-2:2], self.arrays[-2][0]
        self.refresh()

    def refresh(self) -> None:
        """Call this after the parameters change."""
        self._weights = [Matrix(weights) for weights in self.arrays[:-2:2]]

    def forward(self, rows: Matrix) -> Pass:
        inputs: list[Matrix] = []
        outputs: list[np.ndarray] = []
        for weights, bias in zip(self._weights, self._biases, strict=True):
            inputs.append(Matrix(outputs[-1]) if outputs else rows)
            outputs.append(relu.activate(inputs[-1].times_transposed(weights), bias))
        return Pass(inputs, outputs, relu.read_out(outputs[-1], self._last) + self.arrays[-1])

    def _to_layer_below(self, depth: int, grad: Matrix, done: Pass, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = grad.times(self._weights[depth])
        return below, relu.activate_backward(below, done.outputs[depth - 1], rows)

    def parameter_gradients(self, done: Pass, grad_values: np.ndarray) -> list[np.ndarray]:
        """The gradients of ``arrays``."""
        rows = np.arange(len(grad_values))
        grad, grad_bias, grad_last = relu.read_out_backward(grad_values, done.outputs[-1], self._last, rows)
        grads = [grad_last, grad_values.sum(keepdims=True)]
        for depth in reversed(range(len(self._weights))):
            grad_sums = Matrix(grad)
            grads = [grad_sums.transposed_times(done.inputs[depth]), grad_bias, *grads]
            if depth:
                grad, grad_bias = self._to_layer_below(depth, grad_sums, done, rows)
        return grads

    def action_gradients(self, done: Pass, chosen: np.ndarray, actions: int) -> np.ndarray:
        """The slope of the value along the last ``actions`` inputs, for the ``chosen`` rows."""
        rows = np.concatenate([chosen, np.zeros(-len(chosen) % TILE_ROWS, chosen.dtype)])
        grad, _, _ = relu.read_out_backward(np.ones(len(rows), np.float32), done.outputs[-1], self._last, rows)
        for depth in range(len(self._weights) - 1, 0, -1):
            grad, _ = self._to_layer_below(depth, Matrix(grad), done, rows)
        return Matrix(grad).times(Matrix(self.arrays[0][:, -actions:]))[: len(chosen)]
