"""``GaussianActor`` and its gradients without autograd, as ``fused/actor.py`` has them on the CPU."""

import math
from typing import Any

import torch as th

from sb3_dwc.gpu.adam import Weights
from sb3_dwc.gpu.network import Pass, parameters_of
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN, SQUASH_EPSILON
from sb3_dwc.sums.modules import LearntSums

_HALF_RANGE, _MIDDLE = (LOG_STD_MAX - LOG_STD_MIN) / 2, (LOG_STD_MAX + LOG_STD_MIN) / 2
SIDE = 4  # parameters of the side net, which come before the controller's


def actor_weights(actor: Any) -> Weights:
    controller = actor.controller
    floats = [*actor.latent_pi.parameters(), *actor.log_std.parameters(), controller.head.log_alpha]
    latent = [controller.sums.latent] if isinstance(controller.sums, LearntSums) else []
    parameters = [*floats, controller.head.beta, *parameters_of(controller), *latent]
    return Weights(parameters, actor.optimizer, tables=[layer.tables for layer in controller.layers])


class Draw:
    """The actions for raw ``[batch, sensors]``, and the steps on the way that their gradients need.

    :param noise: None gives the actions without noise, and nothing more can be asked of those.
    """

    def __init__(self, controller: Any, weights: Weights, values: th.Tensor, noise: th.Tensor | None) -> None:
        w1, b1, w2, b2, log_alpha, beta = weights.values[: SIDE + 2]
        self._controller, self._weights, self._values, size = controller, weights, values, controller.head.group_size
        inputs = controller.read(values)
        self.features = controller.normalizer.float_features(inputs)
        self._pass, self._gain = Pass(controller, inputs), log_alpha.exp() / size
        self._offsets = self._gain * (self._pass.counts - size / 2)
        sums = self._offsets + beta
        if noise is not None:
            self._latent = th.addmm(b1, self.features, w1.T).tanh_()
            self._unit = th.addmm(b2, self._latent, w2.T).tanh_()
            self._noise, self._log_std = noise, self._unit * _HALF_RANGE + _MIDDLE
            self._jitter = self._log_std.exp() * noise
            sums += self._jitter
        self.actions = sums.tanh_()

    def log_prob(self) -> th.Tensor:
        self._room = 1 - self.actions.square()
        surprise = th.addcmul(self._log_std, self._noise, self._noise, value=0.5) + (self._room + SQUASH_EPSILON).log()
        return -0.5 * math.log(2 * math.pi) * surprise.shape[1] - surprise.sum(dim=1)

    def set_gradients(self, slopes: th.Tensor, ent_coef: th.Tensor) -> None:
        """Those of ``mean(ent_coef * log_prob - value)`` over the first samples. Call ``log_prob`` first.

        :param slopes: The value's, along the actions of those samples.
        """
        batch, (w1, b1, w2, b2, log_alpha, beta, *circuit) = len(slopes), self._weights.grads
        room, latent, share = self._room[:batch], self._latent[:batch], ent_coef / batch
        grad_mean = (self.actions[:batch] / (room + SQUASH_EPSILON) * (2 * share)).sub_(slopes, alpha=1 / batch) * room
        grad_unit = tanh_backward((grad_mean * self._jitter[:batch] - share) * _HALF_RANGE, self._unit[:batch])
        grad_latent = tanh_backward(grad_unit @ self._weights.values[2], latent)
        set_linear_gradients(grad_unit, latent, w2, b2)
        set_linear_gradients(grad_latent, self.features[:batch], w1, b1)
        th.sum(grad_mean * self._offsets[:batch], dim=0, out=log_alpha)
        th.sum(grad_mean, dim=0, out=beta)
        sums = self._controller.sums
        grad_latent_weights = circuit.pop() if isinstance(sums, LearntSums) else None
        grad_inputs = self._pass.backward(grad_mean * self._gain, circuit, to_inputs=True)
        if grad_inputs is not None and grad_latent_weights is not None:  # what autograd finds from `LearntSums.forward`
            grad_sums = grad_inputs[:, self._values.shape[1] :] * sums.deviations
            grad = grad_sums.T @ sums.standardized(self._values[:batch])
            th.sub(grad, (grad * sums.rounded).sum(dim=1, keepdim=True) * sums.correlations, out=grad_latent_weights)


def tanh_backward(grad: th.Tensor, outputs: th.Tensor) -> th.Tensor:
    return th.ops.aten.tanh_backward(grad, outputs)


def set_linear_gradients(grad: th.Tensor, inputs: th.Tensor, grad_weight: th.Tensor, grad_bias: th.Tensor) -> None:
    th.mm(grad.T, inputs, out=grad_weight)
    th.sum(grad, dim=0, out=grad_bias)
