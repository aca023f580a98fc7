"""Comparisons of a word with many constants, at about one and a half LUTs each for 12 bits.

A threshold's own LUT reads the word's top five bits and one more signal: whether the low bits reach the threshold's.
That signal matters only while the top bits equal the threshold's. So up to four thresholds that differ in two of the
top bits can share one comparator for their low bits, in which those two bits select the constant. Where thresholds
crowd together, the top bits become a prefix that is compared once for all of them.
"""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hw_export.verilog import syntax
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

LUT_INPUTS = 6
SELECT_BITS = 2
TOP_BITS = LUT_INPUTS - 1
BITS_UNDER_PREFIX = LUT_INPUTS - 3  # beside "above the prefix", "at the prefix" and the low comparator


class Number(NamedTuple):
    """A word to compare. The constants for a signed one count from its lowest value, as offset binary does."""

    bits: Word
    signed: bool = False

    @property
    def label(self) -> str:
        return f"{self.bits[0].bus}[{self.bits[-1].position}:{self.bits[0].position}]"

    def top(self, count: int) -> "Number":
        return Number(self.bits[-count:], self.signed)

    def pattern(self, limit: int) -> int:
        return limit ^ (self.signed << (len(self.bits) - 1))


class Comparators:
    """Collects the encoder's LUTs: the thermometer in one step, and what it shares in one step per level before it.

    Keeping each level a module of its own stops synthesis from undoing the sharing to save a level.
    """

    def __init__(self) -> None:
        self.thermometer = Step("thermometer", "encoder", "The thermometer: one LUT for each threshold in use.")
        self._levels: list[Step] = []
        self._depth: dict[Bit, int] = {}

    @property
    def steps(self) -> list[Step]:
        return [*self._levels, self.thermometer]

    def step_after(self, inputs: Iterable[Bit]) -> Step:
        """Return the first level that can read these signals."""
        level = max(self._depth.get(bit, 0) for bit in inputs)
        if level == len(self._levels):
            header = (
                f"Level {level + 1} of the comparisons that thresholds share. Each wire is one LUT.\n"
                "Where higher bits choose among constants, they tell apart the thresholds that read the result."
            )
            self._levels.append(Step(f"compare_{level + 1}", "encoder", header))
        return self._levels[level]

    def shared(self, step: Step, expression: str, comment: str) -> Bit:
        bit = step.wire(f"c{len(self._depth)}", expression, comment)
        self._depth[bit] = self._levels.index(step) + 1
        return bit

    def expressions(self, number: Number, limits: Sequence[int]) -> dict[int, str]:
        """Return, for the thermometer's step, one LUT's expression of ``number >= limit`` for each limit."""
        step, width = self.thermometer, len(number.bits)
        prefix = _best_prefix(width, limits)
        top_bits = prefix + BITS_UNDER_PREFIX if prefix else min(width, TOP_BITS)
        low_bits = width - top_bits
        low = self.low_comparators(number, limits, low_bits)
        if not prefix:
            return {limit: at_least(step, number.top(top_bits), limit >> low_bits, low[limit]) for limit in limits}

        shift, middle = width - prefix, Number(number.bits[low_bits : width - prefix])
        reached = self.signals(number.top(prefix), _prefix_limits(limits, shift))
        result = {}
        for limit in limits:
            result[limit] = step.read([reached[limit >> shift]])
            if limit % (1 << shift):
                rest = at_least(step, middle, limit % (1 << shift) >> low_bits, low[limit])
                result[limit] = f"{step.read([reached[(limit >> shift) + 1]])} || {result[limit]} && {rest}"
        return result

    def signals(self, number: Number, limits: Iterable[int]) -> dict[int, Bit]:
        """Return ``number >= limit`` for each limit, as signals that other LUTs can read."""
        result = {limit: ONE if limit <= 0 else ZERO for limit in limits}
        inside = sorted(limit for limit in result if 0 < limit < 1 << len(number.bits))
        top = number.top(len(number.bits) if len(number.bits) <= LUT_INPUTS else TOP_BITS)
        low_bits = len(number.bits) - len(top.bits)
        for limit, low in self.low_comparators(number, inside, low_bits).items():
            step, value = self.step_after([low]), limit - (number.signed << (len(number.bits) - 1))
            result[limit] = self.shared(step, at_least(step, top, limit >> low_bits, low), f"{number.label} >= {value}")
        return result

    def low_comparators(self, number: Number, limits: Sequence[int], low_bits: int) -> dict[int, Bit]:
        """Return, for each limit, whether the low bits reach its own. That holds only while the others equal its."""
        result = dict.fromkeys(limits, ONE)
        patterns = [number.pattern(limit) for limit in limits if limit % (1 << low_bits)]
        if low_bits == 1:
            return result | {number.pattern(pattern): number.bits[0] for pattern in patterns}
        above = range(low_bits, len(number.bits))
        for selects, members in _share(patterns, sorted({*above[:TOP_BITS], *above[-1:]})):
            result |= dict.fromkeys(map(number.pattern, members), self._chain(number.bits, selects, members, low_bits))
        return result

    def _chain(self, word: Word, selects: Sequence[int], members: Sequence[int], low_bits: int) -> Bit:
        """Compare from the lowest bit up, as many bits to a LUT as fit beside the selects and the LUT before."""
        start = min((member & -member).bit_length() - 1 for member in members)
        below = ONE
        while start < low_bits:
            end = min(low_bits, start + LUT_INPUTS - len(selects) - (below != ONE))
            step = self.step_after([below])
            cases = {
                member: at_least(step, Number(word[start:end]), member % (1 << end) >> start, below)
                for member in members
            }
            comment = f"{Number(word[:end]).label} >= {', '.join(str(member % (1 << end)) for member in members)}"
            below, start = self.shared(step, _choose(step, word, selects, cases), comment), end
        return below


