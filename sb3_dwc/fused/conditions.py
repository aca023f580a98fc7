"""When the fused update does what ``SAC.train`` would. It works on the weights alone, and calls none of the modules."""

from collections.abc import Iterator
from typing import Any

import torch as th
from torch import nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from sb3_dwc.custom_code import is_unaltered
from sb3_dwc.gpu import has_triton
from sb3_dwc.kernels.adam import is_plain, is_plain_adam
from sb3_dwc.kernels.vectors import STRIP
from sb3_dwc.policies.critics import QCritic, is_relu_network
from sb3_dwc.policies.sac import GaussianActor


def critic_size(model: Any) -> int:
    return sum(parameter.numel() for parameter in model.critic.q_networks[0].parameters())


def is_faster(model: Any) -> bool:
    """Our kernels use two threads at most, so torch's many threads win on very large critics."""
    has_few_threads = th.get_num_threads() <= 4
    return has_few_threads or model.device.type == "cuda" or model.batch_size * critic_size(model) < 130_000_000


def unmet_need(model: Any) -> str | None:
    """What the fused update lacks to stand in for SB3's, if anything."""
    return next((need for need, met in _needs(model) if not met), None)


def _needs(model: Any) -> Iterator[tuple[str, Any]]:
    """Each need is tested only once those before it are met."""
    actor, critics = model.actor, (model.critic, model.critic_target)
    on_card = model.device.type == "cuda"
    yield "the CPU, or a CUDA card and Triton", model.device.type == "cpu" or (on_card and has_triton())
    yield "kernels=True", model.policy.architecture.kernels
    yield "use_sde=False", not model.use_sde
    own = actor is model.policy.actor and _is_stock_actor(actor)
    yield "the policy's own actor, with no hooks and not compiled", own
    is_padded = actor.controller.padding(-1).any()
    yield "a refit_interval, for a circuit that was made to a budget", model.policy.refit_interval or not is_padded
    stock = all(type(critic) is QCritic and is_unaltered(critic) for critic in critics)
    yield "the policy's own critics, with no hooks and not compiled", stock
    networks = [network for critic in critics for network in critic.q_networks]
    yield "ReLU critics with no other layers or hooks", all(is_relu_network(n) and len(n) > 1 for n in networks)
    is_paired = _is_paired(*critics, on_card)
    yield "critics with one output, that share no weights and have float32 targets of their shape", is_paired
    shapes = {tuple(p.shape for p in network.parameters()) for network in networks}
    yield "critics of one shape, on a card", len(shapes) == 1 or not on_card
    trained = [(owner.optimizer, list(owner.parameters())) for owner in (actor, model.critic)]
    if model.ent_coef_optimizer is not None:
        trained.append((model.ent_coef_optimizer, [model.log_ent_coef]))
    for optimizer, parameters in trained:
        yield "plain Adam on float32", is_plain_adam(optimizer, on_card)
        hooked = any(p._backward_hooks or p._post_accumulate_grad_hooks for p in parameters)
        yield "parameters with no hooks", not hooked
        is_held = _holds(optimizer, parameters) and all(is_plain(p, on_card) for p in parameters)
        yield "one parameter group in each optimiser, with all that is not frozen", is_held
    owners = filter(None, (actor, model.critic, model.ent_coef_optimizer))
    yield "optimisers with no hooks", all(map(_has_only_our_hooks, owners))


def _is_stock_actor(actor: Any) -> bool:
    if type(actor) is not GaussianActor or type(actor.latent_pi) is not nn.Sequential:
        return False
    side: list[Any] = [*actor.latent_pi, actor.log_std]
    return (
        [type(module) for module in side] == [nn.Linear, nn.Tanh, nn.Linear]
        and all(module.bias is not None for module in side[::2])
        and side[0].out_features == STRIP
        and all(map(is_unaltered, actor.modules()))
        and all(
            type(m) is nn.ModuleList or type(m).__module__.startswith("sb3_dwc.") for m in actor.controller.modules()
        )
    )


def _is_paired(critic: Any, target: Any, on_card: bool) -> bool:
    online, lagging = ([p for network in c.q_networks for p in network.parameters()] for c in (critic, target))
    return (
        len(set(online)) == len(online)
        and [p.shape for p in online] == [p.shape for p in lagging]
        and all(is_plain(p, on_card) for p in lagging)
        and all(len(network[-1].weight) == 1 for network in critic.q_networks)
    )


def _holds(optimizer: th.optim.Optimizer, parameters: list[th.Tensor]) -> bool:
    held = [id(p) for group in optimizer.param_groups for p in group["params"] if p.requires_grad]
    return len(optimizer.param_groups) == 1 and set(held) == {id(p) for p in parameters if p.requires_grad}


def _has_only_our_hooks(owner: Any) -> bool:
    optimizer, ours = getattr(owner, "optimizer", owner), getattr(owner, "step_hooks", None)
    hooks = [*optimizer._optimizer_step_pre_hooks.values(), *optimizer._optimizer_step_post_hooks.values()]
    expected = [] if ours is None else [ours.before_step, ours.after_step]
    return hooks == expected and not (
        "step" in vars(optimizer) or _global_optimizer_pre_hooks or _global_optimizer_post_hooks
    )
