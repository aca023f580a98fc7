"""When the fused update does what ``SAC.train`` would. It works on the weights alone, and calls none of the modules."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch as th
from torch import nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from sb3_dwc.custom_code import is_unaltered
from sb3_dwc.kernels.adam import is_plain_adam
from sb3_dwc.kernels.simd import LANES
from sb3_dwc.optimizer import StepHooks
from sb3_dwc.policies.critics import QCritic, is_relu_network
from sb3_dwc.policies.sac import GaussianActor


def applies(model: Any, batch_size: int) -> bool:
    """Whether the fused update can stand in for SB3's. If not, warn of the cause."""
    unmet = next((need for need, met in _needs(model, batch_size) if not met), None)
    if unmet:
        warnings.warn(
            f"fused_update needs {unmet}, so SB3's own, slower update runs. Set fused_update=False to silence this.",
            stacklevel=2,
        )
    return not unmet


def _needs(model: Any, batch_size: int) -> Iterator[tuple[str, Any]]:
    """Each need is tested only once those before it are met."""
    actor, critics = model.actor, (model.critic, model.critic_target)
    yield "device='cpu' and kernels=True", model.device.type == "cpu" and model.policy.architecture.kernels
    yield "use_sde=False", not model.use_sde
    own = actor is model.policy.actor and _is_stock_actor(actor)
    yield "the policy's own actor, with no hooks and not compiled", own
    stock = all(type(critic) is QCritic and is_unaltered(critic) for critic in critics)
    yield "the policy's own critics, with no hooks and not compiled", stock
    networks = [network for critic in critics for network in critic.q_networks]
    yield "ReLU critics with no other layers or hooks", all(is_relu_network(n) and len(n) > 1 for n in networks)
    widths = [layer.out_features for network in networks for layer in list(network)[:-1:2]]
    yield f"a batch_size and net_arch in multiples of {LANES}", not any(n % LANES for n in (batch_size, *widths))
    trained = [(owner.optimizer, list(owner.parameters())) for owner in (actor, model.critic)]
    if model.ent_coef_optimizer is not None:
        trained.append((model.ent_coef_optimizer, [model.log_ent_coef]))
    for optimizer, parameters in trained:
        yield "plain Adam on float32", is_plain_adam(optimizer)
        yield "every parameter trained, with none frozen or hooked", all(map(_is_trained, parameters))
        yield "one parameter group in each optimiser, with all of its parameters", _holds(optimizer, parameters)
        yield "optimisers with no hooks", _has_only_our_hooks(optimizer)


def _is_stock_actor(actor: Any) -> bool:
    if type(actor) is not GaussianActor or type(actor.latent_pi) is not nn.Sequential:
        return False
    side: list[Any] = [*actor.latent_pi, actor.log_std]
    return (
        [type(module) for module in side] == [nn.Linear, nn.Tanh, nn.Linear]
        and all(module.bias is not None for module in side[::2])
        and side[0].out_features % LANES == 0
        and all(map(is_unaltered, actor.modules()))
        and all(
            type(m) is nn.ModuleList or type(m).__module__.startswith("sb3_dwc.") for m in actor.controller.modules()
        )
    )


def _is_trained(parameter: th.Tensor) -> bool:
    return parameter.requires_grad and not parameter._backward_hooks and not parameter._post_accumulate_grad_hooks


def _holds(optimizer: th.optim.Optimizer, parameters: Iterable[th.Tensor]) -> bool:
    return [set(map(id, group["params"])) for group in optimizer.param_groups] == [set(map(id, parameters))]


def _has_only_our_hooks(optimizer: th.optim.Optimizer) -> bool:
    hooks = [*optimizer._optimizer_step_pre_hooks.values(), *optimizer._optimizer_step_post_hooks.values()]
    ours = all(isinstance(getattr(hook, "__self__", None), StepHooks) for hook in hooks)
    return ours and not ("step" in vars(optimizer) or _global_optimizer_pre_hooks or _global_optimizer_post_hooks)
