"""A policy between the hardware's two buses."""

from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface, Port
from zoo_plugins.evaluation.episodes import Policy


class ThroughWords:
    """Rounds each sensor to its word, and each action to its own. It equals ``ports.output_words``, bus by bus.

    :param layout: The circuit itself, or a float agent's outline.
    """

    def __init__(self, policy: Policy, layout: Circuit, interface: Interface) -> None:
        self._policy, self._layout = policy, layout
        self._sensors = _Bus(interface.inputs) if interface.kind == "int" else None
        self._actions = _Bus(interface.outputs)

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> tuple[Any, Any]:
        layout = self._layout
        parts = [observation if key is None else observation[key] for key, _ in layout.observation_shapes]
        values = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        values = (self._sensors.round(values) if self._sensors else values).astype(np.float32)
        if self._policy is layout:
            actions = layout.head(layout.popcounts(layout.thermometer(values)))
        else:
            actions, state = self._policy.predict(unflatten(layout, values), state, episode_start, deterministic)
        actions = self._actions.round(actions.reshape(len(values), -1))
        if np.dtype(layout.action_dtype).kind != "f":
            actions = np.rint(actions)
        return actions.astype(layout.action_dtype).reshape(-1, *layout.action_shape), state


def unflatten(layout: Circuit, values: np.ndarray) -> Any:
    """Map ``[batch, sensors]`` back to a batch of observations."""
    ends = np.cumsum([int(np.prod(shape)) for _, shape in layout.observation_shapes])
    columns = zip(layout.observation_shapes, np.split(values, ends[:-1], axis=1), strict=True)
    parts = {key: part.reshape(-1, *shape) for (key, shape), part in columns}
    return parts.get(None, parts)


class _Bus:
    """``port.value(port.quantize(x))`` for all ports at once: Humanoid has 376, too many to loop over."""

    def __init__(self, ports: tuple[Port, ...]) -> None:
        columns = np.array([(port.scale, port.offset, port.lowest, port.highest) for port in ports], dtype=np.float64)
        self._scale, self._offset, self._lowest, self._highest = columns.T

    def round(self, values: np.ndarray) -> np.ndarray:
        words = np.fmin(np.fmax(np.rint((values - self._offset) / self._scale), self._lowest), self._highest)
        return words * self._scale + self._offset
