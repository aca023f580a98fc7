"""What reading a column costs, however many sums do: its register, and cutting its code out of its word."""

from collections.abc import Container, Iterable, Mapping
from functools import cache, lru_cache

import numpy as np

from hw_export.circuit import Sensor
from hw_export.circuit.grid import Grid
from hw_export.ports.interface import Port
from hw_export.ports.keys import Input, KeyCode
from sb3_dwc.distillation.budget.codes import BITS, Codes, Cut
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.sums import Term

_ANY_SENSOR = Sensor("", -np.inf, np.inf, 0.0, 1.0)


@lru_cache(maxsize=4096)
def on_word(cut: Cut, word: Grid) -> KeyCode:
    return KeyCode.of(cut.code, _ANY_SENSOR, Input(0, Port.on(word, "")))


def is_even(cut: Cut, word: Grid) -> bool:
    """Whether a slice of the word is the code. It is not where float32, which a policy reads, blurs the word."""
    return np.array_equal(on_word(cut, word).stairs.limits, cut.base + np.arange(1, 1 << cut.bits) << cut.exponent)


def affordable(cut: Cut, word: Grid, prices: Prices, most: int) -> Cut:
    """Return as many top bits of an uneven code as so many LUTs can make, since its edges take comparators."""
    bits = 1
    while bits < cut.bits and prices.code(on_word(cut.top(bits + 1), word))[0] <= most:
        bits += 1
    return cut.top(bits)


class Tolls:
    """Codes go by their position in ``codes``.

    :param words: Of each column that has one settled. An export fits the others' to their codes, which is free.
    :param registers: The LUTs of each column's register, unless it is paid for already.
    :param signed: The columns whose words an export fits, but with a sign.
    """

    def __init__(
        self,
        prices: Prices,
        codes: Codes,
        words: Mapping[int, Grid],
        registers: Mapping[int, int],
        signed: Container[int] = (),
    ) -> None:
        self._prices, self._cuts, self._words, self.idle = prices, codes.cuts, words, codes.idle
        self._registers = np.array([registers.get(cut.column, 0) for cut in codes.cuts])
        self._cutting, self._signed = cache(self._cutting_of), signed

    def _cutting_of(self, code: int, bits: int) -> tuple[int, int]:
        cut = self._cuts[code]
        if self.has_word(code):
            return self._prices.code(on_word(cut.top(bits), self._words[cut.column]))
        return 0, (cut.column in self._signed) << bits - 1

    def has_word(self, code: int) -> bool:
        return self._cuts[code].column in self._words

    def luts(self, bits: np.ndarray) -> int:
        """:param bits: How many top bits of each code are read."""
        read = np.flatnonzero(bits).tolist()
        return int(self._registers[read].sum()) + sum(self._cutting(code, int(bits[code]))[0] for code in read)

    def inverted(self, term: Term, bits: int) -> int:
        """A mask of a term's bits that come inverted, if so many of its code are read in all."""
        return self._cutting(term.code, bits)[1] >> bits - term.bits

    def thresholds(self, code: int, levels: Iterable[int]) -> int:
        """The comparators for a sum of one term, which an export moves to the whole word.

        :param levels: Of the code, as the search sees it.
        """
        cut = self._cuts[code]
        own = on_word(cut, self._words[cut.column])
        steps = np.array(sorted(levels), np.int64) >> BITS - cut.bits
        steps = steps[(steps > own.stairs.lowest) & (steps <= own.stairs.highest)]
        return self._prices.on_word(own.source, tuple(own.stairs.limits[steps - own.stairs.lowest - 1].tolist()))
