"""Comparators for the low bits of a word, each shared by several thresholds.

Whether the low bits reach a threshold's matters only while the higher bits equal the threshold's. So thresholds that
differ in two of the higher bits can share one comparator, in which those two bits select the constant.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from hw_export.verilog.levels import LUT_INPUTS, Levels, Number
from hw_export.verilog.step import ONE, Bit

SELECT_BITS = 2
SHORT_BITS = LUT_INPUTS - SELECT_BITS  # what one LUT compares
LINK_BITS = SHORT_BITS - 1  # what each further LUT of a chain adds
_SELECT_CHOICES = 8  # how many of the higher bits are tried as selects


class LowBits:
    """The low comparators of one word. Each is right only while the bits above those it compares equal the limit's."""

    def __init__(self, levels: Levels, number: Number) -> None:
        self.levels, self.number = levels, number
        self._waiting: dict[int, int] = {}  # short comparisons: the word's pattern at the limit, and how many bits
        self._served: dict[int, Bit] = {}

    def compare(self, low_bits: Mapping[int, int]) -> dict[int, Bit]:
        """Return, for each limit, whether that many low bits of the word reach the limit's."""
        result, long = {}, dict[int, list[int]]()
        for limit, bits in low_bits.items():
            if limit % (1 << bits) == 0:
                result[limit] = ONE
            elif limit % (1 << bits) == 1 << (bits - 1):
                result[limit] = self.number.bits[bits - 1]
            elif bits > SHORT_BITS:
                long.setdefault(bits, []).append(self.number.pattern(limit))
            else:
                self._waiting[self.number.pattern(limit)] = bits
        for bits, patterns in long.items():
            for selects, members in _share(patterns, self._select_choices(bits)):
                self._served |= dict.fromkeys(members, self._chain(selects, members, bits))
        self._pack()
        return result | {self.number.pattern(pattern): bit for pattern, bit in self._served.items()}

    def _select_choices(self, low_bits: int) -> list[int]:
        above = range(low_bits, len(self.number.bits))
        return sorted({*above[: _SELECT_CHOICES - 1], *above[-1:]})

    def _chain(self, selects: tuple[int, ...], members: Sequence[int], low_bits: int) -> Bit:
        """Compare from the lowest bit up, as many bits to a LUT as fit beside the selects and the LUT before."""
        start, below = min((member & -member).bit_length() - 1 for member in members), list[Bit]()
        while start < low_bits:
            end = min(low_bits, start + LUT_INPUTS - len(selects) - len(below))
            size, taken, table = 1 << (end - start + len(below)), 0, 0
            for member in members:
                least, first = (
                    (member % (1 << end) >> start << len(below)) + len(below),
                    size * _gather(member, selects),
                )
                taken |= ((1 << size) - 1) << first
                table |= ((1 << size) - (1 << least)) << first
            positions = (*range(start, end), *selects)
            # A chain's first LUT may have the entries, or the room, for some short comparisons too.
            guests, table = _fill({} if below else self._waiting, positions, taken, table)
            below, start = [self._add(below, positions, table, dict.fromkeys(members, end), guests)], end
        return below[0]

    def _pack(self) -> None:
        """Serve the comparisons of at most four bits with few LUTs: many want the same entries, or only a few."""
        data, choices = tuple(range(SHORT_BITS)), self._select_choices(SHORT_BITS)
        addresses = [data + selects for selects in itertools.combinations(choices, SELECT_BITS)]
        while self._waiting:
            fills = [(*_fill(self._waiting, positions, 0, 0), positions) for positions in addresses]
            served, table, positions = max(fills, key=lambda fill: sum(1 << bits for bits in fill[0].values()))
            self._add([], positions, table, {}, served)

    def _add(
        self, below: list[Bit], positions: tuple[int, ...], table: int, links: dict[int, int], short: dict[int, int]
    ) -> Bit:
        word, served = self.number.bits, sorted({(bits, p % (1 << bits)) for p, bits in (links | short).items()})
        cases = [
            f"[{bits - 1}:0] >= " + ", ".join(str(value) for _, value in values)
            for bits, values in itertools.groupby(served, key=lambda case: case[0])
        ]
        output = self.levels.table(below + [word[p] for p in positions], table, word[0].bus + "; ".join(cases))
        for pattern in short:
            self._served[pattern] = output
            del self._waiting[pattern]
        return output


def luts_for(limits: Sequence[int], low_bits: int) -> float:
    """Estimate the LUTs that comparing these limits' low bits takes."""
    crowd = Counter(limit >> low_bits for limit in limits if limit % (1 << low_bits))
    if low_bits <= 1 or not crowd:
        return 0
    sets = max(-(-crowd.total() >> SELECT_BITS), *crowd.values())
    if low_bits <= SHORT_BITS:
        return min(sets, 1 + crowd.total() * 2**low_bits / 100, 2**low_bits - 2)
    return sets * -(-(low_bits - 1) // LINK_BITS)


def _gather(pattern: int, positions: Sequence[int]) -> int:
    return sum((pattern >> position & 1) << index for index, position in enumerate(positions))


def _entries(pattern: int, bits: int, positions: tuple[int, ...]) -> tuple[int, int] | None:
    """Return which entries of a LUT on these positions a comparison reads, and those of them that must be 1."""
    if positions[:bits] != tuple(range(bits)):
        return None
    address, end = _gather(pattern, positions), 1 << ((_gather(pattern, positions) | (1 << bits) - 1) + 1)
    return end - (1 << (address >> bits << bits)), end - (1 << address)


def _fill(wanted: Mapping[int, int], positions: tuple[int, ...], taken: int, table: int) -> tuple[dict[int, int], int]:
    """Return the comparisons that a LUT with some entries taken can serve, the most wanted first, and its table."""
    entries = {pattern: found for pattern, bits in wanted.items() if (found := _entries(pattern, bits, positions))}
    votes = Counter(entries.values())
    served = {}
    for pattern in sorted(entries, key=lambda pattern: (-votes[entries[pattern]] << wanted[pattern], pattern)):
        read, ones = entries[pattern]
        if (table ^ ones) & read & taken == 0:
            served[pattern], taken, table = wanted[pattern], taken | read, table | ones
    return served, table


def _share(patterns: Sequence[int], positions: Sequence[int]) -> list[tuple[tuple[int, ...], list[int]]]:
    """Split patterns into few sets, each with the bit positions that tell its members apart."""
    choices = [selects for count in range(SELECT_BITS + 1) for selects in itertools.combinations(positions, count)]
    masks = {selects: sum(1 << position for position in selects) for selects in choices}
    sets, left = [], set(patterns)
    while left:
        tallies = {selects: Counter(pattern & mask for pattern in left) for selects, mask in masks.items()}
        selects = max(choices, key=lambda s: (len(tallies[s]), -len(s), min(tallies[s].values())))
        # Patterns with equal high bits can never share, so the most crowded go first.
        crowd = Counter(pattern >> positions[0] for pattern in left)
        for _ in range(max(1, min(tallies[selects].values()) // 2)):
            ranked = sorted(left, key=lambda pattern: (crowd[pattern >> positions[0]], pattern))
            members = sorted({pattern & masks[selects]: pattern for pattern in ranked}.values())
            sets.append((selects, members))
            left.difference_update(members)
            crowd.subtract(pattern >> positions[0] for pattern in members)
    return sets
