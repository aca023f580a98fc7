"""Thermometer encoding: a sensor becomes the answers to a ladder of comparisons."""

from statistics import NormalDist

import numpy as np
import torch as th
from torch import nn

from sb3_dwc.architecture import Architecture
from sb3_dwc.arrays import Array, beside, functions_for
from sb3_dwc.sensors import Sensors
from sb3_dwc.sums.options import MAX_TOTAL

_GOLDEN = 0.618034  # its multiples spread evenly over 0 to 1
_HALF_WIDTH = 0.6  # of a bit's slope around its threshold, in standard deviations of its sum


def gaussian_thresholds(bits: int, span: float) -> np.ndarray:
    """Normal quantiles at 1/bits, ..., (bits - 1)/bits and 1/2, stretched to run from -span to span."""
    quantiles = np.array([NormalDist().inv_cdf(q) for q in sorted([0.5, *(m / bits for m in range(1, bits))])])
    return span * quantiles / abs(quantiles[0])


def ladder_lengths(sensors: Sensors, architecture: Architecture) -> list[int]:
    """How many thresholds each sensor has, and then each sum.

    Learnt sums replace the thresholds of continuous sensors, which would win the pins before the sums were any good.
    """
    sums, bits = architecture.sums, architecture.thermometer_bits
    if isinstance(sums, dict):
        return [0] * len(sensors) + [len(own) for own in sums["thresholds"]]
    raw, count = (0, sums) if isinstance(sums, int) else (bits, len(sums or ()))
    lengths = np.where(sensors.integer, np.maximum(sensors.high - sensors.low, 1), raw)
    return [*map(int, lengths), *[bits] * count]


class Thermometer(nn.Module):
    """Bit i is ``inputs[sensors[i]] >= thresholds[i]``. The inputs are the normalised sensors, and then the sums.

    An integer sensor gets one threshold between each two of its values, so that none is confused with another.
    Bits on learnt sums pass a gradient back, as if each had a triangular slope of half-width ``widths[i]``.
    """

    sensors: th.Tensor
    thresholds: th.Tensor
    widths: th.Tensor | None

    def __init__(self, sensors: Sensors, architecture: Architecture) -> None:
        super().__init__()
        lengths, sums = ladder_lengths(sensors, architecture), architecture.sums
        self.inputs, self.features_dim = len(lengths), sum(lengths)
        self.ladder = gaussian_thresholds(architecture.thermometer_bits, architecture.thermometer_span)
        # The smallest step between thresholds, in standard deviations: a sum needs none finer.
        self.resolution = min(self.ladder[len(self.ladder) // 2 + 1], 0.125)
        ladders = [
            sensors.low[i] + np.arange(n) + 0.5 if i < len(sensors) and sensors.integer[i] else self.ladder[:n]
            for i, n in enumerate(lengths)
        ]
        thresholds = np.concatenate(sums["thresholds"] if isinstance(sums, dict) else ladders)
        self.register_buffer("sensors", th.tensor(np.repeat(np.arange(self.inputs), lengths)).int(), persistent=False)
        self.register_buffer("thresholds", th.tensor(thresholds).float())
        self.register_buffer("widths", th.zeros(self.features_dim) if isinstance(sums, int) else None)

    def place_on_sums(self, means: Array, deviations: Array) -> None:
        """Give each sum a sensor's ladder, in whole numbers."""
        # Learnt sums often become equal. Each ladder is moved a little, so that those add resolution to one another.
        offsets = np.zeros(len(means)) if self.widths is None else (np.arange(len(means)) * _GOLDEN + 0.5) % 1 - 0.5
        ladders = beside(self.ladder + 2 * self.resolution * offsets[:, None], means)
        thresholds = functions_for(means).ceil(means[:, None] + deviations[:, None] * ladders)
        first = self.features_dim - len(means) * len(self.ladder)
        self.thresholds[first:].copy_(th.as_tensor(thresholds.clip(-MAX_TOTAL, MAX_TOTAL).ravel()))
        if self.widths is not None:
            self.widths[first:].view(len(means), -1).copy_(th.as_tensor(_HALF_WIDTH * deviations[:, None]))

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        compared = inputs[:, self.sensors]
        bits = (compared >= self.thresholds).float()
        if self.widths is None or not inputs.requires_grad:
            return bits
        sloped = self.widths > 0
        distance = ((compared - self.thresholds) / self.widths.where(sloped, 1)).clamp(-1, 1)
        ramp = (distance - distance * distance.abs() / 2) * sloped
        return bits + (ramp - ramp.detach())
