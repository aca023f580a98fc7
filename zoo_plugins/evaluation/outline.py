"""A float agent's sensors and actions, in a Circuit that has no logic, so that the exporter can choose its words."""

import math
from typing import Any

import numpy as np

from hw_export.circuit import Circuit, Group, Sensor
from hw_export.sources.models.extract import actions_of
from sb3_dwc.sensors import Sensors
from zoo_plugins.agents import Agent


def outline(agent: Agent, batches: list[Any]) -> Circuit:
    """The statistics are those of ``VecNormalize`` where it has them, and else those of the recorded batches."""
    try:
        flat = Sensors(agent.observation_space)
    except ValueError as error:
        raise ValueError("Noise and quantisation apply to sensor vectors, and this agent takes an image.") from error
    # Registers follow the sensors in the statistics.
    moments = [np.array(_moments(agent, key, batches))[:, : math.prod(shape)] for key, shape in flat.shapes]
    mean, std = (np.concatenate(column).tolist() for column in zip(*moments, strict=True))
    columns = (flat.names, flat.low.tolist(), flat.high.tolist(), mean, std, flat.integer.tolist())
    space = agent.model.action_space
    actions = actions_of(space)
    # All that the exporter asks of a group is the span of its table.
    groups = [Group(np.zeros(0, dtype=np.int32), np.array([a.low, a.high])) for a in actions for _ in a.groups]
    return Circuit(
        sensors=tuple(map(Sensor, *columns)),
        bit_sensors=np.zeros(0, dtype=np.int32),
        bit_thresholds=np.zeros(0, dtype=np.float32),
        layers=(),
        groups=tuple(groups),
        actions=actions,
        observation_shapes=flat.shapes,
        action_shape=space.shape or (),
        action_dtype=str(space.dtype),
    )


def _moments(agent: Agent, key: str | None, batches: list[Any]) -> tuple[np.ndarray, ...]:
    if key in (statistics := agent.statistics).moments:
        mean, var = statistics.moments[key]
        return mean.ravel(), np.sqrt(var + statistics.epsilon).ravel()
    seen = np.concatenate([batch if key is None else batch[key] for batch in batches], dtype=np.float64)
    return seen.mean(axis=0).ravel(), seen.std(axis=0).ravel()
