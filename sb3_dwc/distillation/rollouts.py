"""Closed-loop episodes, and the labelled states that they leave."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.distillation.teacher import Teacher

# Maps flat observations and the teacher's actions to the actions to take, in [-1, 1].
Driver = Callable[[th.Tensor, th.Tensor], th.Tensor]

_MIN_STEPS = 4000  # per round, so that short episodes still give enough states
_MAX_EPISODE_STEPS = 10_000  # for environments with no time limit


class States(NamedTuple):
    """:param stakes: What the cost of an error is worked out from. See ``Teacher.label``."""

    values: th.Tensor
    labels: th.Tensor
    stakes: th.Tensor


class Round(NamedTuple):
    """
    :param states: Indexed ``[step, environment]``.
    :param returns: Of each environment's first episode; none if time ran out.
    :param terminated: Whether an episode ended before its time limit.
    """

    states: States
    returns: np.ndarray
    terminated: bool


def roll_out(env: VecEnv, teacher: Teacher, driver: Driver, deadline: float) -> Round:
    observation: Any = env.reset()
    starts, running, returns = np.ones(env.num_envs, bool), np.ones(env.num_envs, bool), np.zeros(env.num_envs)
    steps: list[States] = []
    terminated = False
    while (running.any() or len(steps) * env.num_envs < _MIN_STEPS) and len(steps) < _MAX_EPISODE_STEPS:
        values = teacher.sensors.flatten(observation)
        if not np.isfinite(values.numpy()).all():
            raise ValueError("The environment gave a NaN or infinite observation: mend it; VecCheckNan shows the step.")
        steps.append(States(values.clone(), *teacher.label(observation, starts)))
        with th.no_grad():
            actions = teacher.to_environment(driver(values, steps[-1].labels))
        observation, rewards, starts, infos = env.step(actions)
        terminated |= any(not infos[i].get("TimeLimit.truncated") for i in np.flatnonzero(starts))
        returns += rewards * running
        running &= ~starts
        if time.monotonic() > deadline:
            break
    finished = not running.any() or len(steps) == _MAX_EPISODE_STEPS
    states = States(*(th.stack(column) for column in zip(*steps, strict=True)))
    return Round(states, returns if finished else returns[:0], terminated)
