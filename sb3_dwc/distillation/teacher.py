"""Any SB3 agent with continuous actions, as a source of labels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.sensors import Sensors


def _shapes(space: spaces.Space) -> Any:
    return {key: part.shape for key, part in space.spaces.items()} if isinstance(space, spaces.Dict) else space.shape


class Teacher:
    """Actions here are flat and scaled to [-1, 1].

    :param normalize: Maps raw observations to what the model takes.
    """

    def __init__(self, model: Any, env: VecEnv, normalize: Callable[[Any], Any]) -> None:
        if not isinstance(model.action_space, spaces.Box):
            raise ValueError(
                f"Distillation needs continuous actions, and the teacher has {model.action_space}: "
                'train with PPO("DWCPolicy", env) instead.'
            )
        ours, theirs = ((_shapes(x.observation_space), _shapes(x.action_space)) for x in (model, env))
        if ours != theirs:
            raise ValueError(
                f"The teacher has observations {ours[0]} and actions {ours[1]}, but the environment has observations "
                f"{theirs[0]} and actions {theirs[1]}: use the environment and wrappers that it was trained with."
            )
        self.model, self._normalize, self._action_space = model, normalize, env.action_space
        self.sensors = Sensors(env.observation_space)
        self._critic: Any = getattr(model.policy, "critic", None)
        self._state, self._turn = None, 0

    @property
    def has_critic(self) -> bool:
        return hasattr(self._critic, "q_networks")

    @th.no_grad()
    def label(self, observation: Any, episode_starts: np.ndarray) -> tuple[th.Tensor, th.Tensor]:
        """Return the teacher's actions, and the features that its critic reads (none without a critic)."""
        seen = self._normalize(observation)
        actions, self._state = self.model.predict(seen, self._state, episode_starts, deterministic=True)
        low, high = self._action_space.low, self._action_space.high  # type: ignore[attr-defined]
        scaled = th.tensor(2 * (actions - low) / np.where(high > low, high - low, 1) - 1).float().flatten(1)
        if not self.has_critic:
            return scaled, scaled[:, :0]
        tensors = self.model.policy.obs_to_tensor(seen)[0]
        return scaled, self._critic.extract_features(tensors, self._critic.features_extractor).cpu()

    def value_slope(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The critic's gradient at ``actions``. Its networks take turns, which halves the cost."""
        self._turn = (self._turn + 1) % len(self._critic.q_networks)
        actions = actions.detach().requires_grad_()
        inputs = th.cat([features, actions], dim=1).to(self.model.device)
        return th.autograd.grad(self._critic.q_networks[self._turn](inputs).mean(dim=1).sum(), actions)[0]
