"""Affine forms, which stay tight where a name occurs twice, because they keep how a value depends on each input."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from hw_export.plant import intervals
from hw_export.plant.intervals import FUNCTIONS, TINY, Interval, add, inverse, negative, power, scaled, times

# Of the sizes that enter an operation. A sum of the most terms that equations can have rounds by a quarter of it.
_ROUNDING = 2.0**-40
_ONE = np.float64(1), np.float64(1)
_TWO, _THREE = Fraction(2), Fraction(3)

# The second derivative, from the ranges of the argument and of the value.
_BENDS: dict[str, Callable[..., Interval]] = {
    "inverse": lambda x, y: scaled(power(y, _THREE), _TWO),
    "power": lambda x, y, p: scaled(power(x, p - 2), p * (p - 1)),
    "exp": lambda x, y: y,
    "log": lambda x, y: negative(power(x, -_TWO)),
    "sin": lambda x, y: negative(y),
    "cos": lambda x, y: negative(y),
    "asin": lambda x, y: times(x, power(add(_ONE, negative(power(x, _TWO))), Fraction(-3, 2))),
    "atan": lambda x, y: times(scaled(x, -_TWO), inverse(power(add(_ONE, power(x, _TWO)), _TWO))),
    "tanh": lambda x, y: times(scaled(y, -_TWO), add(_ONE, negative(power(y, _TWO)))),
}


class Form:
    """A value within ``error`` of ``centre + sum(slopes[i] * e[i])``, where e[i] runs from -1 to 1 over input i.

    Where an input's range is infinite, its parts are NaN or infinite, and say nothing.

    :param size: The size of the numbers that it was worked out from, for their rounding.
    """

    def __init__(self, centre: Any, slopes: dict[int, Any], error: Any, size: Any) -> None:
        self.centre, self.slopes = centre, slopes
        self.error = error + (size * _ROUNDING + TINY)
        self.radius = sum(map(np.abs, slopes.values()), self.error)
        self.size = np.abs(centre) + self.radius

    @classmethod
    def of(cls, bounds: Interval, position: int | None = None) -> "Form":
        """Return the form of the input at that position, or of a value of which only the range is known."""
        centre, radius = bounds[0] / 2 + bounds[1] / 2, bounds[1] / 2 - bounds[0] / 2
        size = np.abs(centre) + radius
        return cls(centre, {}, radius, size) if position is None else cls(centre, {position: radius}, 0.0, size)

    def within(self, bounds: Interval) -> Interval:
        """Return the part of other bounds on the same value that the form allows."""
        reach = self.radius + self.size * _ROUNDING
        known = np.isfinite(reach)
        low, high = np.where(known, self.centre - reach, -np.inf), np.where(known, self.centre + reach, np.inf)
        return np.maximum(bounds[0], low), np.minimum(bounds[1], high)

    def unless_worse_than(self, bounds: Interval) -> "Form":
        """Return the form, or that of the plain range where this one's error alone is wider."""
        plain = Form.of(bounds)
        if (better := self.error <= plain.error).all():
            return self
        slopes = {position: np.where(better, slope, 0.0) for position, slope in self.slopes.items()}
        return Form(np.where(better, self.centre, plain.centre), slopes, np.where(better, self.error, plain.error), 0.0)


def weighed(parts: Sequence[tuple[Any, Form]], constant: Any = 0.0) -> Form:
    centre, error, size, slopes = constant, 0.0, np.abs(constant), dict[int, Any]()
    for weight, form in parts:
        centre, error = centre + weight * form.centre, error + np.abs(weight) * form.error
        size = size + np.abs(weight) * form.size
        for position, slope in form.slopes.items():
            slopes[position] = slopes.get(position, 0.0) + weight * slope
    return Form(centre, slopes, error, size)


def apply(
    kind: str, forms: Sequence[Form], ranges: Sequence[Interval], numbers: Sequence[Fraction], value: Interval
) -> Form:
    """Return the form of an operation, given those of its arguments, their ranges, and a range of its value."""
    if kind == "sum":
        return weighed(list(zip(map(float, numbers), forms, strict=False)), float(numbers[-1]))
    if kind == "times":
        a, b = forms
        linear = weighed([(b.centre, a), (a.centre, b)], -a.centre * b.centre)
        return Form(linear.centre, linear.slopes, linear.error + a.radius * b.radius, a.size * b.size)
    if kind in ("min", "max"):
        gap = weighed([(1.0, forms[0]), (-1.0, forms[1])])
        span = gap.within(add(ranges[0], negative(ranges[1])))
        distance = _chord("abs", gap, span, (), intervals.absolute(span))
        return weighed([(0.5, forms[0]), (0.5, forms[1]), (0.5 if kind == "max" else -0.5, distance)])
    return _chord(kind, forms[0], ranges[0], numbers, value) if kind in _BENDS or kind == "abs" else Form.of(value)


def _chord(kind: str, form: Form, span: Interval, numbers: Sequence[Fraction], value: Interval) -> Form:
    """Write a function as a slope times its argument, and a rest.

    The rest lies between its values at the two ends, but for a sag of at most the bend times the width squared over 8.
    """
    ends = [FUNCTIONS[kind]((end, end), *numbers) for end in span]
    slope = (ends[1][0] - ends[0][0]) / (span[1] - span[0])
    slope = np.where(np.isfinite(slope), slope, 0.0)
    rests = [add(own, times((-slope, -slope), (end, end))) for own, end in zip(ends, span, strict=True)]
    low, high = np.minimum(rests[0][0], rests[1][0]), np.maximum(rests[0][1], rests[1][1])
    if kind == "abs":
        low = np.where((span[0] < 0) & (span[1] > 0), np.minimum(low, 0.0), low)
    else:
        square = power(add((span[1], span[1]), (-span[0], -span[0])), _TWO)[1]
        sag = times(_BENDS[kind](span, value, *numbers), (np.float64(0), square))
        low, high = add((low, high), scaled(sag, Fraction(-1, 8)))
    useful = high - low < value[1] - value[0]
    rest = Form.of((np.where(useful, low, value[0]), np.where(useful, high, value[1])))
    return weighed([(np.where(useful, slope, 0.0), form), (1.0, rest)])
