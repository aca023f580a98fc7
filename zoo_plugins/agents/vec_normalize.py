"""The `VecNormalize` statistics that live beside an agent."""

from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

import zoo_plugins.agents.legacy as legacy


def load_statistics(path: Path) -> VecNormalize:
    """Unpickle a ``vecnormalize.pkl``, frozen and attached to no environment."""
    content = path.read_bytes()
    try:
        statistics = legacy.unpickle(content)
    except Exception as error:  # A damaged pickle can raise anything.
        raise ValueError(f"{path} cannot be read ({error}). Give a file written by VecNormalize.save().") from error
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"{path} holds no VecNormalize statistics. Give a file written by VecNormalize.save().")
    statistics.observation_space = legacy.current_space(statistics.observation_space)
    statistics.action_space = legacy.current_space(statistics.action_space)
    statistics.training = statistics.norm_reward = False
    # Pickling drops these two, and pickling again expects them.
    statistics.class_attributes, statistics.returns = {}, np.zeros(1)
    return statistics


def normalize(statistics: VecNormalize, observation: Any, frames: int = 1) -> Any:
    """Normalise raw observations that are ``frames`` deep along their last axis, as the Zoo does before it stacks."""
    if frames == 1 or not statistics.norm_obs:
        return statistics.normalize_obs(observation)
    is_dict = isinstance(observation, dict)
    parts: dict[Any, list[np.ndarray]] = {
        key: np.split(part, frames, axis=-1) for key, part in (observation if is_dict else {0: observation}).items()
    }
    stacked: dict[Any, list[np.ndarray]] = {key: [] for key in parts}
    for age in range(frames):
        raw = {key: part[age] for key, part in parts.items()}
        scaled: Any = statistics.normalize_obs(raw) if is_dict else {0: statistics.normalize_obs(raw[0])}
        for key, part in raw.items():
            space = statistics.observation_space[key] if is_dict else statistics.observation_space  # type: ignore[index]
            # Frames from before the episode's start are zeros, and the agent saw them as zeros.
            seen = part.any(axis=tuple(range(-len(space.shape or ()), 0)), keepdims=True) | (age == frames - 1)
            stacked[key].append(scaled[key] * seen)
    joined = {key: np.concatenate(part, axis=-1) for key, part in stacked.items()}
    return joined if is_dict else joined[0]
