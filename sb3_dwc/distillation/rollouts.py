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
    :param starts: Whether each state starts an episode, by ``[step, environment]``.
    :param driven: The flat actions that the plant got, likewise.
    :param actions: The teacher's own, likewise. They are NaN where it failed or was not asked.
    """

    returns: np.ndarray
    steps: int
    unfinished: bool
    terminated: bool
    starts: np.ndarray
    driven: np.ndarray
    actions: np.ndarray = np.zeros(0)


def roll_out(env: VecEnv, act: Actor, horizon: int, deadline: float, least_states: int = 0) -> Round:
    """Play until each environment has ended an episode and there are enough states; or to the horizon or deadline."""
    observation: Any = env.reset()
    starts, running, returns = np.ones(env.num_envs, bool), np.ones(env.num_envs, bool), np.zeros(env.num_envs)
    past, terminated = list[tuple[np.ndarray, np.ndarray]](), False
    while (running.any() or len(past) * env.num_envs < least_states) and len(past) < horizon:
        actions = act(observation, starts)
        past.append((starts, np.array(actions).reshape(env.num_envs, -1)))  # a copy, since a plant may write to them
        observation, rewards, starts, infos = env.step(actions)
        terminated |= any(not infos[i].get("TimeLimit.truncated") for i in np.flatnonzero(starts))
        returns += np.where(running, rewards, 0)
        running &= ~starts
        if time.monotonic() > deadline:
            break
    starts, driven = map(np.stack, zip(*past, strict=True))
    return Round(returns, len(past), bool(running.any()), terminated, starts, driven)
