"""A policy between the hardware's two buses."""

from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface, lower
from hw_export.ports.words import Words
from hw_export.sources.envs.episodes import Policy
from hw_export.sources.models.observations import unflatten
from zoo_plugins.evaluation.counts import Counting


class ThroughWords(Counting):
    """Rounds each sensor to its word, and each action to its own. It equals ``ports.output_words``, bus by bus.

    :param layout: The circuit itself, or a float agent's outline.
    """

    def __init__(self, policy: Policy, layout: Circuit, interface: Interface) -> None:
        super().__init__(policy)
        self._layout, self._words = lower(layout, interface).circuit, Words(layout, interface)

    def predict(self, observation: Any, state: Any, *options: Any, **masks: Any) -> tuple[Any, Any]:
        layout, words = self._layout, self._words
        values = words.sensed(words.encode(observation))
        if isinstance(self._policy, Circuit):
            actions = layout.head(layout.popcounts(layout.thermometer(values)))
        else:
            actions, state = super().predict(unflatten(layout.observation_shapes, values), state, *options, **masks)
        outputs = words.outputs.quantize(actions.reshape(len(values), -1))
        if layout.guards:
            free, outputs = outputs, words.outputs.quantize(layout.clamp(values, actions))
            self.guarded += int(np.any(outputs != free, axis=1).sum())
        return words.decode(outputs), state
