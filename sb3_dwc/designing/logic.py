"""LUTs that each test a sum or two against thresholds: the bends of a law, or the choices of a discrete action."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.law import Law, steps_from

Term = tuple[int, int, int]  # a column, the shift of its code, and a weight


class Test(NamedTuple):
    """Holds if ``sum >= threshold`` is as ``above`` says."""

    sum: int
    threshold: int
    above: bool


class Lut(NamedTuple):
    """It gives 1 where both tests hold, or if it is ``inverted`` where they do not."""

    first: Test
    second: Test
    inverted: bool = False


class Group(NamedTuple):
    """Its logit is ``middle`` when half of its LUTs give 1, and each more adds ``step``."""

    luts: tuple[Lut, ...] = ()
    step: float = 1.0
    middle: float = 0.0

    def logits(self, counts: Any) -> np.ndarray:
        return self.middle + self.step * (np.asarray(counts) - len(self.luts) / 2)


@dataclass(frozen=True, eq=False)
class Logic:
    """:param cuts: The code of each column."""

    cuts: Mapping[int, Cut]
    sums: tuple[tuple[Term, ...], ...]
    groups: tuple[Group, ...]

    @property
    def columns(self) -> list[int]:
        return sorted({column for own in self.sums for column, _, _ in own})

    @property
    def tests(self) -> list[tuple[int, int]]:
        """The thermometer: each sum that is compared, with a threshold."""
        return sorted({test[:2] for group in self.groups for lut in group.luts for test in lut[:2]})

    @property
    def rough_luts(self) -> float:
        adders = sum(self.cuts[column].bits - shift for own in self.sums for column, shift, _ in own[1:])
        return adders + 1.5 * len(self.tests) + sum(24 + 1.5 * len(own.luts) for own in self.groups if own.luts)

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        luts = [lut for own in self.groups for lut in own.luts]
        members = np.repeat(np.eye(len(self.groups)), [len(own.luts) for own in self.groups], axis=0)
        return *np.transpose([lut[:2] for lut in luts]), np.array([lut.inverted for lut in luts]), members

    def outputs(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, columns]`` to the tanh of each group's logit."""
        sums, thresholds, above, inverted, members = self._arrays
        totals = np.stack([total_of(own, self.cuts, values) for own in self.sums], axis=1)
        counts = (((totals[:, sums] >= thresholds) == above).all(axis=1) != inverted) @ members
        return np.tanh(np.stack([own.logits(count) for own, count in zip(self.groups, counts.T, strict=True)], axis=1))


def total_of(terms: Sequence[Term], cuts: Mapping[int, Cut], values: np.ndarray) -> np.ndarray:
    total = np.zeros(len(values), np.int64)
    for column, shift, weight in terms:
        cut = cuts[column]
        steps = steps_from(values[:, column], np.array(cut.origin), np.array(cut.unit * 2.0**cut.exponent))
        total += weight * ((steps - cut.base).clip(0, 2**cut.bits - 1).astype(np.int64) >> shift)
    return total


def choosing(laws: Sequence[Law], cuts: Mapping[int, Cut]) -> Logic:
    """Return the logic in which each discrete action takes the choice that its law's word names."""
    sums, groups = [], []
    for index, law in enumerate(laws):
        steps = [(own.column, own.step / cuts[own.column].unit / 2.0 ** cuts[own.column].exponent) for own in law.codes]
        sums.append(tuple((steps[i][0], shift + round(math.log2(steps[i][1])), w) for i, shift, w in law.terms))
        edges = [Test(index, (choice << law.shift) - law.constant, True) for choice in range(1, law.high + 1)]
        ends = [own._replace(above=False) for own in edges[1:]] + edges[-1:]
        groups += [Group(), *(Group((Lut(*band),)) for band in zip(edges, ends, strict=True))]
    return Logic(cuts, tuple(sums), tuple(groups))
