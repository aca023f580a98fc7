"""Each column's code: a saturating integer. A column is a sensor or a register."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Code
from hw_export.circuit.bisection import least_float
from hw_export.circuit.grid import Grid
from sb3_dwc.law import steps_from

BITS = 10
_TAIL, _MARGIN = 0.001, 1.25
_LEAST_SAVED = 2  # top bits of a word, for which saturating pays


class Cut(NamedTuple):
    """``clip(floor((x - origin) / (unit * 2**exponent)) - base, 0, 2**bits - 1)`` of a column's value x."""

    column: int
    exponent: int
    base: int
    bits: int = BITS
    unit: float = 1.0
    origin: float = 0.0

    @classmethod
    def binary(cls, column: int, low: float, high: float) -> "Cut":
        """Return one on a power-of-two grid in the column's own units, to which an export fits its word."""
        # A step that float32 cannot take would leave codes that never occur.
        span = max(high - low, max(abs(high), 1e-25) * 2.0 ** (BITS - 21))
        exponent = int(np.ceil(np.log2(span))) - BITS
        return cls(column, exponent, round((low + high) / 2 / 2.0**exponent) - 2 ** (BITS - 1))

    @classmethod
    def slice(cls, column: int, low: float, high: float, word: Grid, bits: int = BITS) -> "Cut":
        """Return a slice of a word. It starts at a multiple of half its range, and so takes no adder."""
        unit = abs(word.scale)
        origin = float(word.value([word.lowest, word.highest]).min()) - unit / 2
        first, last = (int(np.clip((end - origin) / unit, 0, 2**word.bits - 1)) for end in (low, high))
        start, width = 0, word.bits
        for fewer in range(word.bits - _LEAST_SAVED, 1, -1):
            half = 1 << fewer - 1
            nearest = min(max(round((first + last + 1) / 2 / half - 1) * half, 0), 2**word.bits - 2 * half)
            if nearest <= first and last < nearest + 2 * half:
                start, width = nearest, fewer
        return cls(column, 0, start, width, unit, origin).top(bits)

    def top(self, bits: int) -> "Cut":
        dropped = max(self.bits - bits, 0)
        return self._replace(exponent=self.exponent + dropped, base=self.base >> dropped, bits=self.bits - dropped)

    @property
    def code(self) -> Code:
        levels = self.base + np.arange(1, 1 << self.bits)
        origin, step = np.array([self.origin, self.unit * 2.0**self.exponent])
        return Code(self.column, least_float(lambda x: steps_from(x, origin, step) >= levels, len(levels)))


def ranges(values: np.ndarray, edges: Sequence[Sequence[float]] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's lowest and highest value but for rare ones, with a margin. They are equal if it is constant.

    :param edges: For the first columns, further values to cover.
    """
    values = values.astype(np.float64)
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], axis=0)
    rare = low == high  # such as a contact that is nearly always open
    low, high = np.where(rare, values.min(axis=0), low), np.where(rare, values.max(axis=0), high)
    margin = (_MARGIN - 1) / 2 * (high - low)
    low, high = low - margin, high + margin
    for column, own in enumerate(edges):
        ends = np.array([low[column], high[column], *own])
        spare = np.ptp(ends) / 2 ** (BITS - 3) * bool(own)  # so that words lie on both sides of an edge
        low[column], high[column] = ends.min() - spare, ends.max() + spare
    return low, high


class Codes:
    """The codes that a search may read. It sees each as ``BITS`` bits, of which the lowest ``idle`` ones are 0."""

    def __init__(self, cuts: Sequence[Cut]) -> None:
        self.cuts = list(cuts)
        self.columns, exponents, self._bases, bits, units, self._origins = map(np.array, zip(*cuts, strict=True))
        self.idle, self._steps, self._tops = BITS - bits, units * 2.0**exponents, 2**bits - 1

    @classmethod
    def covering(
        cls,
        values: np.ndarray,
        words: Mapping[int, Grid] = {},
        readable: np.ndarray | bool = True,
        edges: Sequence[Sequence[float]] = (),
    ) -> "Codes":
        """Return a code for each readable column that varies: a slice of its word, if that is settled."""
        readable, (low, high) = np.broadcast_to(readable, values.shape[1]), ranges(values, edges)
        useful = readable & (np.ptp(values, axis=0) > 1e-30)
        columns = np.flatnonzero(useful).tolist() or [int(readable.argmax())]
        return cls(
            [Cut.slice(i, low[i], high[i], words[i]) if i in words else Cut.binary(i, low[i], high[i]) for i in columns]
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, all columns]`` to int16 ``[batch, codes]``."""
        steps = steps_from(values[:, self.columns], self._origins, self._steps) - self._bases
        return steps.clip(0, self._tops).astype(np.int16) << self.idle.astype(np.int16)
