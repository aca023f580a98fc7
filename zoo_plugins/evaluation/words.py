"""A policy between the hardware's two buses."""

from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.envs.episodes import Policy
from hw_export.models.observations import unflatten
from hw_export.ports import Interface, Port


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
            actions, state = self._policy.predict(
                unflatten(layout.observation_shapes, values), state, episode_start, deterministic
            )
        actions = self._actions.round(actions.reshape(len(values), -1))
        if np.dtype(layout.action_dtype).kind != "f":
            actions = np.rint(actions)
        return actions.astype(layout.action_dtype).reshape(-1, *layout.action_shape), state


class _Bus(Port):
    """All ports as one, with an array for each field: Humanoid has 376, too many to loop over."""

    lowest: Any = None
    highest: Any = None

    def __init__(self, ports: tuple[Port, ...]) -> None:
        for name in ("scale", "offset", "lowest", "highest"):
            vars(self)[name] = np.array([getattr(port, name) for port in ports], dtype=np.float64)

    def round(self, values: np.ndarray) -> np.ndarray:
        return self.value(self.quantize(values))
