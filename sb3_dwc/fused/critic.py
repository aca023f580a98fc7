"""One Q-network, on the memory of its torch parameters."""

from typing import Any, NamedTuple

import numpy as np

from sb3_dwc.kernels import bfloat16


class Pass(NamedTuple):
    """A forward pass: the bfloat16 input of each hidden layer, the last one's float32 output, and the values."""

    inputs: list[np.ndarray]
    hidden: np.ndarray
    values: np.ndarray


class Critic:
    """The hidden layers multiply in bfloat16. The output stays float32, since bfloat16 has steps of 2 at 500."""

    def __init__(self, network: Any) -> None:
        self.arrays: list[np.ndarray] = [parameter.detach().numpy() for parameter in network.parameters()]
        self._biases, self._last = self.arrays[1:-2:2], self.arrays[-2][0]
        self.refresh()

    def refresh(self) -> None:
        """Call this after the parameters change."""
        weights = self.arrays[:-2:2]
        self._matrices = [bfloat16.rounded(matrix) for matrix in weights]
        self._forward = [
            bfloat16.transposed_panels(matrix, exact.shape[1])
            for matrix, exact in zip(self._matrices, weights, strict=True)
        ]

    def forward(self, rows: np.ndarray) -> Pass:
        inputs = [rows]
        for matrix, bias in zip(self._forward[:-1], self._biases[:-1], strict=True):
            inputs.append(bfloat16.activate(bfloat16.product(inputs[-1], matrix), bias))
        hidden = bfloat16.product(inputs[-1], self._forward[-1])
        return Pass(inputs, hidden, bfloat16.read_out(hidden, self._biases[-1], self._last) + self.arrays[-1])

    def _to_layer_below(self, depth: int, grad: np.ndarray, done: Pass, rows: np.ndarray) -> tuple[Any, Any]:
        grad_inputs = bfloat16.product(grad, bfloat16.panels(self._matrices[depth]))
        return bfloat16.activate_backward(grad_inputs, done.inputs[depth], rows)

    def parameter_gradients(self, done: Pass, grad_values: np.ndarray, input_panels: np.ndarray) -> list[np.ndarray]:
        """The gradients of ``arrays``."""
        rows = np.arange(len(grad_values))
        grad, grad_bias, grad_last = bfloat16.read_out_backward(grad_values, done.hidden, self._last, rows)
        grads = [grad_last, grad_values.sum(keepdims=True)]
        for depth in reversed(range(len(self._matrices))):
            inputs = bfloat16.panels(done.inputs[depth]) if depth else input_panels
            grad_matrix = bfloat16.transposed_product(bfloat16.panels(grad), inputs)
            grads = [grad_matrix[:, : self.arrays[2 * depth].shape[1]], grad_bias, *grads]
            if depth:
                grad, grad_bias = self._to_layer_below(depth, grad, done, rows)
        return grads

    def action_gradients(self, done: Pass, chosen: np.ndarray, actions: int) -> np.ndarray:
        """The slope of the value along the last ``actions`` inputs, for the ``chosen`` rows."""
        rows = np.concatenate([chosen, np.zeros(-len(chosen) % bfloat16.TILE_ROWS, chosen.dtype)])
        grad, _, _ = bfloat16.read_out_backward(np.ones(len(rows), np.float32), done.hidden, self._last, rows)
        for depth in range(len(self._matrices) - 1, 0, -1):
            grad, _ = self._to_layer_below(depth, grad, done, rows)
        matrix = bfloat16.panels(bfloat16.rounded(self.arrays[0][:, -actions:]))
        return bfloat16.product(grad, matrix)[: len(chosen), :actions]
