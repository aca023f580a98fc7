"""The Zoo's ``default`` presets as a model, for those who train from Python."""

from typing import Any

import gymnasium as gym
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize, unwrap_vec_normalize

from hw_export.files.yaml_file import read_yaml
from hw_export.sources.envs.tasks import Task
from zoo_plugins.hook.fitting import fitted
from zoo_plugins.hook.presets import overlay, preset_file


def recipe(env: str | gym.Env | VecEnv, **changes: Any) -> SAC | PPO:
    """Return an untrained DWC with settings for a new task: SAC for continuous actions, PPO for discrete ones.

    They suit a gait or a swing-up. To hold a set point, use ``design``.

    Give ``learn`` all the steps in one call, because the learning rate falls to zero over them.

    :param env: An id, an environment or a VecEnv. The model scales its rewards, and reads its raw observations.
    :param changes: Arguments of the algorithm, such as ``seed``, which replace the recipe's. ``policy_kwargs`` are
        merged key by key, and ``policy="MlpPolicy"`` gives a float policy with the other settings.
    """
    vec_env = _vectorised(env)
    algorithm: Any = SAC if isinstance(vec_env.action_space, gym.spaces.Box) else PPO
    preset = read_yaml(preset_file(algorithm.__name__.lower())).data["default"]
    preset = ExperimentManager._preprocess_schedules(_shared(preset, vec_env.num_envs))
    settings = fitted(overlay(preset, changes), vec_env)
    scaling = settings.pop("normalize")
    del settings["n_timesteps"]
    if scaling and unwrap_vec_normalize(vec_env) is None:
        vec_env = VecNormalize(vec_env, gamma=settings["gamma"], **scaling)
    return algorithm(env=vec_env, **settings)


def _vectorised(env: str | gym.Env | VecEnv) -> VecEnv:
    if isinstance(env, str):
        return Task(env).make_vec_env()
    if isinstance(env, gym.Env):
        return DummyVecEnv([lambda: env if is_wrapped(env, Monitor) else Monitor(env)])
    if not isinstance(env, VecEnv):
        raise ValueError(f"env must be an environment, its id or a VecEnv; got {env!r:.200}.")
    return env


def _shared(preset: dict[str, Any], copies: int) -> dict[str, Any]:
    """The presets are for one environment. Several share the steps between two updates, so the pace stays the same."""
    if "train_freq" not in preset:
        return {**preset, "n_steps": max(preset["n_steps"] // copies, 16)}
    steps = max(preset["train_freq"] // copies, 1)
    updates = round(preset["gradient_steps"] * steps * copies / preset["train_freq"])
    return {**preset, "train_freq": steps, "gradient_steps": updates}
