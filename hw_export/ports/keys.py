"""The sources of a lowered circuit, which are whole numbers: the keys of its inputs, and the totals of its sums.

A key is an unsigned number that orders as the sensor's value does. For an integer word, it is the distance from the end
of the range that stands for the lowest value. For a float32, it is the bit pattern with the sign set, or inverted if
the float is negative; and 0 for NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Code, Sensor, Term
from hw_export.circuit.bisection import least_integer
from hw_export.circuit.parts import finite
from hw_export.ports.interface import Port

_SIGN, _ONES, _INFINITY = 1 << 31, (1 << 32) - 1, 0x7F800000


@dataclass(frozen=True)
class Input:
    """The key of the word at that position of the input bus."""

    position: int
    port: Port
    is_float: bool = False
    low = 0

    @property
    def high(self) -> int:
        return (1 << self.port.bits) - 1

    @property
    def falling(self) -> bool:
        """Whether the key falls as the word rises."""
        return self.port.scale < 0

    def keys(self, words: np.ndarray) -> np.ndarray:
        if self.is_float:
            return np.where(words & ~_SIGN > _INFINITY, 0, np.where(words & _SIGN, _ONES - words, words + _SIGN))
        return self.port.highest - words if self.falling else words - self.port.lowest

    def words(self, keys: np.ndarray) -> np.ndarray:
        if self.is_float:
            return np.where(keys & _SIGN, keys - _SIGN, _ONES - keys)
        return self.port.highest - keys if self.falling else keys + self.port.lowest

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the words that a host sends for these values."""
        with np.errstate(over="ignore"):
            own = np.array(values, dtype=np.float32)
        return own.view(np.uint32).astype(np.int64) if self.is_float else self.port.quantize(own)

    def values(self, keys: np.ndarray) -> np.ndarray:
        """Return the float32 that the circuit reads at each key."""
        words = self.words(keys)
        return finite(words.astype(np.uint32).view(np.float32) if self.is_float else self.port.value(words))


@dataclass(frozen=True)
class Total:
    """The sum at that position of the circuit's sums, which lies from ``low`` to ``high``."""

    position: int
    terms: tuple[Term, ...]
    low: int
    high: int


def least_keys(inputs: Sequence[Input], which: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the least key of ``inputs[which]`` that meets each float32 threshold, or one past its last."""
    floats, keys = np.array([own.is_float for own in inputs])[which], np.zeros(len(which), dtype=np.int64)
    if floats.any():
        keys[floats] = _least_float_keys(inputs[which[floats][0]], thresholds[floats])
    keys[~floats] = _least_integer_keys(inputs, which[~floats], thresholds[~floats])
    return keys


def _least_float_keys(source: Input, thresholds: np.ndarray) -> np.ndarray:
    # -0.0 equals 0.0 but has the lower key.
    patterns = np.where(thresholds == 0, -0.0, thresholds).astype(np.float32).view(np.uint32).astype(np.int64)
    return np.select([thresholds <= -FLOAT32_MAX, thresholds > FLOAT32_MAX], [0, _ONES + 1], source.keys(patterns))


def _least_integer_keys(inputs: Sequence[Input], which: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    scale, offset = np.array([(own.port.scale, own.port.offset) for own in inputs])[which].T
    first, second, end = np.array([(*own.words(np.arange(2)), own.high + 1) for own in inputs])[which].T

    def reached(keys: np.ndarray) -> np.ndarray:
        return finite((first + (second - first) * keys) * scale + offset) >= thresholds

    return least_integer(reached, np.zeros_like(end), end)


class Staircase(NamedTuple):
    """A code as a function of a key from 0 to ``end - 1``: ``lowest`` plus the number of ``limits`` that it reaches."""

    lowest: int
    limits: np.ndarray
    end: int

    @property
    def highest(self) -> int:
        return self.lowest + len(self.limits)

    def at(self, keys: np.ndarray) -> np.ndarray:
        return self.lowest + self.limits.searchsorted(keys, "right")


class KeyCode(NamedTuple):
    """A code of so many ``bits`` on an input's key.

    :param even: On an integer word, the stairs that the code would have if its edges were spaced exactly evenly.
        Rounding to float32 can move a few edges off those by one word.
    """

    source: Input
    bits: int
    stairs: Staircase
    even: Staircase | None

    @classmethod
    def of(cls, code: Code, sensor: Sensor, source: Input) -> "KeyCode":
        limits, end = least_keys([source], np.zeros(len(code.edges), dtype=np.intp), code.edges), source.high + 1
        stairs, even = Staircase(int((limits <= 0).sum()), limits[(limits > 0) & (limits < end)], end), None
        if not source.is_float and (grid := code.grid(sensor)):
            edges = grid[0] + grid[1] * np.arange(stairs.lowest + 1, stairs.highest + 1)
            keys = (edges - source.port.value(source.words(np.array(0)))) / abs(source.port.scale)
            even = stairs._replace(limits=np.ceil(keys - 1e-6).clip(1, end - 1).astype(np.int64))
        return cls(source, code.bits, stairs, even)
