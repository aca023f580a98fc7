"""One Q-network and its target, on the memory of their torch parameters."""

from typing import Any

import numpy as np
import torch as th

from sb3_dwc.divergence import check_loss
from sb3_dwc.fused.products import make_multiplier
from sb3_dwc.fused.weights import make_weights
from sb3_dwc.kernels import relu
from sb3_dwc.kernels.adam import Settings, decay, follow
from sb3_dwc.kernels.matrix import aligned


class Critic:
    """``rows`` are ``[batch, features + actions]``. Critics share no memory, so each can have a thread."""

    def __init__(self, network: Any, target: Any, optimizer: th.optim.Optimizer) -> None:
        self._weights, _ = make_weights(network.parameters(), optimizer)
        self._online = [weight.value for weight in self._weights]
        self._lagging = [parameter.detach().numpy() for parameter in target.parameters()]
        self._pairs = [(a.ravel(), b.ravel()) for a, b in zip(self._lagging, self._online, strict=True)]
        self._grads = [weight.grad for weight in self._weights]
        self._unused = [np.empty_like(grad) for grad in self._grads]  # for a pass that must leave the gradients alone
        self._multiplier = make_multiplier()
        self._outputs: list[np.ndarray] = []

    def _forward(self, arrays: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        if not self._outputs or len(self._outputs[0]) != len(rows):
            self._outputs = [aligned(len(rows), len(bias)) for bias in arrays[1:-2:2]]
            self._grad_sums = [*(aligned(*outputs.shape) for outputs in self._outputs[:-1]), self._outputs[-1]]
        for depth, outputs in enumerate(self._outputs):
            rows = self._multiplier.linear(rows, arrays[2 * depth], arrays[2 * depth + 1], outputs, relu=True)
        values = np.empty(len(rows), np.float32)
        relu.read_out(rows, arrays[-2], arrays[-1], values)
        return values

    def _backward(self, grad_values: np.ndarray, grads: list[np.ndarray]) -> None:
        """Take the last forward pass back to each layer's sums. That gives the biases' gradients on the way."""
        outputs, sums = self._outputs, self._grad_sums
        relu.read_out_backward(grad_values, outputs[-1], self._online[-2], grads[-3], grads[-2])
        for depth in range(len(outputs) - 1, 0, -1):
            self._multiplier.times(sums[depth], self._online[2 * depth], sums[depth - 1])
            relu.activate_backward(sums[depth - 1], outputs[depth - 1], grads[2 * depth - 1])

    def values(self, rows: np.ndarray) -> np.ndarray:
        return self._forward(self._online, rows)

    def target_values(self, rows: np.ndarray) -> np.ndarray:
        return self._forward(self._lagging, rows)

    def train(self, rows: np.ndarray, targets: np.ndarray, settings: Settings, shrink: float) -> float:
        """Take a step on half the mean squared error, and return it. Weight matrices are multiplied by ``shrink``."""
        errors = self.values(rows) - targets
        loss = 0.5 * float(errors @ errors) / len(errors)
        check_loss(loss)
        errors /= len(errors)
        self._backward(errors, self._grads)
        self._grads[-1][0] = errors.sum()
        for grad_sums, inputs, grad in zip(self._grad_sums, [rows, *self._outputs], self._grads[::2], strict=False):
            self._multiplier.transposed_times(grad_sums, inputs, grad)
        for weight in self._weights:
            if shrink != 1 and weight.trained and weight.value.ndim > 1:
                decay(weight.value.ravel(), float(shrink))
            weight.step(settings)
        return loss

    def action_slopes(self, chosen: np.ndarray, actions: int) -> np.ndarray:
        """The slope of the last ``values`` along the last ``actions`` inputs. Rows not ``chosen`` are 0, at no cost."""
        self._backward(chosen.astype(np.float32), self._unused)
        columns = np.ascontiguousarray(self._online[0][:, -actions:])
        return self._multiplier.times(self._grad_sums[0], columns, np.empty((len(chosen), actions), np.float32))

    def move_target(self, tau: float) -> None:
        for lagging, online in self._pairs:
            follow(lagging, online, tau)
