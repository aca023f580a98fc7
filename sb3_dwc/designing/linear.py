"""A law with real weights on the sensors and on what registers could hold: the thing that the search moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_dwc.designing.bench import Actor, Trace
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.set_points import Error

AVERAGE_SHIFT = 2


class Ramp(NamedTuple):
    """It is 0 up to ``start`` and 1 from ``end`` on, which may be the lower of the two. LUTs build it as a staircase.

    :param source: A sensor, or past the sensors one of the errors.
    :param gate: A sensor, a level and a sign. The ramp is 0 unless the sensor is on that side of the level.
    """

    source: int
    start: float
    end: float
    gate: tuple[int, float, int] = (0, -np.inf, 1)


class Blocks(NamedTuple):
    """Where the columns of each kind lie. A lag is a sensor less its running average."""

    sensors: slice
    changes: slice
    lags: slice
    last: slice
    totals: slice
    ramps: slice

    @classmethod
    def of(cls, sensors: int, actions: int, errors: int, ramps: int = 0) -> "Blocks":
        ends = np.cumsum([0, sensors, sensors, sensors, actions, errors, ramps]).tolist()
        return cls(*map(slice, ends, ends[1:]))


@dataclass(frozen=True, eq=False)
class Linear:
    """The actions are ``weights @ columns + bias``.

    :param limits: ``[errors, 2]``, within which each error's total is held.
    """

    weights: np.ndarray
    bias: np.ndarray
    errors: tuple[Error, ...]
    limits: np.ndarray
    ramps: tuple[Ramp, ...] = ()

    @property
    def blocks(self) -> Blocks:
        others = len(self.bias), len(self.errors), len(self.ramps)
        return Blocks.of((self.weights.shape[1] - sum(others)) // 3, *others)

    def columns(self, harness: Harness, trace: Trace) -> np.ndarray:
        """Return ``[step, episode, columns]``."""
        columns = _Columns([self] * trace.alive.shape[1])
        last = np.concatenate([harness.rest + 0 * trace.actions[:1], trace.actions[:-1]])
        return np.array(list(map(columns.step, harness.read(trace.sensors[:-1]), last)))


class _Columns:
    """For a law in each lane. All have the same readings, set points and ramps."""

    def __init__(self, laws: Sequence[Linear]) -> None:
        errors = np.array([law.errors for law in laws], np.float64).reshape(len(laws), len(laws[0].errors), 5)
        self._readings, self._set_points = errors[0, :, :2].astype(int).T
        self._gains, self._offsets = errors[..., 2], errors[..., 3]
        self._low, self._high = np.moveaxis(np.array([law.limits for law in laws]), 2, 0)
        self._ramps = [np.array(own) for own in zip(*((*own[:3], *own.gate) for own in laws[0].ramps), strict=True)]
        self._totals = np.zeros_like(self._gains)
        self._before: tuple[np.ndarray, np.ndarray] | None = None

    def step(self, sensors: np.ndarray, last: np.ndarray) -> np.ndarray:
        sensors = sensors.astype(np.float64)
        before, average = self._before or (sensors, sensors)
        average = average + (sensors - average) / 2**AVERAGE_SHIFT
        errors = sensors[:, self._readings] - self._gains * sensors[:, self._set_points] - self._offsets
        self._totals, self._before = np.fmin(np.fmax(self._totals + errors, self._low), self._high), (sensors, average)
        columns = [sensors, sensors - before, sensors - average, last, self._totals]
        if self._ramps:
            source, start, end, gate, level, sign = self._ramps
            risen = (np.concatenate([sensors, errors], axis=1)[:, source] - start) / (end - start)
            columns.append(np.fmin(np.fmax(risen, 0), 1) * ((sensors[:, gate] - level) * sign > 0))
        return np.concatenate(columns, axis=1)


def drive_linear(harness: Harness, laws: list[Linear]) -> Actor:
    columns, weights, bias = _Columns(laws), np.array([law.weights for law in laws]), [law.bias for law in laws]
    offsets = np.array(bias)
    return harness.actor(lambda *seen: (weights @ columns.step(*seen)[..., None])[..., 0] + offsets, len(laws))
