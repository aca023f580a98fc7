"""A host's side of the two buses: observations to input words, and output words to actions."""

import math
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports.bus import Bus
from hw_export.ports.interface import Interface


class Words:
    """With the bare core of ``--input bits``, the thermometer and the head are the host's work too."""

    def __init__(self, circuit: Circuit, interface: Interface) -> None:
        self._circuit, self._kind = circuit, interface.kind
        self.inputs, self.outputs = Bus(interface.inputs), Bus(interface.outputs)

    def encode(self, observation: Any) -> np.ndarray:
        """Map an observation, or a batch, to int64 ``[batch, inputs]``."""
        parts = [
            np.reshape(observation if key is None else observation[key], (-1, math.prod(shape)))
            for key, shape in self._circuit.observation_shapes
        ]
        return self.of_sensors(np.concatenate(parts, axis=1))

    def of_sensors(self, readings: np.ndarray) -> np.ndarray:
        """Map ``[batch, sensors]`` to int64 ``[batch, inputs]``."""
        if self._kind == "int":
            return self.inputs.quantize(readings)
        with np.errstate(over="ignore"):
            values = readings.astype(np.float32)
        words = values.view(np.uint32) if self._kind == "float32" else self._circuit.thermometer(values)
        return words.astype(np.int64)

    def sensed(self, words: np.ndarray) -> np.ndarray:
        """Map input words to the float32 sensors that they stand for."""
        if self._kind == "float32":
            return words.astype(np.uint32).view(np.float32)
        return self.inputs.value(words).astype(np.float32)

    def decode(self, words: np.ndarray) -> np.ndarray:
        """Map output words ``[batch, outputs]`` to a batch of actions, as the environment takes them."""
        circuit = self._circuit
        if self._kind == "bits":  # a faulty core may count past the end of a table
            actions = circuit.head(np.minimum(words, [len(group.table) - 1 for group in circuit.groups]))
        else:
            actions = self.outputs.value(words)
            actions = actions if np.dtype(circuit.action_dtype).kind == "f" else np.rint(actions)
        return actions.astype(circuit.action_dtype).reshape(-1, *circuit.action_shape)
