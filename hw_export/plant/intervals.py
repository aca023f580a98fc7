"""Interval arithmetic on arrays, rounded outward. An end may be infinite, and none is ever NaN.

A function's argument is taken to lie in its domain, which reading a plant has made sure of.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

Interval = tuple[Any, Any]  # the lower ends and the upper ones

TINY = 1e-300  # covers what underflows
_LARGEST = np.finfo(np.float64).max
_ROUNDING = 2.0**-51
# NumPy's functions are off by a few units in the last place. This allows them thousands, and a rounded exponent.
_LIBRARY = 2.0**-40


def outward(low: Any, high: Any, share: float = _ROUNDING, tiny: float = 0.0) -> Interval:
    low, high = np.minimum(low, _LARGEST), np.maximum(high, -_LARGEST)
    return low - (np.abs(low) * share + tiny), high + (np.abs(high) * share + tiny)


def exactly(number: Fraction) -> Interval:
    """Return the nearest floats on either side of a number, which are one if it is a float."""
    near = float(number)
    low, high = math.nextafter(near, -math.inf), math.nextafter(near, math.inf)
    return np.float64(low if near > number else near), np.float64(high if near < number else near)


def add(a: Interval, b: Interval) -> Interval:
    return outward(a[0] + b[0], a[1] + b[1])


def moved(a: Interval, by: Interval) -> Interval:
    """Add, but keep an end that cannot move outward, so that a state may rest exactly at its limit."""
    low, high = add(a, by)
    return np.where(by[0] >= 0, np.maximum(low, a[0]), low), np.where(by[1] <= 0, np.minimum(high, a[1]), high)


def negative(a: Interval) -> Interval:
    return -a[1], -a[0]


def times(a: Interval, b: Interval) -> Interval:
    # Zero times an infinite end is NaN, and another of the four then holds the zero, unless all are NaN.
    corners = [one * other for one in a for other in b]
    low = np.fmin(np.fmin(corners[0], corners[1]), np.fmin(corners[2], corners[3]))
    high = np.fmax(np.fmax(corners[0], corners[1]), np.fmax(corners[2], corners[3]))
    low, high = outward(np.fmax(low, -np.inf), np.fmin(high, np.inf), tiny=TINY)
    same, opposite = ((a[0] >= 0) & (own[0] >= 0) | (a[1] <= 0) & (own[1] <= 0) for own in (b, negative(b)))
    return _signed(low, high, same, opposite)


def scaled(a: Interval, factor: Fraction) -> Interval:
    a, size = a if factor > 0 else negative(a), abs(float(factor))
    if abs(factor) == 1:
        return a
    low, high = outward(a[0] * size, a[1] * size, 2 * _ROUNDING, TINY)
    return _signed(low, high, a[0] >= 0, a[1] <= 0)


def inverse(a: Interval) -> Interval:
    apart = (a[0] > 0) | (a[1] < 0)
    return outward(np.where(apart, 1 / a[1], -np.inf), np.where(apart, 1 / a[0], np.inf), tiny=TINY)


def absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def power(a: Interval, exponent: Fraction) -> Interval:
    if exponent <= 0:
        return inverse(power(a, -exponent)) if exponent else (np.float64(1), np.float64(1))
    if exponent.denominator == 1 and exponent % 2:
        return _rising(lambda x: np.power(x, int(exponent)))(a)
    a = absolute(a) if exponent.denominator == 1 else a
    return _rising(lambda x: np.power(np.maximum(x, 0.0), float(exponent)), 0.0)(a)


def _signed(low: Any, high: Any, positive: Any, negative: Any) -> Interval:
    """So that the root of ``2 * g * height`` has a value at a height of 0."""
    return np.where(positive, np.maximum(low, 0.0), low), np.where(negative, np.minimum(high, 0.0), high)


def _rising(function: Callable[[Any], Any], least: float = -np.inf, most: float = np.inf) -> Callable[..., Interval]:
    def bounds(a: Interval) -> Interval:
        low, high = outward(function(a[0]), function(a[1]), _LIBRARY, TINY)
        return np.maximum(low, least), np.minimum(high, most)

    return bounds


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[..., Interval]:
    """:param crest: Where the function is 1, in turns."""

    def bounds(a: Interval) -> Interval:
        first, last = outward(a[0] / math.tau - crest, a[1] / math.tau - crest, _LIBRARY, _LIBRARY)
        ends = function(a[0]), function(a[1])
        low = np.where(np.floor(last + 0.5) >= first + 0.5, -1.0, np.minimum(*ends) - _LIBRARY)
        high = np.where(np.floor(last) >= first, 1.0, np.maximum(*ends) + _LIBRARY)
        return np.fmax(low, -1.0), np.fmin(high, 1.0)

    return bounds


FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "pi": lambda: (np.float64(math.pi), np.float64(math.nextafter(math.pi, 4))),
    "times": times,
    "inverse": inverse,
    "power": power,
    "abs": absolute,
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "exp": _rising(np.exp, 0.0),
    "log": _rising(lambda x: np.log(np.maximum(x, 0.0))),
    "sin": _wave(np.sin, 0.25),
    "cos": _wave(np.cos, 0.0),
    "asin": _rising(lambda x: np.arcsin(np.clip(x, -1.0, 1.0))),
    "atan": _rising(np.arctan),
    "tanh": _rising(np.tanh, -1.0, 1.0),
    "sign": lambda a: (np.sign(a[0]), np.sign(a[1])),
    "floor": lambda a: (np.floor(a[0]), np.floor(a[1])),
    "round": lambda a: (np.rint(a[0]), np.rint(a[1])),
}
