"""SAC's ReLU critics and their gradients without autograd. ``rows`` are ``[batch, features + actions]``."""

from typing import Any

import torch as th

from sb3_dwc.gpu.actor import set_linear_gradients
from sb3_dwc.gpu.adam import Weights


def _forward(weights: list[th.Tensor], rows: th.Tensor) -> list[th.Tensor]:
    """Each layer's inputs, and then the values."""
    outputs = [rows]
    for at in range(0, len(weights) - 2, 2):
        outputs.append(th.addmm(weights[at + 1], outputs[-1], weights[at].T).relu_())
    return [*outputs, th.addmm(weights[-1], outputs[-1], weights[-2].T)]


def _backward(weights: list[th.Tensor], outputs: list[th.Tensor], grad: th.Tensor) -> list[th.Tensor]:
    """The gradient of each layer's sums."""
    grads = [grad]
    for depth in range(len(weights) // 2 - 1, 0, -1):
        grads.insert(0, th.ops.aten.threshold_backward(grads[0] @ weights[2 * depth], outputs[depth], 0))
    return grads


class Critics:
    def __init__(self, critic: Any, target: Any) -> None:
        online, lagging = ([p for network in c.q_networks for p in network.parameters()] for c in (critic, target))
        self.weights = Weights(online, critic.optimizer, lagging)
        self._lengths = [len(list(network.parameters())) for network in critic.q_networks]
        self._online, self._lagging = self._split(self.weights.values), self._split(self.weights.targets)

    def _split(self, tensors: list[th.Tensor]) -> list[list[th.Tensor]]:
        left = iter(tensors)
        return [[next(left) for _ in range(length)] for length in self._lengths]

    def target_values(self, rows: th.Tensor) -> th.Tensor:
        """``[batch, critics]``."""
        return th.cat([_forward(weights, rows)[-1] for weights in self._lagging], dim=1)

    def set_gradients(self, rows: th.Tensor, targets: th.Tensor) -> th.Tensor:
        """Those of half the mean squared error, which it returns summed over the critics."""
        passes = [_forward(weights, rows) for weights in self._online]
        errors = th.stack([outputs[-1] for outputs in passes]) - targets[:, None]
        scaled = errors / len(rows)
        each = zip(self._online, self._split(self.weights.grads), passes, scaled, strict=True)
        for weights, into, outputs, grad in each:
            for depth, grad_sums in enumerate(_backward(weights, outputs, grad)):
                set_linear_gradients(grad_sums, outputs[depth], *into[2 * depth : 2 * depth + 2])
        return 0.5 * (errors * scaled).sum()

    def least_values(self, rows: th.Tensor, actions: int) -> tuple[th.Tensor, th.Tensor]:
        """The smallest critic's values, and their slopes along the last ``actions`` inputs."""
        passes = [_forward(weights, rows) for weights in self._online]
        values = th.stack([outputs[-1] for outputs in passes])
        least, smallest = values.min(dim=0, keepdim=True)
        slopes, chosen = rows.new_zeros(len(rows), actions), th.zeros_like(values).scatter_(0, smallest, 1.0)
        for weights, outputs, grad in zip(self._online, passes, chosen, strict=True):
            slopes.addmm_(_backward(weights, outputs, grad)[0], weights[0][:, -actions:])
        return least, slopes
