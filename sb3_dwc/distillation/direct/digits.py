"""From real weights on columns to exact laws: few columns, few signed digits, and only the bits that pay."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hw_export.circuit.grid import Grid
from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.distillation.direct.lines import Line, Simplifier
from sb3_dwc.law import Law, Window
from sb3_dwc.sums.options import MAX_TOTAL

_DIGITS, _BEAM = 4, 48
_ROUNDING = 0.03  # the loss of rounding errors that are as large as the jitter
_FINEST = -6  # the last bit that is added, as a power of two of the action's step
_USUAL_TERM = 10.0  # LUTs
PRICES = 2.0 ** -np.arange(7, 24, 0.5)  # of a LUT, in loss


def rough_luts(laws: Sequence[Law | None], tolls: Mapping[Cut, float]) -> float:
    """One for each bit that is added, and the tolls of the columns that are read."""
    columns = {column for law in laws if law for column in law.columns}
    bits = sum(law.codes[code].bits - shift for law in laws if law for code, shift, _ in law.terms)
    return bits + sum(toll for cut, toll in tolls.items() if cut.column in columns)


class Rounder:
    """Makes laws of one line, at any price of a LUT.

    :param tolls: The finest code of each column that may be read, and roughly the LUTs that reading it at all takes.
    :param states: Usual ones, at which the law is to meet the line.
    :param word: The action's.
    :param ends: Where the action saturates.
    """

    def __init__(
        self, line: Line, tolls: Mapping[Cut, float], states: np.ndarray, word: Grid, ends: Sequence[float]
    ) -> None:
        self._cuts = [cut for cut in tolls if line.metric[cut.column, cut.column] > 0]
        self._states, self._word, places = states, word, [cut.column for cut in self._cuts]
        self._wanted = (states @ line.weights + line.offset - word.offset) / word.scale
        words = np.sort((np.array(ends) - word.offset) / word.scale)
        low, high = np.clip([np.ceil(words[0] - 1e-4), np.floor(words[1] + 1e-4)], word.lowest, word.highest)
        self._ends = int(low), int(max(low, high))
        # From here on a weight is in steps of the action's word for each step of the column's code.
        units = np.array([word.scale / (cut.unit * 2.0**cut.exponent) for cut in self._cuts])
        self._metric = line.metric[np.ix_(places, places)] * np.outer(units, units)
        self._metric += 1e-9 * np.diag(self._metric.diagonal())
        # These columns stand in for those that may not be read, as far as they can.
        self._weights = np.linalg.solve(self._metric, units * (line.metric @ line.weights)[places])
        self._whole = line.weights @ line.metric @ line.weights
        jitter = max(line.jitter / abs(word.scale), 0.5)
        self._rounding = max(_ROUNDING / jitter**2, 1 / max(self._wanted.clip(*self._ends).var(), 1))
        self._prices = np.array([tolls[cut] for cut in self._cuts])
        drops = list(Simplifier(self._weights, self._metric).drops(self._prices + _USUAL_TERM, 1e-7))
        self._order = np.array([index for index, _ in drops])
        self._worth = np.maximum.accumulate([loss / (self._prices[index] + _USUAL_TERM) for index, loss in drops])

    def law(self, price: float) -> tuple[Law, float] | None:
        """Return the law that is best if a LUT is worth ``price`` in loss, and its loss; or None if none pays."""
        kept = self._order[self._worth > price][::-1]
        if not len(kept):
            return None
        metric = self._metric[np.ix_(kept, kept)]
        wanted = np.linalg.solve(metric, self._metric[kept] @ self._weights)[None]
        loss = np.array([self._whole - wanted[0] @ metric @ wanted[0]])
        finest = max(math.floor(math.log(4 * price / self._rounding, 4) + 1), _FINEST)
        # Row i says how the later weights make up for an error in weight i.
        shares = np.linalg.cholesky(np.linalg.inv(metric)).T
        luts, chosen = np.zeros(1), np.zeros((1, 0, _DIGITS))
        for i, index in enumerate(kept):
            digits = _near(wanted[:, i])
            dropped, bits = self._cut(index, digits, finest)
            digits, bits = digits * (bits > 0), np.maximum(bits, 0) * (digits != 0)
            errors = (wanted[:, i, None] - digits.sum(axis=2)) / shares[i, i]
            losses = loss[:, None] + errors**2 + self._rounding / 12 * (digits**2 * (4.0**dropped - 1)).sum(axis=2)
            sizes = luts[:, None] + bits.sum(axis=2) + self._prices[index] * bits.any(axis=2)
            best = np.unique(losses + price * sizes, return_index=True)[1][:_BEAM]
            beam = np.unravel_index(best, losses.shape)
            wanted, loss, luts = wanted[beam[0]] - np.outer(errors[beam], shares[i]), losses[beam], sizes[beam]
            chosen = np.concatenate([chosen[beam[0]], digits[beam][:, None]], axis=1)
        law = self._assembled(dict(zip(kept.tolist(), chosen[0], strict=True)), finest)
        return (law, float(loss[0])) if law else None

    def _cut(self, index: int, digits: np.ndarray, finest: int) -> tuple[np.ndarray, np.ndarray]:
        """The low bits of a column that each digit's term drops, and those that it keeps."""
        dropped = (finest + 1 - np.frexp(digits)[1]).clip(0, bits := self._cuts[index].bits)
        return dropped, bits - dropped

    def _assembled(self, digits: dict[int, np.ndarray], finest: int) -> Law | None:
        codes: list[Window] = []
        terms: list[tuple[int, int, float]] = []
        for index in sorted(index for index, own in digits.items() if own.any()):
            own, cut = digits[index][digits[index] != 0], self._cuts[index]
            dropped = self._cut(index, own, finest)[0]
            terms += [(len(codes), int(n - dropped.min()), w * 2.0**n) for w, n in zip(own, dropped, strict=True)]
            step, low = cut.unit * 2.0**cut.exponent, int(dropped.min())
            codes.append(Window(cut.column, cut.origin + cut.base * step, step * 2**low, cut.bits - low))
        if not terms:
            return None
        shift = max(-round(math.log2(min(abs(weight) for _, _, weight in terms))), 0)
        whole = tuple((code, own, round(weight * 2**shift)) for code, own, weight in terms)
        word = self._word.bits, self._word.signed, self._word.scale, self._word.offset
        totals = Law(tuple(codes), whole, 0, shift, *self._ends, word).totals(self._states)
        constant = math.floor(np.median((self._wanted + 0.5) * 2**shift - totals))
        reach = abs(constant) + sum(abs(weight) << codes[code].bits - own for code, own, weight in whole)
        return Law(tuple(codes), whole, constant, shift, *self._ends, word) if reach < MAX_TOTAL // 2 else None


def _near(wanted: np.ndarray) -> np.ndarray:
    """``[weight, way, digit]``: each digit is the power of two below or above what is left. Some ways stop early."""
    ways = [np.zeros((len(wanted), 1, _DIGITS))]
    for place in range(_DIGITS):
        left = wanted[:, None] - ways[-1].sum(axis=2)
        below = np.sign(left) * 2.0 ** (np.frexp(left)[1] - 1)
        ways.append(np.concatenate([ways[-1]] * 2, axis=1))
        ways[-1][:, :, place] = np.concatenate([below, 2 * below], axis=1)
    return np.concatenate(ways, axis=1)
