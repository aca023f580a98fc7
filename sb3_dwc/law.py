"""A linear law in whole numbers, which leads from sensors and registers to an action through adders alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from sb3_dwc.sums.options import MAX_TOTAL

MAX_BITS, CORRECTION_BITS = 16, 8  # of a code, and of the LUTs' part of a correction
_LARGEST = float(np.finfo(np.float32).max)
_Index = Annotated[int, Meta(ge=0)]
_Whole = Annotated[int, Meta(gt=-MAX_TOTAL, lt=MAX_TOTAL)]
_Shift = Annotated[int, Meta(ge=0, le=24)]


def steps_from(values: np.ndarray, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the whole steps from each origin, in float64. Infinities saturate, and NaN is the lowest value."""
    return np.floor((np.minimum(np.fmax(values, -_LARGEST, dtype=np.float64), _LARGEST) - origins) / steps)


class Window(NamedTuple):
    """The code ``clip(floor((x - origin) / step), 0, 2**bits - 1)`` of one column of the policy's flat observation."""

    column: _Index
    origin: float
    step: Annotated[float, Meta(gt=0)]
    bits: Annotated[int, Meta(ge=1, le=MAX_BITS)]


@dataclass(frozen=True)
class Law:
    """The action is the value of the word ``clip((total + correction) >> shift, low, high)``.

    :param terms: ``(code, shift, weight)``. The total adds ``weight * (code >> shift)`` over them.
    :param word: The bits of the action's word, whether it is signed, its scale and its offset.
    :param reach: How far the LUTs can take the correction from ``constant``.
    """

    codes: tuple[Window, ...]
    terms: tuple[tuple[_Index, _Shift, _Whole], ...]
    constant: _Whole
    shift: _Shift
    low: _Whole
    high: _Whole
    word: tuple[int, bool, float, float]
    reach: _Whole = 0

    def __post_init__(self) -> None:
        if not self.terms or max(code for code, _, _ in self.terms) >= len(self.codes):
            raise ValueError("A direct path adds a code that it does not have, so it is damaged.")

    @property
    def columns(self) -> list[int]:
        return [code.column for code in self.codes]

    @property
    def grain(self) -> int:
        """The LUTs' part of the correction is a multiple of this. Finer steps would only widen its table."""
        finest = math.gcd(*(weight for _, _, weight in self.terms))
        return max(finest, 1 << max(self.reach.bit_length() + 1 - CORRECTION_BITS, 0))

    def renumbered(self, places: Mapping[int, int]) -> "Law":
        return replace(self, codes=tuple(code._replace(column=places[code.column]) for code in self.codes))

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        return [np.array(own) for rows in (self.codes, self.terms) for own in zip(*rows, strict=True)]

    def code_values(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, columns]`` to int64 ``[batch, codes]``."""
        columns, origins, steps, bits = self._arrays[:4]
        return steps_from(values[:, columns], origins, steps).clip(0, 2**bits - 1).astype(np.int64)

    def totals(self, values: np.ndarray) -> np.ndarray:
        codes, shifts, weights = self._arrays[4:]
        return (self.code_values(values)[:, codes] >> shifts) @ weights

    def corrections(self, outputs: np.ndarray) -> np.ndarray:
        """Map the tanh of the head's logits to whole corrections."""
        return self.constant + self.grain * np.rint(outputs.astype(np.float64) * (self.reach // self.grain))

    def actions(self, values: np.ndarray, corrections: np.ndarray | None = None) -> np.ndarray:
        """Return float64 actions. Without corrections, the LUTs say nothing."""
        totals = self.totals(values) + (self.constant if corrections is None else corrections.astype(np.int64))
        return (totals >> self.shift).clip(self.low, self.high) * self.word[2] + self.word[3]
