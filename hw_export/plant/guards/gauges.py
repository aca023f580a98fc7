"""What guards can compare: the top bits of a word, and sums of those that follow a direction among the states."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hw_export.circuit.grid import Grid
from hw_export.circuit.validate import MAX_CODE_BITS, MAX_SUM
from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.shape import Shape, drawn
from hw_export.ports import Interface

_FLOAT_BITS, _WORD_COUNTS = 16, 512


class Word(NamedTuple):
    """A sensor's word, or that of an action's last value. Its key counts from the word of the lowest value.

    :param column: Its place among the sensors and then the states.
    """

    column: int
    grid: Grid
    action: int | None = None

    def keys(self, values: np.ndarray) -> np.ndarray:
        """Return numbers whose whole parts are the keys."""
        lowest = self.grid.value([self.grid.lowest, self.grid.highest]).min()
        return ((values - lowest) / abs(self.grid.scale) + 0.5).clip(0, 2.0**self.grid.bits - 1e-3)


# The total of ``weight * (key >> shift)`` over its terms, each of which is a word's position, a shift and a weight.
Gauge = tuple[tuple[int, int, int], ...]


class Gauges:
    """The words that tell of the states."""

    def __init__(self, frame: Frame, interface: Interface) -> None:
        plant, points = frame.plant, frame.box.filled(500, np.random.default_rng(0))
        (low, high), self._frame, words = frame.sensed(points), frame, []
        for sensor in np.flatnonzero(plant.sensed & np.isfinite(high - low).all(axis=0)[: len(plant.sensed)]).tolist():
            least, most = low[:, sensor].min(), high[:, sensor].max()
            own = Grid.covering(least - (most - least) / 4, most + (most - least) / 4, _FLOAT_BITS)
            words.append(Word(sensor, interface.inputs[sensor].grid if interface.kind == "int" else own))
        for state, (action, age) in plant.pending.items():
            if age == 1 and interface.outputs[action].bits <= MAX_CODE_BITS:
                words.append(Word(len(plant.sensed) + state, interface.outputs[action].grid, action))
        middle, spread = (low + high) / 2, (high - low).max(axis=0) / 2
        self.words = [own for own in words if np.ptp(middle[:, own.column]) > 1e-6 * abs(own.grid.scale)]

        # A linear estimate of the states from the words, which trusts each as far as it is linear and exact.
        columns, self._steps = [own.column for own in self.words], np.abs([own.grid.scale for own in self.words])
        fitted = np.c_[points, np.ones(len(points))]
        fit = np.linalg.lstsq(fitted, middle[:, columns], rcond=None)[0]
        self._error = spread[columns] + self._steps / 2 + np.abs(fitted @ fit - middle[:, columns]).max(axis=0)
        self._slopes, self._offset, trusted = fit[:-1].T, fit[-1], fit[:-1] / self._error**2
        self._estimate = np.linalg.solve(trusted @ self._slopes + np.eye(frame.count), trusted)

    def seen(self, directions: np.ndarray) -> np.ndarray:
        """Return what the words show of each direction."""
        return directions @ self._estimate @ self._slopes

    def blur(self, directions: np.ndarray, shape: Shape) -> np.ndarray:
        """Return how far off the best estimate of each direction can be."""
        weights = directions @ self._estimate
        unseen = shape.corners @ (directions - weights @ self._slopes).T
        return np.abs(weights) @ self._error + np.ptp(unseen, axis=0) / 2

    def points(self, sensors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return where the plant was when its sensors gave these values, if its last actions were any."""
        states = drawn(self._frame.window, len(sensors), rng)
        return (np.hstack([sensors, states])[:, [own.column for own in self.words]] - self._offset) @ self._estimate.T

    def keys(self, points: np.ndarray, first: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most of each word's key. At the ``first`` step, the last actions read as 0."""
        found = np.zeros((2, len(points), len(self.words)))
        for side, values, sign in zip(found, self._frame.sensed(points), (-1, 1), strict=True):
            for place, own in enumerate(self.words):
                column = values[:, own.column] * (not first or own.action is None)
                side[:, place] = own.keys(column + sign * 2.0**-22 * np.abs(column))
        return found[0], found[1]

    def singles(self, widths: np.ndarray) -> list[Gauge]:
        """Return each word without the bits that are too fine for the ``widths`` that its key has in the set."""
        return [
            ((place, max(int(math.log2(max(width, 1) / _WORD_COUNTS)), 0), 1),) for place, width in enumerate(widths)
        ]

    def along(self, direction: np.ndarray, keys: np.ndarray, counts: int, tolerance: float) -> Gauge | None:
        """Return the shortest sum that follows a direction, with about so many ``counts`` over the set's ``keys``."""
        weights, widths = direction @ self._estimate * self._steps, np.ptp(keys, axis=0)
        if not (width := np.ptp(keys @ weights)) > 0:
            return None
        weights, found = weights * counts / width, []
        for anchor in np.flatnonzero(np.abs(weights) * widths > counts * tolerance).tolist():
            left = weights * 2.0 ** round(math.log2(abs(weights[anchor]))) / weights[anchor]
            terms: list[tuple[int, int, int]] = []
            while np.ptp(keys @ left) > counts * tolerance and len(terms) < 4 * len(left):
                place = int(np.argmax(np.abs(left) * widths))
                power, bits = round(math.log2(abs(left[place]) / 1.06)), self.words[place].grid.bits
                shift = max(-power, bits - MAX_CODE_BITS, 0)
                terms.append((place, shift, int(math.copysign(2 ** (power + shift), left[place]))))
                left[place] -= math.copysign(2.0**power, left[place])
            terms = sorted(own for own in terms if own[1] < self.words[own[0]].grid.bits)
            size = sum(abs(weight) << self.words[place].grid.bits - shift for place, shift, weight in terms)
            if len({place for place, _, _ in terms}) > 1 and size < MAX_SUM:
                sign = 1 if terms[0][2] > 0 else -1
                found.append(tuple((place, shift, sign * weight) for place, shift, weight in terms))
        return min(found, key=len, default=None)


def ranges(gauges: Sequence[Gauge], low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return bounds on the gauges, as ``[points, gauges]``, that also hold between points of these keys."""
    weights, below, above = np.zeros((low.shape[1], len(gauges))), np.zeros(len(gauges)), np.zeros(len(gauges))
    for column, gauge in enumerate(gauges):
        for place, shift, weight in gauge:
            weights[place, column] += weight / 2**shift
            (below if weight > 0 else above)[column] += abs(weight)
    rising, falling = weights.clip(min=0), weights.clip(max=0)
    least, most = low @ rising + high @ falling - below, high @ rising + low @ falling + above
    spare = np.array([len(gauge) > 1 for gauge in gauges])  # the checker bounds a sum in its own way
    return np.floor(least) + 1 - spare, np.floor(most) + spare
