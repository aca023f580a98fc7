"""The float critics of the off-policy algorithms, on normalised observations."""

from typing import Any

import torch as th
from sb3_contrib.crossq.policies import CrossQCritic
from sb3_contrib.tqc.policies import Critic as TQCCritic
from stable_baselines3.common.policies import BaseModel, ContinuousCritic
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import nn

from sb3_dwc.custom_code import is_unaltered


class _ReluNetwork(th.autograd.Function):
    """A ReLU network of (features, actions) that computes only the gradients the algorithms use.

    Actions with a gradient mean the actor's loss, which needs no weight gradients, and only the rows where this
    critic is the smaller one. Anything else is the critic's own loss.
    """

    @staticmethod
    def forward(ctx: Any, features: th.Tensor, actions: th.Tensor, *weights: th.Tensor) -> th.Tensor:
        ctx.inputs, ctx.action_size = [th.cat([features, actions], dim=1)], actions.shape[1]
        for i in range(0, len(weights) - 2, 2):
            ctx.inputs.append(th.addmm(weights[i + 1], ctx.inputs[-1], weights[i].T).relu_())
        ctx.save_for_backward(*weights[::2])
        return th.addmm(weights[-1], ctx.inputs[-1], weights[-2].T)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: th.Tensor) -> tuple[th.Tensor | None, ...]:
        (grad,), matrices, inputs = grad_outputs, ctx.saved_tensors, ctx.inputs
        if ctx.needs_input_grad[1]:
            grad_actions, rows = grad.new_zeros(len(grad), ctx.action_size), grad.any(dim=1).nonzero()[:, 0]
            grad = grad.index_select(0, rows)
            for i in range(len(matrices) - 1, 0, -1):
                grad = th.ops.aten.threshold_backward(grad @ matrices[i], inputs[i].index_select(0, rows), 0)
            grad_actions.index_copy_(0, rows, grad @ matrices[0][:, -ctx.action_size :])
            return None, grad_actions, *[None] * (2 * len(matrices))
        grads: list[th.Tensor] = []
        for i in reversed(range(len(matrices))):
            grads = [grad.T @ inputs[i], grad.sum(dim=0), *grads]
            if i:
                grad = th.ops.aten.threshold_backward(grad @ matrices[i], inputs[i], 0)
        return None, None, *grads


def is_relu_network(network: nn.Module) -> bool:
    """Whether it is Linear layers with biases and ReLUs in turn, and nothing more."""
    modules = list(network) if type(network) is nn.Sequential else []
    return (
        len(modules) % 2 == 1
        and all(type(module) is nn.Linear and module.bias is not None for module in modules[::2])
        and all(type(module) is nn.ReLU for module in modules[1::2])
        and all(map(is_unaltered, (network, *modules)))
    )


def _evaluate(network: Any, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
    # Finding the rows that matter would wait for a card.
    if features.is_cpu and is_relu_network(network) and not features.requires_grad:
        weights = [parameter for layer in list(network)[::2] for parameter in (layer.weight, layer.bias)]
        if not any(parameter._backward_hooks for parameter in weights):  # a hook would be given the missing gradients
            return _ReluNetwork.apply(features, actions.float(), *weights)
    return network(th.cat([features, actions.float()], dim=1))


class _Normalized(BaseModel):
    def extract_features(self, obs: PyTorchObs, features_extractor: Any) -> th.Tensor:
        return features_extractor.float_features(features_extractor(features_extractor.sensors.flatten(obs)))


class QCritic(_Normalized, ContinuousCritic):
    def forward(self, obs: th.Tensor, actions: th.Tensor) -> tuple[th.Tensor, ...]:
        features = self.extract_features(obs, self.features_extractor)
        return tuple(_evaluate(network, features, actions) for network in self.q_networks)

    def q1_forward(self, obs: th.Tensor, actions: th.Tensor) -> th.Tensor:
        return _evaluate(self.q_networks[0], self.extract_features(obs, self.features_extractor), actions)


class QuantileCritic(_Normalized, TQCCritic):
    def forward(self, obs: PyTorchObs, action: th.Tensor) -> th.Tensor:
        features = self.extract_features(obs, self.features_extractor)
        return th.stack([_evaluate(network, features, action) for network in self.q_networks], dim=1)


class BatchNormCritic(_Normalized, CrossQCritic):
    def forward(self, obs: th.Tensor, actions: th.Tensor) -> tuple[th.Tensor, ...]:
        return super().forward(obs, actions.float())