def at_least(step: Step, number: Number, limit: int, below: Bit) -> str:
    """Spell ``number > limit or number == limit and below``."""
    if limit == 0 and below == ONE:
        return "1'b1"
    pieces = step.pieces(number.bits[: len(number.bits) - number.signed])
    if number.signed:
        pieces.insert(0, f"~{step.read(number.bits[-1:])}")
    if below != ONE:
        return f"{syntax.concatenate([*pieces, step.read([below])])} >= {len(number.bits) + 1}'d{2 * limit + 1}"
    return f"{syntax.concatenate(pieces)} >= {syntax.decimal(limit, len(number.bits))}"


def _choose(step: Step, word: Word, selects: Sequence[int], cases: dict[int, str]) -> str:
    if len(set(cases.values())) == 1:
        return next(iter(cases.values()))
    sides = [{member: text for member, text in cases.items() if member >> selects[0] & 1 == side} for side in (1, 0)]
    texts = [_choose(step, word, selects[1:], side) for side in sides if side]
    if len(texts) == 1:
        return texts[0]
    high, low = (f"({text})" if "?" in text else text for text in texts)
    return f"{step.read([word[selects[0]]])} ? {high} : {low}"


def _share(patterns: Sequence[int], positions: Sequence[int]) -> list[tuple[tuple[int, ...], list[int]]]:
    """Split patterns into few sets, each with the bit positions that tell its members apart."""
    sets: list[tuple[tuple[int, ...], list[int]]] = []
    left = set(patterns)
    if not left:
        return sets
    choices = [(p,) for p in positions] + list(itertools.combinations(positions, SELECT_BITS))
    masks = {selects: sum(1 << position for position in selects) for selects in choices}
    while left:
        tallies = {selects: collections.Counter(p & mask for p in left) for selects, mask in masks.items()}
        selects = max(choices, key=lambda s: (len(tallies[s]), -len(s), min(tallies[s].values())))
        # Patterns with equal top bits can never share, so the most crowded go first.
        crowd = collections.Counter(pattern >> positions[0] for pattern in left)
        for _ in range(max(1, min(tallies[selects].values()) // 2)):
            ranked = sorted(left, key=lambda pattern: (crowd[pattern >> positions[0]], pattern))
            members = sorted({pattern & masks[selects]: pattern for pattern in ranked}.values())
            sets.append((selects[::-1] if len(members) > 1 else (), members))
            left.difference_update(members)
            crowd.subtract(pattern >> positions[0] for pattern in members)
    return sets


def _prefix_limits(limits: Sequence[int], shift: int) -> set[int]:
    return {limit >> shift for limit in limits} | {-(-limit >> shift) for limit in limits}


def _best_prefix(width: int, limits: Sequence[int]) -> int:
    """Return how many top bits to compare once for all thresholds, by the LUTs it should take; 0 for none."""

    def luts(prefix: int) -> int:
        if not prefix:
            return _low_luts(limits, max(0, width - TOP_BITS))
        prefixes = [limit for limit in _prefix_limits(limits, width - prefix) if 0 < limit < 1 << prefix]
        own = len(prefixes) + _low_luts(prefixes, max(0, prefix - TOP_BITS))
        return own + _low_luts(limits, width - prefix - BITS_UNDER_PREFIX)

    return min([0, *range(3, width - BITS_UNDER_PREFIX + 1)], key=luts)


def _low_luts(limits: Sequence[int], low_bits: int) -> int:
    crowd = collections.Counter(limit >> low_bits for limit in limits if limit % (1 << low_bits))
    if low_bits <= 1 or not crowd:
        return 0
    sets = max(-(-crowd.total() >> SELECT_BITS), *crowd.values())
    return sets * -(-(low_bits - 1) // (TOP_BITS - SELECT_BITS))
