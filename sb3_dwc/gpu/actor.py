"""``GaussianActor`` and its gradients without autograd, as ``fused/actor.py`` has them on the CPU."""

from typing import Any

import torch as th

from sb3_dwc.gpu import gaussian, linear
from sb3_dwc.gpu.adam import Weights
from sb3_dwc.gpu.network import Pass, parameters_of
from sb3_dwc.sums.modules import LearntSums

SIDE = 4  # parameters of the side net, which come before the controller's


def actor_weights(actor: Any) -> Weights:
    controller = actor.controller
    floats = [*actor.latent_pi.parameters(), *actor.log_std.parameters(), controller.head.log_alpha]
    latent = [controller.sums.latent] if isinstance(controller.sums, LearntSums) else []
    parameters = [*floats, controller.head.beta, *parameters_of(controller), *latent]
    return Weights(parameters, actor.optimizer, tables=[layer.tables for layer in controller.layers])


class Draw:
    """The actions for raw ``[batch, sensors]``, and the steps on the way that their gradients need."""

    def __init__(self, controller: Any, weights: Weights, values: th.Tensor, noise: th.Tensor) -> None:
        w1, b1, w2, b2, log_alpha, beta = weights.values[: SIDE + 2]
        self._controller, self._weights, self._values = controller, weights, values
        inputs = controller.read(values)
        self.features, self._pass = controller.normalizer.float_features(inputs).contiguous(), Pass(controller, inputs)
        self._latent = linear.forward([self.features], [w1], [b1]).tanh_()
        self._given = self._pass.counts, linear.forward(self._latent, [w2], [b2])[0], noise, log_alpha, beta
        self.actions, self.log_probs = gaussian.draw(self._given, controller.head.group_size)

    def set_gradients(self, slopes: th.Tensor, ent_coef: th.Tensor) -> None:
        """Those of ``mean(ent_coef * log_prob - value)`` over the first samples.

        :param slopes: The value's, along the actions of those samples.
        """
        batch, (w1, b1, w2, b2, log_alpha, beta, *circuit) = len(slopes), self._weights.grads
        sums, size = self._controller.sums, self._controller.head.group_size
        grad_counts, grad_spreads = gaussian.from_loss(self._given, size, slopes, ent_coef, log_alpha, beta)
        grad_latent = linear.to_inputs([grad_spreads], [self._weights.values[2]])
        linear.to_weights([grad_spreads], self._latent, [w2], [b2])
        linear.to_weights(th.ops.aten.tanh_backward(grad_latent, self._latent[:, :batch]), [self.features], [w1], [b1])
        grad_latent_weights = circuit.pop() if isinstance(sums, LearntSums) else None
        grad_inputs = self._pass.backward(grad_counts, circuit, to_inputs=True)
        if grad_inputs is not None and grad_latent_weights is not None:  # what autograd finds from `LearntSums.forward`
            grad_sums = grad_inputs[:, self._values.shape[1] :] * sums.deviations
            grad = grad_sums.T @ sums.standardized(self._values[:batch])
            th.sub(grad, (grad * sums.rounded).sum(dim=1, keepdim=True) * sums.correlations, out=grad_latent_weights)
