"""Working out some of a plant's equations: their values at points, and bounds on them over boxes."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from hw_export.plant import affine, intervals
from hw_export.plant.affine import Form
from hw_export.plant.equations import Operation
from hw_export.plant.intervals import Interval

_AT_POINTS: dict[str, Callable[..., Any]] = {
    "pi": lambda: np.pi,
    "times": np.multiply,
    "inverse": lambda x: np.divide(1.0, x),
    "min": np.minimum,
    "max": np.maximum,
    "asin": np.arcsin,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in ("power", "abs", "exp", "log", "sin", "cos", "tanh", "sign", "floor")},
    "round": np.rint,
}


class Calculation:
    """The operations that some ``outputs`` need. Inputs are given by their positions, as arrays that broadcast."""

    def __init__(self, operations: Sequence[Operation], outputs: Sequence[int]) -> None:
        needed = set(outputs)
        for number in reversed(range(len(operations))):
            needed.update(operations[number].arguments if number in needed else ())
        self.outputs, self.operations = tuple(outputs), {number: operations[number] for number in sorted(needed)}
        self._floats = {number: tuple(map(float, own.numbers)) for number, own in self.operations.items()}
        self.reads: dict[int, frozenset[int]] = {}  # the inputs on which each operation depends
        self._repeats: set[int] = set()
        self.curved: set[int] = set()  # the inputs that something other than a sum reads
        for number, own in self.operations.items():
            parts = [self.reads[argument] for argument in own.arguments]
            self.reads[number] = frozenset(map(int, own.numbers) if own.kind == "input" else ()).union(*parts)
            if sum(map(len, parts)) > len(self.reads[number]):
                self._repeats.add(number)
            if own.kind not in ("input", "sum"):
                self.curved |= self.reads[number]
        # Plain intervals are exact where no input occurs twice, so only the rest pays for forms.
        self._formed = set(self._repeats)
        for number, own in reversed(self.operations.items()):
            self._formed.update(own.arguments if number in self._formed else ())
        self.inputs = frozenset[int]().union(*self.reads.values())

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """Return the outputs in ordinary floating point. One is NaN where it has no value."""
        found: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for number, own in self.operations.items():
                arguments, numbers = [found[argument] for argument in own.arguments], self._floats[number]
                if own.kind == "input":
                    found[number] = inputs[int(numbers[0])]
                elif own.kind == "sum":
                    found[number] = sum(map(np.multiply, numbers, arguments), numbers[-1])
                else:
                    found[number] = _AT_POINTS[own.kind](*arguments, *numbers)
        return [found[number] for number in self.outputs]

    def bounds(self, inputs: Sequence[Interval]) -> list[Interval]:
        """Return a range for each output that holds its exact value at every point of the box."""
        ranges, _ = self._enclose(inputs, self._formed)
        return [ranges[number] for number in self.outputs]

    def forms(self, inputs: Sequence[Interval]) -> list[Form]:
        return [form for _, form in self.enclosures(inputs)]

    def enclosures(self, inputs: Sequence[Interval]) -> list[tuple[Interval, Form]]:
        ranges, forms = self._enclose(inputs, set(self.operations))
        return [(ranges[number], forms[number]) for number in self.outputs]

    def _whole_term(self, number: int) -> int:
        """Return the place in a sum of the term to which the others are added: the first input with a factor of 1."""
        _, arguments, factors = self.operations[number]
        terms = enumerate(zip(map(self.operations.__getitem__, arguments), factors, strict=False))
        return min(
            ((own.numbers, i) for i, (own, factor) in terms if (own.kind, factor) == ("input", 1)), default=(0, 0)
        )[1]

    def _enclose(self, inputs: Sequence[Interval], formed: set[int]) -> tuple[dict[int, Interval], dict[int, Form]]:
        ranges: dict[int, Interval] = {}
        forms: dict[int, Form] = {}
        with np.errstate(all="ignore"):
            for number, (kind, arguments, numbers) in self.operations.items():
                given = [ranges[argument] for argument in arguments]
                if kind == "input":
                    value = inputs[int(numbers[0])]
                elif kind == "sum":
                    terms = list(map(intervals.scaled, given, numbers))
                    terms += [intervals.exactly(numbers[-1])] if numbers[-1] or not terms else []
                    whole = terms.pop(self._whole_term(number))
                    value = intervals.moved(whole, reduce(intervals.add, terms)) if terms else whole
                else:
                    value = intervals.FUNCTIONS[kind](*given, *numbers)
                if number in formed and kind == "input":
                    forms[number] = Form.of(value, int(numbers[0]))
                elif number in formed:
                    forms[number] = affine.apply(kind, [forms[own] for own in arguments], given, numbers, value)
                    value = forms[number].within(value) if number in self._repeats else value
                    forms[number] = forms[number] if kind == "sum" else forms[number].unless_worse_than(value)
                ranges[number] = value
        return ranges, forms
