"""The values that a preset leaves to the task, by writing ``auto``."""

import warnings
from collections.abc import Mapping
from contextlib import closing
from operator import methodcaller
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.wrappers import MEMORY, kind_of, with_memory, without_wrappers
from sb3_dwc.sensors import Sensors
from sb3_dwc.wrappers import ask_each, changing_wrappers
from zoo_plugins.hook.presets import policy_options

_AUTO = "auto"
_GAMMAS, _GAMMA_WITHOUT_LIMIT = (0.95, 0.99), 0.98
_SHORT_EPISODE, _RETURN_STEPS = 500, 3
_LEAST_SUMS, _MOST_SUMS = 16, 64
_SCALED_REWARDS = {"norm_obs": False, "norm_reward": True}


def fitted_to_task(
    algo: str, hyperparams: dict[str, Any], env_id: str, env_kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """`fitted`, in an environment that is made only if there is something to fit."""
    # The Zoo stacks frames outside VecNormalize, from which SB3 would fill the replay buffer with single frames.
    if algo == "sac" and hyperparams.get("frame_stack") and hyperparams.get("normalize") == _SCALED_REWARDS:
        warnings.warn(
            "SAC cannot scale the rewards under frame_stack, so it learns from raw ones. To keep the scaling, stack "
            "the frames with VecFrameStack in vec_env_wrapper.",
            stacklevel=2,
        )
        hyperparams = {**hyperparams, "normalize": False}
    if _AUTO not in (hyperparams.get("gamma"), hyperparams.get("n_steps"), policy_options(hyperparams).get("sums")):
        return hyperparams
    with closing(Task(env_id, env_kwargs, hyperparams).make_vec_env()) as env:
        return fitted(hyperparams, env)


def fitted_to_zip(
    hyperparams: dict[str, Any], saved: SavedZip, env_id: str, env_kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """Put the task behind the registers of a model that trains on, unless it has a `Memory` of another origin."""
    if not saved.memory:
        return hyperparams
    with closing(Task(env_id, env_kwargs, without_wrappers(hyperparams, [MEMORY])).make_vec_env()) as env:
        return hyperparams if MEMORY in map(kind_of, changing_wrappers(env)) else with_memory(hyperparams, saved.memory)


def fitted(hyperparams: Mapping[str, Any], env: VecEnv) -> dict[str, Any]:
    """Return the hyperparameters with a number in place of each ``auto``. The environment is not stepped."""
    result, options = dict(hyperparams), policy_options(hyperparams)
    limit = max(ask_each(env, methodcaller("get_wrapper_attr", "_max_episode_steps")), default=None)
    if result.get("gamma") == _AUTO:
        result["gamma"] = round(float(np.clip(1 - 5 / limit, *_GAMMAS)), 4) if limit else _GAMMA_WITHOUT_LIMIT
    if result.get("n_steps") == _AUTO:
        # SB3 has n-step returns in its plain buffer only.
        is_plain = not isinstance(env.observation_space, spaces.Dict) and not result.get("replay_buffer_class")
        is_long = limit and limit > _SHORT_EPISODE
        result["n_steps"] = _RETURN_STEPS if is_long and is_plain and not result.get("optimize_memory_usage") else 1
    if options.get("sums") == _AUTO:
        result["policy_kwargs"] = {**options, "sums": _sums(Sensors(env.observation_space))}
    return result


def _sums(sensors: Sensors) -> int | None:
    """Learnt sums replace the sensors' own thermometers, so there must be enough of them to carry every sensor."""
    count = int((~sensors.integer).sum())
    return max(2 * count, _LEAST_SUMS) if 2 <= count <= _MOST_SUMS // 2 else None
