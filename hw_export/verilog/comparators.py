"""Comparisons of a word with many constants, at little more than one LUT each.

Every threshold has a LUT of its own, which reads a shared comparator for the low bits and five more signals:

- an *anchor* reads the word's top five bits; or, where anchors crowd together, three bits and two comparisons of the
  prefix above those;
- any other threshold reads the two finished thresholds around it, and the three bits that place the word between them.
  That leaves far fewer low bits to compare.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from hw_export.verilog import syntax
from hw_export.verilog.levels import LUT_INPUTS, Levels, Number
from hw_export.verilog.low_bits import LINK_BITS, SHORT_BITS, LowBits, luts_for
from hw_export.verilog.step import ONE, ZERO, Bit

TOP_BITS = LUT_INPUTS - 1
MIDDLE_BITS = LUT_INPUTS - 3


class _Window(NamedTuple):
    """The finished thresholds on either side of another."""

    low: int
    high: int

    @property
    def low_bits(self) -> int:
        """The low bits to compare, above which three bits tell all places in the window apart."""
        bits = 0
        while ((self.high - 1) >> bits) - (self.low >> bits) >= 1 << MIDDLE_BITS:
            bits += 1 if bits < SHORT_BITS else LINK_BITS  # a chain's last LUT costs the same however full it is
        return bits


def compare(levels: Levels, number: Number, limits: Iterable[int], windows: bool = True) -> dict[int, Bit]:
    """Return ``number >= limit`` for each limit.

    :param windows: False makes every threshold an anchor, which saves a level of logic.
    """
    width = len(number.bits)
    result = {0: ONE, 1 << width: ZERO}
    inside = sorted(set(limits) - result.keys())
    anchors = _choose_anchors(width, inside) if windows else inside
    between = _windows(anchors, inside, 1 << width)
    prefix, _ = _best_prefix(width, anchors)
    low_bits = dict.fromkeys(anchors, _anchor_low_bits(width, prefix))
    low_bits |= {limit: window.low_bits for limit, window in between.items()}
    low = LowBits(levels, number).compare(low_bits)

    shift = width - prefix
    reached = compare(levels, number.top(prefix), _prefix_limits(anchors, shift), False) if prefix else {}
    for limit in [*anchors, *between]:
        middle = number.field(low_bits[limit], low_bits[limit] + MIDDLE_BITS)
        place = (limit >> low_bits[limit]) % (1 << MIDDLE_BITS)
        if limit in between:
            at, above = (result[end] for end in between[limit])
            first = (between[limit].low >> low_bits[limit]) % (1 << MIDDLE_BITS)
        elif not prefix:
            step = levels.after([low[limit]])
            top = number.field(low_bits[limit], width).at_least(step, limit >> low_bits[limit], low[limit])
            result[limit] = levels.threshold(step, top, number, limit)
            continue
        elif limit % (1 << shift) == 0:
            result[limit] = reached[limit >> shift]
            continue
        else:
            at, above, first = reached[limit >> shift], reached[(limit >> shift) + 1], 0
        step = levels.after([at, above, low[limit]])
        test = middle.at_least(step, place, low[limit])
        if first:  # the three bits wrap round inside the window
            wrapped = f"{middle.spell(step)} < {syntax.decimal(first, len(middle.bits))}"
            test = f"({test} {'||' if place >= first else '&&'} {wrapped})"
        result[limit] = levels.threshold(step, f"{step.read([above])} || {step.read([at])} && {test}", number, limit)
    return result


def _choose_anchors(width: int, limits: list[int]) -> list[int]:
    """Return the anchors that should take the fewest LUTs. They are as far apart as some size of window allows."""
    choices = [(_best_prefix(width, limits)[1] - 1, limits)]
    for low_bits in range(SHORT_BITS, width - TOP_BITS, LINK_BITS):
        anchors, start = [], 0
        for limit, following in pairwise([*limits, 1 << width]):
            if _Window(start, following).low_bits > low_bits:
                anchors.append(start := limit)
        others = sorted(set(limits) - set(anchors))
        choices.append((_best_prefix(width, anchors)[1] + luts_for(others, low_bits), anchors))
    return min(choices, key=lambda choice: choice[0])[1]


def _windows(anchors: Sequence[int], limits: Sequence[int], end: int) -> dict[int, _Window]:
    """Return the window of each other threshold, after those that bound it.

    The middle one between two anchors halves the window for the rest, where that leaves them fewer low bits.
    """
    windows = {}
    for low, high in pairwise([0, *anchors, end]):
        whole, own = _Window(low, high), limits[bisect_right(limits, low) : bisect_left(limits, high)]
        if own:
            middle = min((abs(2 * limit - low - high), limit) for limit in own)[1]
            windows[middle] = whole
            for limit in own:
                half = _Window(low, middle) if limit < middle else _Window(middle, high)
                windows.setdefault(limit, half if half.low_bits < whole.low_bits else whole)
    return windows


def _anchor_low_bits(width: int, prefix: int) -> int:
    if prefix:
        return width - prefix - MIDDLE_BITS
    return width - TOP_BITS if width > LUT_INPUTS else 0


def _prefix_limits(limits: Sequence[int], shift: int) -> set[int]:
    return {limit >> shift for limit in limits} | {-(-limit >> shift) for limit in limits}


def _best_prefix(width: int, limits: Sequence[int]) -> tuple[int, float]:
    """Return how many top bits to compare once for all these anchors (0 for none), and the shared LUTs it takes."""

    def luts(prefix: int) -> float:
        prefixes = [limit for limit in _prefix_limits(limits, width - prefix) if 0 < limit < 1 << prefix]
        own = len(prefixes) + luts_for(prefixes, _anchor_low_bits(prefix, 0))
        return own + luts_for(limits, _anchor_low_bits(width, prefix))

    prefixes = [0, *range(3, width - MIDDLE_BITS + 1)] if width > LUT_INPUTS else [0]
    return min(((prefix, luts(prefix)) for prefix in prefixes), key=lambda choice: choice[1])
