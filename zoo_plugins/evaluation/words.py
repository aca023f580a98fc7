"""A policy between the hardware's two buses."""

from typing import Any

from hw_export.circuit import Circuit
from hw_export.ports import Answers, Interface
from hw_export.ports.words import Words
from hw_export.sources.models.observations import unflatten
from zoo_plugins.evaluation.counts import Counting


class ThroughWords(Counting):
    """Rounds each sensor to its word, and each action to its own.

    :param policy: A circuit, or a float agent.
    :param layout: The circuit itself, or the agent's outline.
    """

    def __init__(self, policy: Any, layout: Circuit, interface: Interface) -> None:
        super().__init__(policy)
        self._shapes, self._words = layout.observation_shapes, Words(layout, interface)
        self._answers = Answers(policy, interface) if isinstance(policy, Circuit) else None

    def predict(self, observation: Any, state: Any, *options: Any, **masks: Any) -> tuple[Any, Any]:
        words, inputs = self._words, self._words.encode(observation)
        if self._answers:
            outputs, guarded, state = self._answers.step(inputs, state)
            self.guarded += int(guarded.sum())
            return words.decode(outputs), state
        actions, state = self._policy.predict(unflatten(self._shapes, words.sensed(inputs)), state, *options, **masks)
        actions = words.decode(words.outputs.quantize(actions.reshape(len(inputs), -1)))
        return actions, self._policy.driven(state, actions)
