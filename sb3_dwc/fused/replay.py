"""A replay buffer's ``sample``, with the same random numbers and without the detour through torch."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.sensors import Sensors

_METHODS = "sample", "_get_samples", "to_torch"
_SAMPLING = attrgetter(*_METHODS)


class Batch(NamedTuple):
    values: np.ndarray  # float32 [2 * batch, sensors]: the observations, and then the next observations
    actions: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray  # of the next observation's value, and 0 where the episode terminated


@kernel
def _follow_episodes(
    rows: np.ndarray,
    lanes: np.ndarray,
    dones: np.ndarray,
    timeouts: np.ndarray,
    newest: int,
    gamma: float,
    steps: np.ndarray,
    shares: np.ndarray,
    discounts: np.ndarray,
) -> None:
    """Go on from each row until its episode or the stored data ends.

    ``steps[n, sample]`` gets the flat index of step n, or of the last step, and ``shares`` the weight of its reward.
    """
    for sample in range(len(rows)):
        row, lane, discount, going = rows[sample], lanes[sample], 1.0, True
        for n in range(len(steps)):
            steps[n, sample], shares[n, sample] = row * dones.shape[1] + lane, discount * going
            if going:
                discount *= gamma
                discounts[sample] = discount * (1 - dones[row, lane] * (1 - timeouts[row, lane]))
                going = dones[row, lane] == 0 and timeouts[row, lane] == 0 and row != newest
            if going:
                row = row + 1 if row + 1 < len(dones) else 0


def _is_stock(buffer: Any, kind: type) -> bool:
    """A subclass may store and scale as it likes, as long as it samples as ``kind`` does."""
    return (
        isinstance(buffer, kind)
        and _SAMPLING(type(buffer)) == _SAMPLING(kind)
        and vars(buffer).keys().isdisjoint(_METHODS)
    )


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def sample(model: Any, sensors: Sensors, size: int) -> Batch:
    buffer, env = model.replay_buffer, model._vec_normalize_env
    if _is_stock(buffer, NStepReplayBuffer):
        horizon, gamma = buffer.n_steps, buffer.gamma
    elif _is_stock(buffer, ReplayBuffer) and not buffer.optimize_memory_usage:
        horizon, gamma = 1, model.gamma
    else:
        return _converted(_own_sample(buffer, size, env), sensors, model.gamma)
    rows = np.random.randint(0, buffer.size(), size)
    lanes = np.random.randint(0, buffer.n_envs, size) if buffer.n_envs > 1 else np.zeros_like(rows)
    steps, shares = np.empty((horizon, size), np.int64), np.empty((horizon, size), np.float32)
    discounts, newest = np.empty(size, np.float32), (buffer.pos - 1) % buffer.buffer_size
    _follow_episodes(rows, lanes, buffer.dones, buffer.timeouts, newest, float(gamma), steps, shares, discounts)
    rewards = buffer._normalize_reward(buffer.rewards.take(steps.T), env)
    values = np.empty((2, size, len(sensors)), np.float32)
    for half, stored, at in (0, buffer.observations, steps[0]), (1, buffer.next_observations, steps[-1]):
        values[half] = buffer._normalize_obs(_flat(stored).take(at, axis=0), env).reshape(size, -1)
    actions = _flat(buffer.actions).take(steps[0], axis=0)
    return Batch(_flat(values), actions, np.einsum("ij,ji->i", rewards, shares), discounts)


def _own_sample(buffer: Any, size: int, env: Any) -> Any:
    """On the host, or it would go to a card and back."""
    device, buffer.device = buffer.device, th.device("cpu")
    try:
        return buffer.sample(size, env=env)
    finally:
        buffer.device = device


def _converted(data: Any, sensors: Sensors, gamma: float) -> Batch:
    values = th.cat([sensors.flatten(part) for part in (data.observations, data.next_observations)])
    discounts = (1 - data.dones) * (gamma if getattr(data, "discounts", None) is None else data.discounts)
    return Batch(*(part.cpu().numpy() for part in (values, data.actions, data.rewards.ravel(), discounts.ravel())))
