"""The student: an ordinary SAC model whose controller is trained by imitation."""

import math
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.controller import Controller
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN

_DEFAULTS = {"lut_layers": [256, 256], "thermometer_span": 3.0, "log_alpha_init": 1.6}
# For RL afterwards: the new critics first learn what the student does, and then move it gently.
_CONTINUATION = {"actor_delay": 10_000, "actor_lr_factor": 0.1}
_EXPLORATION_STD = 0.1
_SETTLED_BATCHES = 1e8


def make_student(env: VecEnv, policy_kwargs: dict[str, Any]) -> SAC:
    student = SAC(
        "DWCPolicy",
        None,  # type: ignore[arg-type]
        learning_rate=1e-3,
        learning_starts=0,
        ent_coef="auto_0.02",
        target_entropy=-float(np.prod(env.action_space.shape or ())),
        policy_kwargs=_DEFAULTS | _CONTINUATION | policy_kwargs,
        device="cpu",
        _init_setup_model=False,
    )
    # Not built on `env`, whose count of environments would bind whoever trains the student next.
    student.observation_space, student.action_space, student.n_envs = env.observation_space, env.action_space, 1
    student._setup_model()
    spread: Any = student.actor.log_std
    th.nn.init.zeros_(spread.weight)
    unit = 2 * (math.log(_EXPLORATION_STD) - LOG_STD_MIN) / (LOG_STD_MAX - LOG_STD_MIN) - 1
    th.nn.init.constant_(spread.bias, math.atanh(unit))
    return student


def fix_statistics(controller: Controller, values: th.Tensor) -> None:
    """Set the statistics for good: RL on a fresh replay buffer would otherwise move every threshold."""
    data = values.double().numpy()
    controller.normalizer.set_statistics(data.mean(axis=0), data.var(axis=0), _SETTLED_BATCHES)
