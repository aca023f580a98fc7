"""Fitting a draft's sums and thresholds into their share of the budget, and moving the thresholds."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.prices import Prices, digits
from sb3_dwc.distillation.budget.sums import LEVELS, SPREAD, Term
from sb3_dwc.distillation.budget.tolls import Tolls

_LASTING = 0.04  # the share of a small term's cost that is left once the tables have adapted
_DOUBT = 0.05  # the share of the cost of moving a threshold both ways that dropping it costs at least
_FORFEIT = 0.65  # the share of all thresholds that rounding one sum may cost
_MEMORY = 0.7  # of the estimates below, from one look to the next


def _gathered(terms: list[Term]) -> list[Term]:
    """Like terms as one, as an export has them."""
    weights = Counter[tuple[int, int]]()
    for code, shift, weight in terms:
        weights[code, shift] += weight
    return [Term(*key, weight) for key, weight in weights.items() if weight]


class Encoder:
    """Terms and thresholds compete in one currency: the loss that dropping one adds, for each LUT that it frees."""

    def __init__(self, draft: Draft, prices: Prices, tolls: Tolls) -> None:
        self._draft, self._prices, self._tolls = draft, prices, tolls
        self._costs = np.zeros(0)  # of dropping each threshold
        self._sensitivity = np.zeros(len(draft.sums))  # the loss for each unit of variance in a sum
        # What a sum of five-bit terms pays for its first threshold, for each further one, and for a bit of a term.
        terms, ladder = [(5, 1)] * 4, list(range(43, 83, 5))
        one, all_of_them = prices.comparators(terms, ladder[3:4]), prices.comparators(terms, ladder)
        self._per_threshold = max((all_of_them - one) / (len(ladder) - 1), 1)
        self._per_sum, self._per_bit = max(one - self._per_threshold, 0), prices.adders(terms) / 15

    def luts(self) -> float:
        """Exact once every sum is integer, and an estimate until then."""
        bits, ladders = self._bits_read(), defaultdict[int, set[int]](set)
        luts = float(self._tolls.luts(bits))
        for index in np.unique(self._draft.owners).tolist():
            if lone := self._on_word(index):
                ladders[lone[0]] |= lone[1]
            else:
                luts += self._luts_of(index, bits)
        return luts + sum(self._tolls.thresholds(*ladder) for ladder in ladders.items())

    def tolls(self) -> int:
        return self._tolls.luts(self._bits_read())

    def _bits_read(self) -> np.ndarray:
        return self._draft.sums.bits_read(np.unique(self._draft.owners))

    def _on_word(self, index: int) -> tuple[int, set[int]] | None:
        """If a sum is one term of a settled word, return its code and the levels of that at which it has thresholds."""
        draft, terms = self._draft, _gathered(self._draft.sums.terms.get(index, []))
        if len(terms) != 1 or not self._tolls.has_word(terms[0].code):
            return None
        (code, shift, weight), cuts = terms[0], draft.cuts[draft.owners == index] - int(draft.sums.offsets[index])
        return code, set(((-(-cuts // weight) if weight > 0 else cuts // weight + 1) << shift).tolist())

    def _luts_of(self, index: int, bits: np.ndarray) -> float:
        draft, sums = self._draft, self._draft.sums
        cuts = draft.cuts[draft.owners == index]
        if index not in sums.terms:
            return self._per_bit * sums.adder_bits(index) + self._per_sum + self._per_threshold * len(cuts)
        if lone := self._on_word(index):
            return self._tolls.thresholds(*lone)
        own = _gathered(sums.terms[index])
        factor = math.gcd(*(term.weight for term in own)) or 1
        terms = [
            (term.bits, digit, self._tolls.inverted(term, int(bits[term.code])))
            for term in own
            for digit in digits(term.weight // factor)
        ]
        limits = -((int(sums.offsets[index]) - cuts) // factor)
        return self._prices.adders(terms) + self._prices.comparators(terms, limits.tolist())

    def _note_sensitivity(self, curves: np.ndarray) -> None:
        """Noise in a sum moves all its thresholds, so fit a parabola to what moving each one costs."""
        draft, places, bands = self._draft, np.arange(LEVELS + 1), self._draft.bands()
        distance = places - draft.cuts[:, None]
        near = (places >= bands[:, :1]) & (places <= bands[:, 1:]) & (np.abs(distance) <= SPREAD / 2)
        squares = near * distance.astype(float) ** 2
        curvatures = (curves * squares).sum(axis=1) / (np.square(squares).sum(axis=1) + 1e-9)
        measured = np.bincount(draft.owners, np.maximum(curvatures, 0), len(draft.sums))
        self._sensitivity = np.where(
            self._sensitivity > 0, _MEMORY * self._sensitivity + (1 - _MEMORY) * measured, measured
        )

    def shrink(self, batch: Batch, limit: float, move: int | None = None) -> None:
        """Drop what is missed least, towards ``limit`` LUTs.

        :param move: Every second threshold, from this one, then goes where the loss is least.
        """
        draft, sums, bands = self._draft, self._draft.sums, self._draft.bands()
        self._note_sensitivity(curves := draft.shift_costs(batch))
        excess, counts = self.luts() - limit, np.bincount(draft.owners, minlength=len(sums))
        down, up = np.take_along_axis(curves, bands, axis=1).T
        # The last thresholds of a sum also carry its adders.
        read = self._bits_read()
        adders = np.array([self._luts_of(s, read) - self._per_threshold * n if n else 0 for s, n in enumerate(counts)])
        freed = self._per_threshold + np.maximum(adders, 0)[draft.owners] / counts[draft.owners] ** 2
        # A measured cost near 0 is mostly noise, and would take thresholds before terms that are truly idle.
        costs = np.maximum(np.minimum(down, up), 0) + _DOUBT * np.maximum(down + up, 0)
        queue = [(cost, -1, bit) for bit, cost in enumerate((costs / freed).tolist())]
        steps: dict[int, Any] = {}
        for index in np.flatnonzero((counts > 0) & sums.live.any(axis=1)).tolist() if excess > 0 else ():
            steps[index], cost = sums.ranked_terms(index, int(2 + 2 * excess / len(sums))), 0.0
            for step, (variance, bits, _) in enumerate(steps[index]):
                # The tables adapt to a small change in a sum, but cannot make up for half of a difference.
                lasting = min(_LASTING + variance / (2 * SPREAD**2), 1)
                cost = max(cost, lasting * self._sensitivity[index] * variance / (self._per_bit * bits))
                queue.append((cost, index, step))
        dropped: dict[int, bool] = {}
        stays = np.zeros(len(draft.cuts), bool)
        for _, index, item in sorted(queue):
            if excess <= 0:
                break
            if index >= 0:
                _, bits, weights = steps[index][item]
                sums.set_weights(index, weights)
                excess -= self._per_bit * bits
            elif not stays[item] and len(dropped) + 1 < len(stays):
                dropped[item], stays[max(item - 1, 0) : item + 2] = bool(up[item] < down[item]), True
                excess -= freed[item]
        if move is not None:
            places = np.arange(LEVELS + 1)
            curves += 1e-15 * np.abs(places - draft.cuts[:, None])  # staying put wins a tie, as where no sample lies
            best = np.where((places > bands[:, :1]) & (places < bands[:, 1:]), curves, np.inf).argmin(axis=1)
            draft.cuts = np.where(~stays & (np.arange(len(best)) % 2 == move % 2), best, draft.cuts)
        draft.drop_thresholds(dropped)
        self._costs = np.delete(costs, list(dropped))

    def grow(self, luts: float) -> None:
        """Spend about that many LUTs on thresholds beside those that the last ``shrink`` found most missed."""
        draft, count = self._draft, int(luts / self._per_threshold)
        for bit in np.sort(np.argsort(-self._costs)[: max(count, 0)])[::-1].tolist():
            gaps = np.clip(draft.bands()[bit] - draft.cuts[bit], -SPREAD, SPREAD)
            if step := int(gaps[np.abs(gaps).argmax()] / 2.5):
                draft.split_threshold(bit, draft.cuts[bit] + step)

    def round_sums(self, share: float, lut_worth: float) -> None:
        """Make sums integer until that share of them is, the most sensitive first, so that the others adapt."""
        draft, sums = self._draft, self._draft.sums
        real = [index for index in np.argsort(-self._sensitivity).tolist() if index not in sums.terms]
        for index in real[: max(int(np.ceil(share * len(sums))) - len(sums.terms), 0)]:
            own = draft.owners == index
            if not own.any():
                sums.make_integer(index, [], 0)
                continue
            cuts = draft.cuts[own]
            scale, terms = self._rounding(index, cuts, lut_worth)
            centre, order = (cuts[0] + cuts[-1]) / 2, np.arange(len(cuts))
            sums.make_integer(index, terms, LEVELS / 2 + scale * (sums.offsets[index] - centre))
            moved = np.round(LEVELS / 2 + scale * (cuts - centre)).astype(np.int64)
            draft.cuts[own] = np.maximum.accumulate(moved - order).clip(1, LEVELS - 1 - len(cuts)) + order
            self._sensitivity[index] /= scale**2

    def _rounding(self, index: int, cuts: np.ndarray, lut_worth: float) -> tuple[float, list[Term]]:
        """The best that leaves room for thresholds, or else the cheapest: only they can pay for an integer sum."""
        sums, span = self._draft.sums, cuts[-1] - cuts[0] + 1
        options = sums.roundings(index, self._sensitivity[index] / lut_worth / self._per_bit, span, len(cuts) / span)
        most = self._per_bit * sums.adder_bits(index) + _FORFEIT * self._per_threshold * len(self._draft.cuts)

        def adders(option: tuple[float, list[Term]]) -> int:
            return self._prices.adders((term.bits, term.weight) for term in option[1])

        return next((option for option in options if adders(option) <= most), None) or min(options, key=adders)

    def drop_term(self) -> None:
        """The last resort of a budget that leaves room for one threshold: its sum loses its smallest term."""
        sums, index = self._draft.sums, int(self._draft.owners[0])
        terms: list[Term] = sorted(sums.terms[index], key=lambda term: -abs(term.slope))
        sums.make_integer(index, terms[:-1], self._draft.cuts[0])
