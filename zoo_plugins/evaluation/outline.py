"""A float agent's sensors and actions, in a Circuit that has no logic, so that the exporter can choose its words."""

from typing import Any

import gymnasium as gym
import numpy as np

from hw_export.circuit import Action, Circuit, Group, Sensor
from sb3_dwc.sensors import Sensors
from zoo_plugins.agents import Agent


def outline(agent: Agent, batches: list[Any]) -> Circuit:
    """The statistics are those of ``VecNormalize`` where it has them, and else those of the recorded batches."""
    try:
        flat = Sensors(agent.model.observation_space)
    except ValueError as error:
        raise ValueError("Noise and quantisation apply to sensor vectors, and this agent takes an image.") from error
    moments = [_moments(agent, key, batches) for key, _ in flat.shapes]
    mean, std = (np.concatenate(column).tolist() for column in zip(*moments, strict=True))
    columns = (flat.names, flat.low.tolist(), flat.high.tolist(), mean, std, flat.integer.tolist())
    space = agent.model.action_space
    actions, groups = _actions(space)
    return Circuit(
        sensors=tuple(map(Sensor, *columns)),
        bit_sensors=np.zeros(0, dtype=np.int32),
        bit_thresholds=np.zeros(0, dtype=np.float32),
        layers=(),
        groups=tuple(groups),
        actions=tuple(actions),
        observation_shapes=flat.shapes,
        action_shape=space.shape or (),
        action_dtype=str(space.dtype),
    )


def _moments(agent: Agent, key: str | None, batches: list[Any]) -> tuple[np.ndarray, ...]:
    running = agent.vec_normalize and agent.vec_normalize.obs_rms
    if running := running.get(key) if isinstance(running, dict) else running:  # type: ignore[arg-type]
        std = np.sqrt(running.var + agent.vec_normalize.epsilon)  # type: ignore[union-attr]
        return tuple(np.concatenate([moment] * agent.task.frames, axis=-1).ravel() for moment in (running.mean, std))
    seen = np.concatenate([batch if key is None else batch[key] for batch in batches], dtype=np.float64)
    return seen.mean(axis=0).ravel(), seen.std(axis=0).ravel()


def _actions(space: gym.Space) -> tuple[list[Action], list[Group]]:
    no_bits = np.zeros(0, dtype=np.int32)
    if isinstance(space, gym.spaces.Box):
        bounds = np.stack([space.low.ravel(), space.high.ravel()], axis=1).astype(np.float64)
        actions = [Action(f"action_{i}", low, high, (i,)) for i, (low, high) in enumerate(bounds.tolist())]
        return actions, [Group(no_bits, table) for table in bounds]
    if isinstance(space, gym.spaces.MultiBinary):
        counts = [2] * gym.spaces.flatdim(space)
    else:
        counts = np.ravel(space.n if isinstance(space, gym.spaces.Discrete) else space.nvec).tolist()  # type: ignore[attr-defined]
    actions = [Action(f"action_{i}", 0, count - 1, (0,) * count, discrete=True) for i, count in enumerate(counts)]
    return actions, [Group(no_bits, np.zeros(1))]
