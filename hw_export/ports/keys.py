"""Thresholds and codes in terms of keys, which all back ends compare.

A key is an unsigned number that orders as the sensor's value does. For an integer word, it is the distance from the end
of the range that stands for the lowest value. For a float32, it is the bit pattern with the sign set, or inverted if
the float is negative; and 0 for NaN.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Code
from hw_export.ports.interface import Interface, word_limits

_MAX_SHIFT = 40  # so that every product fits an int64


def keys_at(interface: Interface, sensors: np.ndarray | int, thresholds: np.ndarray) -> np.ndarray:
    """Return the least key of its sensor that meets each threshold, or ``2**bits`` if none does."""
    if interface.kind == "int":
        lowest, end, falling = np.array([(p.lowest, p.highest + 1, p.scale < 0) for p in interface.inputs])[sensors].T
        words = word_limits(interface.inputs, sensors, thresholds)
        return np.where(falling, end - words, words - lowest)
    values = thresholds.astype(np.float32)
    # -0.0 equals 0.0 but has the lower key.
    patterns = np.where(values == 0, np.float32(-0.0), values).view(np.uint32).astype(np.int64)
    keys = np.where(patterns >> 31, 0xFFFFFFFF - patterns, patterns + (1 << 31))
    return np.select([values <= -FLOAT32_MAX, values > FLOAT32_MAX], [0, 1 << 32], keys)


class Staircase(NamedTuple):
    """A code as a function of a key from 0 to ``end - 1``: ``lowest`` plus the number of ``limits`` that it reaches."""

    lowest: int
    limits: np.ndarray
    end: int

    @classmethod
    def of(cls, code: Code, interface: Interface) -> "Staircase":
        port = interface.inputs[code.sensor]
        limits, end = keys_at(replace(interface, inputs=(port,)), 0, code.edges), 1 << port.bits
        return cls(int((limits <= 0).sum()), limits[(limits > 0) & (limits < end)], end)

    @property
    def highest(self) -> int:
        return self.lowest + len(self.limits)


class Line(NamedTuple):
    """``(gain * key + constant) >> shift``."""

    gain: int
    constant: int
    shift: int


def exact_line(stairs: Staircase) -> Line | None:
    """Return a line with a short gain that, clipped to the code's ends, equals the code at every key, if one does."""
    if len(stairs.limits) < 2:
        return None
    first = int(stairs.limits[0])
    keys, steps = stairs.limits - first, np.arange(len(stairs.limits))

    # A line fits if it takes each step within one key of the limit, so look for the period that strays least.
    low, high = (max(int(keys[-1]) + slack, 0.5) / steps[-1] for slack in (-1, 1))
    # Powers of two need no adder, and come first.
    periods = [2.0**power for power in range(-12, 33) if low <= 2.0**power <= high]
    for _ in range(48):
        middle = (low + high) / 2
        strays = keys - middle * steps
        low, high = (middle, high) if strays.argmax() > strays.argmin() else (low, middle)
    candidates = [(max(1, round(1 / period)), max(0, round(np.log2(period)))) for period in periods]
    candidates += [(int(2**shift / low) + up, shift) for shift in range(_MAX_SHIFT) for up in (0, 1)]
    for gain, shift in candidates:
        needed = (steps << shift) - gain * keys
        if np.ptp(needed) < gain:
            least = int(needed.max()) + ((stairs.lowest + 1) << shift) - gain * first
            most = least + gain - 1 - int(np.ptp(needed))
            # Of the constants that fit, the one that ends in the most zeros is the cheapest to add.
            zeros = next(count for count in range(64, -1, -1) if most >> count << count >= least)
            return Line(gain, most >> zeros << zeros, shift)
    return None
