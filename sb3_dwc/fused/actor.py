"""``GaussianActor.action_log_prob`` and its gradients, on the memory of the actor's torch parameters."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_dwc.kernels import network
from sb3_dwc.kernels.matrix import Matrix
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN, SQUASH_EPSILON

_HALF_RANGE, _MIDDLE = (LOG_STD_MAX - LOG_STD_MIN) / 2, (LOG_STD_MAX + LOG_STD_MIN) / 2


class Draw(NamedTuple):
    """Sampled actions, and the steps on the way that their gradients need."""

    actions: np.ndarray
    log_prob: np.ndarray
    values: th.Tensor
    inputs: th.Tensor  # the thermometer's
    traces: list[network.Trace]
    offsets: np.ndarray  # the mean without beta
    features: np.ndarray  # what the float networks read
    rows: Matrix  # the same, rounded
    latent: np.ndarray
    unit: np.ndarray  # log sigma, on a scale from -1 to 1
    jitter: np.ndarray  # sigma times the noise


class Actor:
    def __init__(self, actor: Any) -> None:
        controller, head = actor.controller, actor.controller.head
        self._layers, self._groups, self._size = list(controller.layers), head.groups, head.group_size
        self._controller, self._thermometer = controller, controller.thermometer
        floats = [head.log_alpha, head.beta, *actor.latent_pi.parameters(), *actor.log_std.parameters()]
        self._parameters = [*floats, *(p for layer in self._layers for p in network.parameters(layer))]
        self._log_alpha, self._beta, self._w1, self._b1, self._w2, self._b2 = (p.detach().numpy() for p in floats)
        self.refresh()

    def refresh(self) -> None:
        """Call this after the parameters change."""
        self._side = Matrix(self._w1)
        self._gain = np.exp(self._log_alpha) / self._size

    def draw(self, values: th.Tensor, traced: bool) -> Draw:
        inputs = self._controller.read(values)
        features = self._controller.normalizer.float_features(inputs).numpy()
        arguments = inputs, self._thermometer, self._layers, self._groups
        counts, traces = network.forward(*arguments) if traced else (network.popcounts(*arguments), [])
        offsets = self._gain * (counts.numpy() - self._size / 2)
        rows = Matrix(features)
        latent = np.tanh(rows.times_transposed(self._side) + self._b1)
        unit = np.tanh(latent @ self._w2.T + self._b2)
        log_std, noise = unit * _HALF_RANGE + _MIDDLE, th.randn(unit.shape).numpy()
        jitter = np.exp(log_std) * noise
        actions = np.tanh(offsets + self._beta + jitter)
        surprise = 0.5 * noise * noise + log_std + np.log(1 - actions * actions + SQUASH_EPSILON)
        log_prob = -0.5 * self._groups * math.log(2 * math.pi) - np.einsum("ij->i", surprise)
        return Draw(actions, log_prob, values, inputs, traces, offsets, features, rows, latent, unit, jitter)

    def set_gradients(self, draw: Draw, slopes: np.ndarray, ent_coef: float) -> None:
        """Those of ``mean(ent_coef * log_prob - value)``, where ``slopes`` is the value's along the actions."""
        batch, room = len(slopes), 1 - draw.actions * draw.actions
        grad_mean = (2 * ent_coef * draw.actions / (room + SQUASH_EPSILON) - slopes) * (room / batch)
        grad_unit = (grad_mean * draw.jitter - ent_coef / batch) * _HALF_RANGE * (1 - draw.unit * draw.unit)
        grad_latent = (grad_unit @ self._w2) * (1 - draw.latent * draw.latent)
        floats = [
            np.einsum("ij,ij->j", grad_mean, draw.offsets),
            np.einsum("ij->j", grad_mean),
            Matrix(grad_latent).transposed_times(draw.rows),
            np.einsum("ij->j", grad_latent),
            grad_unit.T @ draw.latent,
            np.einsum("ij->j", grad_unit),
        ]
        grad_inputs, grads = network.backward(
            draw.inputs, self._thermometer, self._layers, draw.traces, grad_mean * self._gain
        )
        for parameter, grad in zip(self._parameters, [*map(th.from_numpy, floats), *grads], strict=True):
            parameter.grad = grad
        if grad_inputs is not None:
            sums, grad_totals = self._controller.sums, grad_inputs[:, draw.values.shape[1] :]
            sums.latent.grad = th.from_numpy(sums.latent_gradient(draw.values, grad_totals))
