"""Closed-loop episodes, and the labelled states that they leave."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv

# Maps a batch of observations, and whether each starts an episode, to actions in the environment's units.
Actor = Callable[[Any, np.ndarray], np.ndarray]


class States(NamedTuple):
    """:param stakes: What the cost of an error is worked out from. See ``Teacher.stakes``."""

    values: th.Tensor
    labels: th.Tensor
    stakes: th.Tensor


class Round(NamedTuple):
    """
    :param returns: Of each environment's first episode, as far as it got.
    :param unfinished: Whether one of those episodes was still running.
    :param terminated: Whether an episode ended before its time limit.
    """

    returns: np.ndarray
    steps: int
    unfinished: bool
    terminated: bool


def roll_out(env: VecEnv, act: Actor, horizon: int, deadline: float, least_states: int = 0) -> Round:
    """Play until each environment has ended an episode and there are enough states; or to the horizon or deadline."""
    observation: Any = env.reset()
    starts, running, returns = np.ones(env.num_envs, bool), np.ones(env.num_envs, bool), np.zeros(env.num_envs)
    steps, terminated = 0, False
    while (running.any() or steps * env.num_envs < least_states) and steps < horizon:
        observation, rewards, starts, infos = env.step(act(observation, starts))
        terminated |= any(not infos[i].get("TimeLimit.truncated") for i in np.flatnonzero(starts))
        returns += np.where(running, rewards, 0)
        running &= ~starts
        steps += 1
        if time.monotonic() > deadline:
            break
    return Round(returns, steps, bool(running.any()), terminated)
