"""``GaussianActor`` and its optimiser's step, on the memory of its torch parameters."""

from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_dwc.divergence import check_gradient
from sb3_dwc.fused.products import make_multiplier
from sb3_dwc.fused.reader import Reader
from sb3_dwc.fused.weights import make_weights
from sb3_dwc.kernels import adam, gaussian
from sb3_dwc.kernels.network import Network, Trace
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN, SQUASH_EPSILON

_HALF_RANGE, _MIDDLE = (LOG_STD_MAX - LOG_STD_MIN) / 2, (LOG_STD_MAX + LOG_STD_MIN) / 2
_SIDE = 4  # parameters of the side net, which come before the controller's
# Multiplications in a product. For more, NumPy's BLAS may wake threads that then spin, whatever torch was told.
_MOST_FOR_BLAS = 2**18


class Draw(NamedTuple):
    """Sampled actions, and the steps on the way that their gradients need."""

    actions: np.ndarray
    values: np.ndarray
    inputs: np.ndarray  # the thermometer's
    features: np.ndarray  # what the float networks read
    offsets: np.ndarray  # the mean without beta
    latent: np.ndarray
    unit: np.ndarray  # log sigma, on a scale from -1 to 1
    log_std: np.ndarray
    noise: np.ndarray
    jitter: np.ndarray  # sigma times the noise

    def log_prob(self) -> np.ndarray:
        result = np.empty(len(self.actions), np.float32)
        gaussian.log_prob(self.actions, self.noise, self.log_std, SQUASH_EPSILON, result)
        return result


