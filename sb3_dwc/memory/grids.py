"""Choosing the grid to which the registers round each sensor and action."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_GRID_BITS
from hw_export.circuit.parts import Action
from hw_export.ports.io_file import Channel
from sb3_dwc.sensors import Sensors
from sb3_dwc.wrappers import is_passive

PROBE_STEPS, _PROBE_EPISODE = 1000, 100
_HEADROOM = 16  # times what random actions reach, since a trained policy goes further
_LOOSEST_BOUNDS = 64  # times that reach; wider ones only stand in for infinity


@contextmanager
def _unwatched(env: gym.Env) -> Iterator[gym.Env]:
    """The environment without its passive wrappers but for time limits, so that no monitor counts these episodes."""
    layers: list[Any] = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    kept = [own for own in layers[:-1] if not is_passive(own) or "_max_episode_steps" in vars(own)] + layers[-1:]
    bare = vars(env.unwrapped)
    seeding = {name: bare.get(name) for name in ("_np_random", "_np_random_seed")}
    try:
        for outer, inner in pairwise(kept):
            outer.env = inner
        yield kept[0]
    finally:
        for outer, inner in pairwise(layers):
            outer.env = inner
        bare.update(seeding)


def probe(env: gym.Env, flatten: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Return the sensors under random actions. It is the same every time, and leaves the environment's seed alone."""
    actions, seen, left = copy.deepcopy(env.action_space), [], 0
    actions.seed(0)
    with _unwatched(env) as plant:
        for step in range(PROBE_STEPS):
            if left:
                observation, _, terminated, truncated, _ = plant.step(actions.sample())
                left = 0 if terminated or truncated else left - 1
            else:
                observation, left = plant.reset(seed=step)[0], _PROBE_EPISODE
            seen.append(flatten(observation)[0].copy())
    return np.array(seen, dtype=np.float64)


def given_grid(channel: Channel, bits: int) -> Grid | None:
    if channel.scale is None:
        return None
    if (channel.bits or bits) > MAX_GRID_BITS:
        raise ValueError(
            f"{channel.place}: registers count in words of at most {MAX_GRID_BITS} bits. Describe only the top "
            f"{MAX_GRID_BITS} here; the export may still take the whole word."
        )
    return Grid(channel.bits or bits, channel.signed is not False, channel.scale, channel.offset or 0.0)


def sensor_grid(sensors: Sensors, index: int, seen: np.ndarray, bits: int) -> Grid:
    low, high = float(sensors.low[index]), float(sensors.high[index])
    if sensors.integer[index] and high - low < 1 << MAX_GRID_BITS:
        return Grid(max(int(high - low).bit_length(), 1), False, 1.0, low)
    seen = seen[np.isfinite(seen)]
    least, most = (float(seen.min()), float(seen.max())) if len(seen) else (0.0, 0.0)
    reach = most - least or max(abs(most), 1.0)
    margin = (_HEADROOM - 1) / 2 * reach
    if not low <= least <= most <= high:  # The environment does not keep to its own bounds.
        low, high = -np.inf, np.inf
    if not 0 < high - low <= _LOOSEST_BOUNDS * reach:
        low, high = max(low, least - margin), min(high, most + margin)
    return Grid.covering(low, high, bits)


def action_grids(actions: Sequence[Action], channels: Sequence[Channel], bits: int) -> list[Grid]:
    """Where none is given, that of an export's automatic word, so that the register takes no logic of its own."""
    grids = []
    for action, channel in zip(actions, channels, strict=True):
        if action.discrete:
            grids.append(Grid(max(int(action.high).bit_length(), 1), False, 1.0))
        elif given := given_grid(channel, bits):
            grids.append(given)
        elif action.high - action.low < 1e30:
            own, reach = channel.bits or bits, (action.high - action.low) / 2 or 1.0
            grids.append(Grid(own, True, reach / max((1 << (own - 1)) - 1, 1), (action.low + action.high) / 2))
        else:
            raise ValueError(
                f"{action.name} has no bounds, so its register has no range. Give it bounds, describe it in `io`, or "
                "set last_action=False."
            )
    return grids
