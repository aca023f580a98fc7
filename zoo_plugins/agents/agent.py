"""Loading any SB3 or sb3-contrib agent, with the statistics and wrappers that it was trained with."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import zoo_plugins.agents.legacy as legacy
from hw_export.envs.tasks import Task, describe
from hw_export.models.run_folder import Run, find_run
from hw_export.models.saved_zip import SavedZip
from zoo_plugins.agents.vec_normalize import load_statistics, normalize


@dataclass(frozen=True)
class Agent:
    """A trained model that acts on raw observations.

    :param model: For inference only: it has no environment, replay buffer or learning rate.
    :param vec_normalize: Frozen statistics, or None if the model saw raw observations. They cover one frame.
    """

    model: BaseAlgorithm
    vec_normalize: VecNormalize | None
    task: Task

    def make_env(self, n_envs: int = 1, seed: int | None = None) -> VecEnv:
        """Make the environment with the run's arguments, wrappers and frame stacking. Its observations are raw."""
        return self.task.make_vec_env(n_envs, seed)

    def normalize(self, observation: Any) -> Any:
        """Map raw observations to what ``model`` and its critics take."""
        if self.vec_normalize is None:
            return observation
        return normalize(self.vec_normalize, observation, self.task.frames)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """SB3's ``predict``, on raw observations."""
        return self.model.predict(self.normalize(observation), state, episode_start, deterministic)


def load_agent(
    path: str | PathLike[str],
    env_id: str | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
    device: str = "cpu",
) -> Agent:
    """Load a zip or a Zoo run folder. This unpickles it, so load only what you trust.

    :param env_id: By default, the environment of the Zoo run.
    :param env_kwargs: Laid over those of the run.
    :param vecnormalize: A ``VecNormalize`` file, for statistics that are not in a run folder.
    :raises ValueError: If the file is no model, or the model does not fit the environment.
    """
    run = find_run(path, vecnormalize)
    return load_run(run, Task.of_run(run, env_id, env_kwargs, gym_packages), device)


def load_run(run: Run, task: Task, device: str = "cpu") -> Agent:
    saved = SavedZip(run.model)
    with closing(task.make_vec_env()) as env:  # First, since it imports the packages that the pickles may name.
        model = _load_model(saved, device)
        check_fit(str(run.model), model, env, task.env_id)
    agent = Agent(model, None, task)
    if run.vecnormalize is not None and (statistics := load_statistics(run.vecnormalize)).norm_obs:
        agent = Agent(model, statistics, task)
        _check_statistics(str(run.vecnormalize), agent)
    elif run.vecnormalize is None and not run.config and _was_normalized(saved):
        warnings.warn(
            f"{run.model} was trained under VecNormalize, whose statistics are not in the zip. "
            "Unless it scaled only rewards, give the run folder, or name the file with --vecnormalize.",
            stacklevel=2,
        )
    return agent


def check_fit(name: str, model: BaseAlgorithm, env: VecEnv, env_id: str) -> None:
    """Refuse a model whose spaces have other shapes than the environment's."""
    seen, given = model.observation_space, env.observation_space
    # SB3 moves an image's channels to the front, and `predict` does the same.
    is_image = is_image_space(seen) and is_image_space(given) and sorted(seen.shape or ()) == sorted(given.shape or ())
    if (describe(seen) != describe(given) and not is_image) or describe(model.action_space) != describe(
        env.action_space
    ):
        raise ValueError(
            f"{name} takes observations {describe(seen)} and gives actions {describe(model.action_space)}, "
            f"but {env_id} has observations {describe(given)} and actions {describe(env.action_space)}. "
            "Name the environment that it was trained on, or give its run folder if it had wrappers."
        )
    ours, theirs = model.action_space, env.action_space
    if isinstance(ours, gym.spaces.Box) and ours != theirs and ours.dtype == theirs.dtype:
        warnings.warn(f"{name} was trained with the actions {ours}, but {env_id} has {theirs}.", stacklevel=2)


def _check_statistics(name: str, agent: Agent) -> None:
    assert agent.vec_normalize is not None
    covered, needed = agent.vec_normalize.observation_space, agent.model.observation_space
    if gym.spaces.flatdim(covered) * agent.task.frames != gym.spaces.flatdim(needed):
        raise ValueError(
            f"{name} has statistics for observations {describe(covered)}, but the model takes {describe(needed)}. "
            "Give the file that was saved with this model."
        )


def _was_normalized(saved: SavedZip) -> bool:
    """Under VecNormalize, SB3 saves the last observation twice: as the policy saw it, and raw."""
    seen, raw = saved.pickled("_last_obs"), saved.pickled("_last_original_obs")
    if seen is None or raw is None:
        return False
    if "gae_lambda" in saved.data:
        return True
    # Off-policy algorithms always keep both. Only the cast to float32 gives VecNormalize away.
    last, original = legacy.unpickle(seen), legacy.unpickle(raw)
    return isinstance(last, np.ndarray) and last.dtype != original.dtype


def _load_model(saved: SavedZip, device: str) -> BaseAlgorithm:
    name = saved.algorithm
    algorithm: type[BaseAlgorithm] = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    # Whatever only training needs is left pickled: lambdas do not survive a change of Python version.
    replaced: dict[str, Any] = {
        **dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "delta_std", "delta_std_schedule"), 0.0),
        **dict.fromkeys(("clip_range_vf", "exploration_schedule", "action_noise", "env", "seed", "tensorboard_log")),
        **dict.fromkeys(("_last_obs", "_last_original_obs", "ep_info_buffer", "ep_success_buffer")),
        "replay_buffer_class": None,
        "replay_buffer_kwargs": {},
        "buffer_size": 1,
        "optimize_memory_usage": False,
        "verbose": 0,
    }
    if name in ("PPO", "RecurrentPPO", "MaskablePPO", "A2C", "TRPO"):
        replaced.update(rollout_buffer_class=None, rollout_buffer_kwargs={})
    try:
        for key in ("observation_space", "action_space"):
            replaced[key] = legacy.current_space(legacy.unpickle(saved.pickled(key) or b""))
        if "sde_net_arch" in saved.policy_options:  # SB3 dropped this option in 1.7.
            pickled = saved.pickled("policy_kwargs")
            options = legacy.unpickle(pickled) if pickled else saved.policy_options
            replaced["policy_kwargs"] = {key: value for key, value in options.items() if key != "sde_net_arch"}
        # Building a policy draws initial weights, which must not shift the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            model = algorithm.load(saved.path, device=device, custom_objects=replaced)
    except ImportError as error:
        raise ValueError(f"{saved.path} needs a module that is missing here ({error}). Install it.") from error
    except Exception as error:  # A damaged pickle or tensor file can raise anything.
        raise ValueError(f"{saved.path} cannot be loaded as {name}: {type(error).__name__}: {error}") from error
    model.policy.set_training_mode(False)
    return model
