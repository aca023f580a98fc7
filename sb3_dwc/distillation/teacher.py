"""Any agent, as a source of labels and of what an error costs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.head import choices, count_groups
from sb3_dwc.sensors import Sensors

_LEAST_WEIGHT, _MOST_WEIGHT = 0.2, 20.0  # of the mean


def _shapes(space: spaces.Space) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: part.shape for key, part in space.spaces.items()}
    return space.shape


def _actions(space: spaces.Space) -> str:
    return f"with {sizes} choices" if (sizes := choices(space)) else str(space.shape)


class Teacher:
    """Actions here are flat and run from -1 to 1. A discrete action has a column per choice, and the highest wins.

    :param model: Anything with SB3's ``predict``.
    :param normalize: Maps raw observations to what the model takes.
    """

    def __init__(self, model: Any, env: VecEnv, normalize: Callable[[Any], Any]) -> None:
        if hasattr(model, "observation_space"):
            ours, theirs = ((_shapes(x.observation_space), _actions(x.action_space)) for x in (model, env))
            if ours != theirs:
                raise ValueError(
                    f"The teacher has observations {ours[0]} and actions {ours[1]}, but the environment has "
                    f"observations {theirs[0]} and actions {theirs[1]}: use the environment and wrappers that it was "
                    "trained with."
                )
        self.model, self._normalize = model, normalize
        self._space: Any = env.action_space
        self.sensors, self.choices = Sensors(env.observation_space), choices(env.action_space)
        self.groups = count_groups(env.action_space)
        self._policy: Any = getattr(model, "policy", None)
        self._critic: Any = getattr(self._policy, "critic", None)
        self._state, self._turn = None, 0

    @property
    def has_critic(self) -> bool:
        """One that was never trained, as a student's own, would only mislead."""
        return hasattr(self._critic, "q_networks") and self.model._n_updates > 0

    @th.no_grad()
    def label(self, observation: Any, episode_starts: np.ndarray) -> tuple[th.Tensor, th.Tensor]:
        """Return the teacher's actions, and their stakes: what its critic reads, or its score of each choice."""
        seen = self._normalize(observation)
        actions, self._state = self.model.predict(seen, self._state, episode_starts, deterministic=True)
        if actions.shape[1:] != self._space.shape:
            raise ValueError(
                f"The teacher has actions {actions.shape[1:]}, but the environment has {self._space.shape}: use the "
                "environment that it was trained on."
            )
        if self.choices:
            chosen = th.from_numpy(actions).long().reshape(len(actions), -1).T
            one_hot = th.cat([th.eye(size)[column] for size, column in zip(self.choices, chosen, strict=True)], dim=1)
            return 2 * one_hot - 1, self._scores(seen, one_hot).cpu()
        low, high = self._space.low, self._space.high
        scaled = th.tensor(2 * (actions - low) / np.where(high > low, high - low, 1) - 1).float().flatten(1)
        if not self.has_critic:
            return scaled, scaled[:, :0]
        tensors = self._policy.obs_to_tensor(seen)[0]
        return scaled, self._critic.extract_features(tensors, self._critic.features_extractor).cpu()

    def _scores(self, seen: Any, one_hot: th.Tensor) -> th.Tensor:
        """Each choice's value or probability, where the teacher has one."""
        policy = self._policy
        if hasattr(policy, "q_net"):
            return policy.q_net(policy.obs_to_tensor(seen)[0])
        if hasattr(policy, "quantile_net"):
            return policy.quantile_net(policy.obs_to_tensor(seen)[0]).mean(dim=1)
        if not isinstance(policy, ActorCriticPolicy) or self._state is not None:
            return one_hot
        parts: Any = policy.get_distribution(policy.obs_to_tensor(seen)[0]).distribution
        return th.cat([part.probs for part in (parts if isinstance(parts, list) else [parts])], dim=1)

    def to_environment(self, actions: th.Tensor) -> np.ndarray:
        if self.choices:
            chosen = th.stack([part.argmax(dim=1) for part in actions.split(self.choices, dim=1)], dim=1)
            return chosen.numpy().reshape(-1, *self._space.shape)
        scaled = actions.clamp(-1, 1).numpy().reshape(-1, *self._space.shape)
        return self._space.low + 0.5 * (scaled + 1) * (self._space.high - self._space.low)

    def disturb(self, actions: th.Tensor, most: float) -> th.Tensor:
        """Add noise, from none in the first environment to ``most`` in the last."""
        reach = most * (4 if self.choices else 1)  # a choice changes only once the noise bridges -1 and 1
        return actions + th.linspace(0, reach, len(actions))[:, None] * th.randn_like(actions)

    def regrets(self, scores: th.Tensor) -> th.Tensor:
        """Weigh each choice by what taking it loses, and the best by what missing it loses."""
        parts = []
        for part in scores.split(self.choices, dim=1):
            top = part.topk(min(2, part.shape[1]), dim=1).values
            parts.append(top[:, :1] - th.minimum(part, top[:, -1:]))
        return balanced(th.cat(parts, dim=1))

    def values(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The critic's values. Its networks take turns, which halves the cost."""
        self._turn = (self._turn + 1) % len(self._critic.q_networks)
        inputs = th.cat([features, actions], dim=1).to(self.model.device)
        return self._critic.q_networks[self._turn](inputs).mean(dim=1).cpu()

    def value_slope(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The critic's gradient at ``actions``."""
        actions = actions.detach().requires_grad_()
        return th.autograd.grad(self.values(features, actions).sum(), actions)[0]


def balanced(weights: th.Tensor) -> th.Tensor:
    """Scale weights to suit every reward scale, so that no state is ignored and none rules."""
    return _LEAST_WEIGHT + (weights / (weights.mean() + 1e-30)).clamp(max=_MOST_WEIGHT)
