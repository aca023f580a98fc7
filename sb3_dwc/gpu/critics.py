"""SAC's ReLU critics and their gradients without autograd. ``rows`` are ``[batch, features + actions]``."""

from typing import Any

import torch as th

from sb3_dwc.gpu import linear
from sb3_dwc.gpu.adam import Weights

Layers = list[tuple[list[th.Tensor], list[th.Tensor]]]  # all critics' weights and biases, layer by layer


def _forward(layers: Layers, rows: th.Tensor) -> list[Any]:
    """Each layer's inputs, and then the values. Each is ``[critic, sample, unit]``."""
    outputs: list[Any] = [[rows] * len(layers[0][0])]
    for layer in layers:
        outputs.append(linear.forward(outputs[-1], *layer, relu=layer is not layers[-1]))
    return outputs


def _backward(layers: Layers, outputs: list[Any], grad: th.Tensor) -> list[th.Tensor]:
    """The gradient of each layer's sums."""
    grads = [grad]
    for depth in range(len(layers) - 1, 0, -1):
        grads.insert(0, linear.to_inputs(grads[0], layers[depth][0], outputs[depth]))
    return grads


class Critics:
    def __init__(self, critic: Any, target: Any) -> None:
        online, lagging = ([p for network in c.q_networks for p in network.parameters()] for c in (critic, target))
        self.weights, each = Weights(online, critic.optimizer, lagging), len(online) // len(critic.q_networks)
        self._online, self._lagging, self._grads = (
            [(tensors[at::each], tensors[at + 1 :: each]) for at in range(0, each, 2)]
            for tensors in (self.weights.values, self.weights.targets, self.weights.grads)
        )

    def target_values(self, rows: th.Tensor) -> th.Tensor:
        """``[critics, batch]``."""
        return _forward(self._lagging, rows)[-1][:, :, 0]

    def set_gradients(self, rows: th.Tensor, targets: th.Tensor) -> th.Tensor:
        """Those of half the mean squared error, which it returns summed over the critics."""
        outputs = _forward(self._online, rows)
        errors = outputs[-1] - targets[:, None]
        scaled = errors / len(rows)
        for grad, inputs, into in zip(_backward(self._online, outputs, scaled), outputs, self._grads, strict=False):
            linear.to_weights(grad, inputs, *into)
        return 0.5 * (errors * scaled).sum()

    def least_values(self, rows: th.Tensor, actions: int) -> tuple[th.Tensor, th.Tensor]:
        """The smallest critic's values, and their slopes along the last ``actions`` inputs."""
        outputs = _forward(self._online, rows)
        least, smallest = outputs[-1].min(dim=0, keepdim=True)
        grads = _backward(self._online, outputs, th.zeros_like(outputs[-1]).scatter_(0, smallest, 1.0))
        return least, linear.to_inputs(grads[0], self._online[0][0])[:, :, -actions:].sum(dim=0)