class Actor:
    def __init__(self, actor: Any) -> None:
        controller, head = actor.controller, actor.controller.head
        self._optimizer, self._upkeep, self._normalizer = actor.optimizer, actor.step_hooks, controller.normalizer
        self._reader, self._network = (
            Reader(controller),
            Network(controller.thermometer, controller.layers, head.groups),
        )
        self._groups, self._size, self._multiplier = head.groups, head.group_size, make_multiplier()
        floats = [*actor.latent_pi.parameters(), *actor.log_std.parameters(), head.log_alpha, head.beta]
        circuit = [*self._network.parameters, *self._reader.parameters]
        self._weights, self._grads = make_weights([*floats, *circuit], actor.optimizer)
        self._w1, self._b1, self._w2, self._b2, self._log_alpha, self._beta, *self._circuit = self._weights
        self._updates, self._sums, self._thermometer = (
            controller.updates.numpy(),
            controller.sums,
            controller.thermometer,
        )
        self._noises: dict[tuple[int, int], tuple[Any, np.ndarray]] = {}
        self._learns_sums = any(parameter.requires_grad for parameter in self._reader.parameters)

    def _gain(self) -> np.ndarray:
        return np.exp(self._log_alpha.value) / self._size

    def _draw(
        self, values: np.ndarray, inputs: np.ndarray, features: np.ndarray, counts: np.ndarray, noise: Any
    ) -> Draw:
        offsets = self._gain() * (counts - self._size / 2)
        latent = np.empty((len(values), len(self._b1.value)), np.float32)
        gaussian.tanh(self._multiplier.linear(features, self._w1.value, self._b1.value, latent).ravel())
        if latent.size * self._groups <= _MOST_FOR_BLAS:
            unit = np.dot(latent, self._w2.value.T) + self._b2.value
        else:
            unit = self._multiplier.linear(latent, self._w2.value, self._b2.value, np.empty(counts.shape, np.float32))
        gaussian.tanh(unit.ravel())
        log_std = unit * _HALF_RANGE + _MIDDLE
        jitter = np.exp(log_std) * noise
        actions = np.tanh(offsets + self._beta.value + jitter)
        return Draw(actions, values, inputs, features, offsets, latent, unit, log_std, noise, jitter)

    def _noise(self, draws: int, batch: int) -> np.ndarray:
        """What as many calls of ``randn`` give, one below the other. The next call overwrites it."""
        if (draws, batch) not in self._noises:
            noise = th.empty(draws * batch, self._groups, dtype=th.float32)
            self._noises[draws, batch] = noise.split(batch), noise.numpy()
        parts, whole = self._noises[draws, batch]
        for part in parts:
            part.normal_()
        return whole

    def explore(self, values: np.ndarray) -> np.ndarray:
        """Map raw ``[batch, sensors]`` to sampled actions, from -1 to 1."""
        inputs, features = self._reader.read(values)
        return self._draw(values, inputs, features, self._network.count(inputs), self._noise(1, len(values))).actions

    def act(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map raw ``[batch, sensors]`` to the float networks' features, and to actions without noise."""
        inputs, features = self._reader.read(values)
        return features, np.tanh(self._gain() * (self._network.count(inputs) - self._size / 2) + self._beta.value)

    def draw(self, values: np.ndarray) -> tuple[Draw, list[Trace]]:
        """Sample for a batch of observations followed by its next observations. The first half is for ``train``."""
        inputs, features = self._reader.read(values)
        batch = len(values) // 2
        counts, traces = self._network.forward(inputs[:batch])
        counts = np.concatenate([counts, self._network.count(inputs[batch:], traces)])
        return self._draw(values, inputs, features, counts, self._noise(2, batch)), traces

    def train(self, draw: Draw, traces: list[Trace], slopes: np.ndarray, ent_coef: float) -> None:
        """Take a step on ``mean(ent_coef * log_prob - value)``, where ``slopes`` is the value's along the actions."""
        draw = Draw(*[array[: len(slopes)] for array in draw])
        grad_mean, grad_unit = np.empty((2, *slopes.shape), np.float32)
        constants = ent_coef, SQUASH_EPSILON, _HALF_RANGE
        gaussian.sample_backward(slopes, draw.actions, draw.jitter, draw.unit, constants, grad_mean, grad_unit)
        self._set_side_gradients(draw, grad_unit)
        delayed = self._updates.item() < self._upkeep.delay
        if not delayed:
            self._set_controller_gradients(draw, traces, grad_mean)
        self._normalizer.absorb(draw.values)
        check_gradient(float(self._grads.sum()))
        self._step(_SIDE if delayed else len(self._weights))

    def _step(self, moving: int) -> None:
        """The optimiser's step on the first ``moving`` weights, and ``ControllerUpkeep.after_step``."""
        group = self._optimizer.param_groups[0]
        settings = adam.settings(group, self._upkeep.rate(group["lr"]))
        for weight in self._weights[:moving]:
            weight.step(settings)
        for weight in self._weights[moving:]:
            weight.skip()
        self._updates += 1
        self._upkeep.redraw_if_due(self._optimizer, self._updates.item(), settings[0])
        for tables in self._network.tables:
            adam.clamp(tables.ravel())
        if self._sums is not None:
            self._sums.after_step(self._normalizer, self._thermometer, settings[0])

    def _set_side_gradients(self, draw: Draw, grad_unit: np.ndarray) -> None:
        grad_sums, grads = np.empty_like(draw.latent), (self._b1.grad, self._w2.grad, self._b2.grad)
        gaussian.side_backward(grad_unit, draw.latent, self._w2.value, grad_sums, *grads)
        self._multiplier.transposed_times(grad_sums, draw.features, self._w1.grad)

    def _set_controller_gradients(self, draw: Draw, traces: list[Trace], grad_mean: np.ndarray) -> None:
        np.einsum("ij,ij->j", grad_mean, draw.offsets, out=self._log_alpha.grad)
        np.einsum("ij->j", grad_mean, out=self._beta.grad)
        grad_inputs, grads = self._network.backward(draw.inputs, traces, grad_mean * self._gain(), self._learns_sums)
        if grad_inputs is not None:
            grads.append(self._reader.latent_gradient(draw.values, grad_inputs))
        for weight, grad in zip(self._circuit, grads, strict=False):
            weight.grad[...] = grad
