"""A trained network as integers: what its hardware has to compute, from sensor words to action words."""

from dataclasses import dataclass

import numpy as np

WORD_BITS = 12
ACTION_BITS = 5  # the top bits of an action word; the rest are 0


@dataclass(frozen=True)
class Layer:
    """Unit j is ``clip(floor(inputs @ weights[:, j] + bias[j]), 0, 2**bits[j] - 1)``.

    Its inputs are the sensors' codes and the units of every earlier layer. Weights are small integers times powers of
    two, so float64 computes this exactly.
    """

    weights: np.ndarray
    bias: np.ndarray
    bits: np.ndarray


@dataclass(frozen=True)
class Design:
    """Sensor i's word is unsigned and starts at ``low[i]``. Its top ``bits[i]`` bits count steps of ``step[i]``."""

    low: np.ndarray
    step: np.ndarray
    bits: np.ndarray
    layers: list[Layer]

    def sensor_words(self, observations: np.ndarray) -> np.ndarray:
        words = np.floor((observations - self.low) / self.step * 2.0 ** (WORD_BITS - self.bits))
        return words.clip(0, 2**WORD_BITS - 1)

    def action_words(self, words: np.ndarray) -> np.ndarray:
        values = np.floor(words / 2.0 ** (WORD_BITS - self.bits))
        for layer in self.layers:
            units = np.floor(values @ layer.weights + layer.bias).clip(0, 2.0**layer.bits - 1)
            values = np.hstack([values, units])
        return units * 2 ** (WORD_BITS - ACTION_BITS)

    def actions(self, observations: np.ndarray) -> np.ndarray:
        return action_values(self.action_words(self.sensor_words(observations)))


def action_values(words: np.ndarray) -> np.ndarray:
    """Map action words to [-1, 1]."""
    return 2 * words / (2**WORD_BITS - 2 ** (WORD_BITS - ACTION_BITS)) - 1
