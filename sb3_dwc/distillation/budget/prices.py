"""What each part of a circuit takes in LUTs once exported, without running the exporter or a synthesis tool.

The exporter writes its Verilog LUT by LUT, and the prices ask its planners. They hold for the default export of a
circuit whose thresholds are all on sums, whose codes have at most 12 bits on a binary grid, and whose tables never
turn back. ``benchmarks/prices.py`` checks them against Yosys.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise

from hw_export.fpga.parts import ECP5, ICE40, SERIES_7, Family
from hw_export.ports.layout import DEFAULT_BITS
from hw_export.verilog.compressor import Heap
from hw_export.verilog.lean import counter_luts, plan_rows
from hw_export.verilog.narrow import narrow_luts

Terms = Iterable[tuple[int, int]]  # the bits after the shift, and the weight: plus or minus a power of two

FAMILIES = {family.name: family for family in (SERIES_7, ECP5, ICE40)}
_comparisons = lru_cache(maxsize=1 << 16)(narrow_luts)  # the search asks for far more than an export does


class Prices:
    """Upper bounds for one FPGA family. A circuit takes their total, ``fixed``, and one for each LUT of its layers."""

    def __init__(self, family: str) -> None:
        if family not in FAMILIES:
            raise ValueError(f"LUTs cannot be counted for the family {family!r}. Choose one of {', '.join(FAMILIES)}.")
        self.family, self.lut_inputs = FAMILIES[family], FAMILIES[family].lut_inputs
        # The exporter's passes may drop a threshold that served others as an anchor.
        self.fixed = 1 if self.lut_inputs == 6 else 2

    def adders(self, terms: Terms) -> int:
        return _sum(tuple(sorted(terms)), self.family)[0]

    def comparators(self, terms: Terms, thresholds: Iterable[float]) -> int:
        """:param thresholds: Whole numbers, as the Circuit has them."""
        _, width, factor, offset = _sum(tuple(sorted(terms)), self.family)
        steps = [(threshold - offset) / factor for threshold in thresholds]
        limits = {math.ceil(step) if factor > 0 else math.floor(step) + 1 for step in steps}
        inside = sorted(limit for limit in limits if 0 < limit < 1 << width)
        zeros = min((limit & -limit).bit_length() - 1 for limit in [*inside, 1 << width])
        return _comparisons(tuple(limit >> zeros for limit in inside), width - zeros, self.lut_inputs)

    def comparator(self, width: int) -> int:
        """The most for one threshold on a word, wherever it lies."""
        limits = range(1, 1 << width, 2 * ((1 << width) // 200) + 1)
        return max((_comparisons((limit,), width, self.lut_inputs) for limit in limits), default=0)

    def gate(self, inputs: int) -> int:
        """A chain of ANDs and ORs. Past one LUT, synthesis seldom fills the last pin."""
        return int(inputs > 1) if inputs <= self.lut_inputs else math.ceil((inputs - 1) / (self.lut_inputs - 2))

    def popcount(self, size: int) -> int:
        width = size.bit_length()
        heap = _heap([1] * size, width)
        if self.lut_inputs == 6:
            return counter_luts(heap, (0,) * width)
        return _rows(heap, self.family)[0] + (sum(heap) > 2)  # with a LUT merged or dropped, the rows may pair up worse

    def table(self, total_weight: int, bits: int = DEFAULT_BITS) -> int:
        """:param bits: How many of the action word's bits vary. The rest are its lowest, and 0 in every entry."""
        if self.lut_inputs == 6 and 80 <= total_weight < 128:
            return 2 * bits + 3  # here synthesis chooses, and now and then takes a third LUT for a bit
        return self._lookup(total_weight, bits)

    def argmax(self, total_weights: Sequence[int]) -> int:
        if len(total_weights) == 2:
            first, second = map(int, total_weights)
            if not (first and second):
                return self.comparator((first + second).bit_length()) + (first > 0)
            bits = (second + 1).bit_length()
            return self._lookup(first, bits) + self._chain(bits)
        bits = max(sum(total_weights) + len(total_weights) - 1, 0).bit_length()
        luts, field, depth = sum(self._lookup(total, bits) for total in total_weights), len(total_weights), 0
        while field > 1:
            luts += field // 2 * (self._chain(bits) + depth + bits * (field > 2))
            field, depth = -(-field // 2), depth + 1
        return luts

    def _lookup(self, highest: int, bits: int) -> int:
        """A LUT for each block of entries in which a bit changes, and multiplexers of up to four blocks."""
        blocks = left = -(-(highest + 1) >> self.lut_inputs) if highest else 0
        if blocks == 2 and highest < 5 << self.lut_inputs - 2:
            return 2 * bits
        multiplexers = 0
        while left > 1:
            fours, rest = divmod(left, 4)
            multiplexers += fours + (rest > 1) if self.lut_inputs == 6 else 2 * fours + max(rest - 1, 0)
            left = fours + bool(rest)
        return sum(min(blocks, (2 << place) - 1) + multiplexers for place in range(bits))

    def _chain(self, bits: int) -> int:
        """The LUTs that compare two words."""
        return 1 + max(0, math.ceil((bits - self.lut_inputs // 2) / (self.lut_inputs // 2 - 1)))


@lru_cache(maxsize=1 << 16)
def _sum(terms: tuple[tuple[int, int], ...], family: Family) -> tuple[int, int, int, int]:
    """Return the LUTs of a sum, the bits of its word, and the factor and offset that lead from that word to the sum."""
    divisor, ways = math.gcd(*(int(weight) for _, weight in terms)) or 1, []
    for factor in (divisor, -divisor):
        bits = [int(weight) // factor << i for count, weight in terms for i in range(count)]
        plus, minus = [bit for bit in bits if bit > 0], [-bit for bit in bits if bit < 0]
        excess, width = sum(minus), sum(plus + minus).bit_length()
        if family is SERIES_7:
            luts = counter_luts(_heap(plus + minus, width), _heap(minus, width))
            ways.append(((luts, len(minus)), (luts, width, factor, -factor * excess)))
            continue
        luts, rank = 0, (excess, 0)
        if minus:  # each sign is added apart, and the negative total takes an inverter a bit
            sides = [_rows(_heap(side, sum(side).bit_length()), family) for side in (plus, minus)]
            most, (plus, minus) = sum(plus), ([1 << i for i, n in enumerate(word) if n] for _, word in sides)
            luts, excess = sides[0][0] + sides[1][0] + len(minus), sum(minus)
            width = (most + excess).bit_length()
        ways.append((rank, (luts + _rows(_heap(plus + minus, width), family)[0], width, factor, -factor * excess)))
    return min(ways, key=lambda way: way[0])[1]


def _heap(weights: list[int], width: int) -> Heap:
    return tuple(sum(weight >> column & 1 for weight in weights) for column in range(width))


@lru_cache(maxsize=1 << 16)
def _rows(heap: Heap, family: Family) -> tuple[int, Heap]:
    """Return the LUTs of a tree of two-row adders, and the columns of its total."""
    luts, total = 0, [*heap, 0]
    for level in plan_rows(heap, family.shortest_chain):
        for first, end in pairwise([*(i for i, cell in enumerate(level) if not cell.chained), len(level)]):
            column, cells = level[first].column, end - first
            outputs = min(cells + 1, len(heap) - column)
            if outputs < family.shortest_chain:  # a full adder
                luts += min(outputs, 2)
            else:  # the ECP5's carry cells come in pairs, and one of them brings out the last carry
                luts += outputs + outputs % 2 if family is ECP5 else cells
            total[column + cells] += 1
        for cell in level:
            total[cell.column] -= cell.atom.counted[0] + cell.carry_in
    return luts, tuple(total[:-1])
