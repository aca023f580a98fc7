"""Thermometer encoding: a sensor becomes the answers to a ladder of comparisons."""

from statistics import NormalDist

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_dwc.sensors import Sensors


def gaussian_thresholds(bits: int, span: float) -> np.ndarray:
    """Normal quantiles at 1/bits, ..., (bits - 1)/bits and 1/2, stretched to run from -span to span."""
    quantiles = np.array([NormalDist().inv_cdf(q) for q in sorted([0.5, *(m / bits for m in range(1, bits))])])
    return span * quantiles / abs(quantiles[0])


class Thermometer(BaseFeaturesExtractor):
    """Bit i is ``normalized[sensors[i]] >= thresholds[i]``.

    An integer sensor gets one threshold between each two of its values, so that none is confused with another.
    """

    sensors: th.Tensor
    thresholds: th.Tensor

    def __init__(self, observation_space: spaces.Space, bits: int, span: float) -> None:
        sensors, gaussian = Sensors(observation_space), gaussian_thresholds(bits, span)
        ladders = [
            np.arange(low, max(high, low + 1)) + 0.5 if integer else gaussian
            for low, high, integer in zip(sensors.low, sensors.high, sensors.integer, strict=True)
        ]
        lengths = [len(ladder) for ladder in ladders]
        super().__init__(observation_space, features_dim=sum(lengths))
        self.register_buffer("sensors", th.tensor(np.repeat(np.arange(len(sensors)), lengths)).int(), persistent=False)
        self.register_buffer("thresholds", th.tensor(np.concatenate(ladders)).float())

    def forward(self, normalized: th.Tensor) -> th.Tensor:
        return (normalized[:, self.sensors] >= self.thresholds).float()
