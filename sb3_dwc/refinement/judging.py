"""Teaching the critics what the present circuit's actions are worth."""

from typing import Any, NamedTuple

import torch as th
from stable_baselines3.common.utils import polyak_update

from sb3_dwc.divergence import check_loss

_LONGEST_HORIZON = 1000
_LEAST_SPREAD = 0.1  # of the mean reward, for a task that only pays for staying alive
_CHUNK = 2048


class Units(NamedTuple):
    """The critics learn ``(value - centre) / scale``. New ones then start near the truth, in any units."""

    centre: float
    scale: float


def units_of(model: Any) -> Units:
    buffer = model.replay_buffer
    rewards = buffer._normalize_reward(buffer.rewards[: buffer.size()], model._vec_normalize_env)
    mean, horizon = float(rewards.mean()), 1 / max(1 - model.gamma, 1 / _LONGEST_HORIZON)
    spread = max(float(rewards.std()), _LEAST_SPREAD * abs(mean)) or 1.0
    return Units(mean * horizon, spread * horizon**0.5)


def train_critics(model: Any, centre: float, scale: float, batch_size: int, move_targets: bool) -> float:
    """Take one step, and return its loss. Unlike SAC's, the values are those of the circuit without noise."""
    batch = model.replay_buffer.sample(batch_size, env=model._vec_normalize_env)
    with th.no_grad():
        following = model.actor(batch.next_observations, deterministic=True)
        ahead = centre + scale * th.cat(model.critic_target(batch.next_observations, following), dim=1)
        discounts = (1 - batch.dones) * (model.gamma if batch.discounts is None else batch.discounts)
        targets = (batch.rewards + discounts * ahead.mean(dim=1, keepdim=True) - centre) / scale
    loss = 0.5 * (th.cat(model.critic(batch.observations, batch.actions), dim=1) - targets).square().mean(dim=0).sum()
    check_loss(value := loss.item())
    model.critic.optimizer.zero_grad()
    loss.backward()
    model.critic.optimizer.step()
    if move_targets:
        polyak_update(model.critic.parameters(), model.critic_target.parameters(), model.tau)
    return value


def action_slopes(model: Any, values: th.Tensor, actions: th.Tensor) -> th.Tensor:
    """The slope of the value along each action, by the target critics, which average out the last updates' noise.

    :param values: Raw observations, flat.
    """
    critic, normalizer, slopes = model.critic_target, model.policy.controller.normalizer, []
    for some_values, some_actions in zip(values.split(_CHUNK), actions.split(_CHUNK), strict=True):
        features = normalizer.float_features(normalizer(some_values.to(model.device)))
        some_actions = some_actions.to(model.device).requires_grad_()
        rows = th.cat([features, some_actions], dim=1)
        slopes += th.autograd.grad([network(rows).sum() for network in critic.q_networks], some_actions)
    return th.cat(slopes).cpu()
