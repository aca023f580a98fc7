"""What each part of a circuit takes in LUTs once exported, without running the exporter or a synthesis tool.

The exporter writes its Verilog LUT by LUT, and the prices ask its planners. They hold for the default export of a
circuit whose thresholds are all on sums, and whose tables never turn back. ``benchmarks/prices.py`` and
``benchmarks/io_budget.py`` check them against Yosys.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Rule
from hw_export.fpga.parts import COUNTED, SERIES_7, Family
from hw_export.ports.interface import Port
from hw_export.ports.keys import Input, KeyCode
from hw_export.ports.layout import DEFAULT_BITS
from hw_export.verilog.adders import signed_digits
from hw_export.verilog.codes import code_words
from hw_export.verilog.compressor import Heap
from hw_export.verilog.encoder import NARROW_BITS, Operand, reached
from hw_export.verilog.lean import counter_luts, plan_rows
from hw_export.verilog.levels import Levels
from hw_export.verilog.memory import word_of
from hw_export.verilog.narrow import narrow_luts
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.sizes import luts_of, memory_luts
from hw_export.verilog.step import ONE

# The bits after the shift; the weight, plus or minus a power of two; and perhaps a mask of the bits that come inverted.
Terms = Iterable[tuple[int, ...]]

FAMILIES = {family.name: family for family in COUNTED}
# What a budget counts, by family. In each the figure is that of Yosys, and a vendor's tool maps in its own way.
COUNTING = {
    "7-series": "LUTs of up to six inputs",
    "ECP5": "LUT4s, with two for each carry cell",
    "iCE40": "LUT4s",
    "Gowin": "LUT4s and ALU cells",
    "Intel LE": "logic elements that hold logic, each taken as an iCE40's cell",
    "Intel ALM": "ALUTs, of which an ALM holds two",
}
_comparisons = lru_cache(maxsize=1 << 16)(narrow_luts)  # the search asks for far more than an export does


class Prices:
    """Upper bounds for one FPGA family. A circuit takes their total, ``fixed``, and one for each LUT of its layers."""

    def __init__(self, family: str) -> None:
        if family not in FAMILIES:
            raise ValueError(f"LUTs cannot be counted for the family {family!r}. Choose one of {', '.join(FAMILIES)}.")
        self.family, self.lut_inputs = FAMILIES[family], FAMILIES[family].lut_inputs
        self.options = RtlOptions(part=self.family.example)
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

    def on_word(self, source: Input, limits: tuple[int, ...]) -> int:
        """The comparators of a port's or a register's key with these limits."""
        return _on_word(source, limits, self.family)

    def code(self, code: KeyCode) -> tuple[int, int]:
        """Return the LUTs that make a code from its word, and a mask of its bits that come inverted.

        A slice takes none, and one that saturates about a LUT a bit.
        """
        words = {code.source.position: word_of("word", code.source.port)}
        steps, (word,) = code_words([code], words, self.options, of_words=True)
        return luts_of(steps, self.family).total(), sum(inverted << i for i, (_, inverted) in enumerate(word))

    def register(self, rule: Rule, ports: Mapping[int, Grid]) -> int:
        """:param ports: Of the sensors that it reads."""
        words = [ports.get(i, Grid(1, False, 1.0)) for i in range(max(ports, default=-1) + 1)]
        return memory_luts([rule], [Port.on(word, "") for word in words], self.family)

    def comparator(self, width: int) -> int:
        """The most for one threshold on a word, wherever it lies."""
        return _comparator(width, self.family)

    def popcount(self, size: int) -> int:
        width = size.bit_length()
        heap = _heap([1] * size, width)
        if self.lut_inputs == 6:
            return counter_luts(heap, (0,) * width)
        # With a LUT merged or dropped, the rows may pair up worse.
        worse = 5 if size > 64 and self.family.name in ("Gowin", "Intel LE") else size > 2
        return _rows(heap, self.family)[0] + worse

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


def digits(weight: int) -> list[int]:
    """The fewest powers of two, each with a sign, that add up to a weight."""
    return [(-1 if digit.inverted else 1) << digit.column for digit in signed_digits([(ONE, weight)])[0]]


@lru_cache(maxsize=1 << 12)
def _on_word(source: Input, limits: tuple[int, ...], family: Family) -> int:
    levels, word = Levels("", "encoder", "", family.lut_inputs), word_of("word", source.port)
    reached(levels, source, Operand.of(source, word), np.array(limits))
    return luts_of(levels.steps, family).total()


@cache
def _comparator(width: int, family: Family) -> int:
    limits = range(1, 1 << width, 2 * ((1 << width) // 200) + 1)
    if width > NARROW_BITS[4]:
        return max(_on_word(Input(0, Port("", 0, width, False)), (limit,), family) for limit in limits)
    return max((_comparisons((limit,), width, family.lut_inputs) for limit in limits), default=0)


@lru_cache(maxsize=1 << 16)
def _sum(terms: tuple[tuple[int, ...], ...], family: Family) -> tuple[int, int, int, int]:
    """Return the LUTs of a sum, the bits of its word, and the factor and offset that lead from that word to the sum."""
    pairs = [(int(weight) << i, sum(mask) >> i & 1) for count, weight, *mask in terms for i in range(count)]
    constant = sum(weight for weight, inverted in pairs if inverted)
    divisor, ways = math.gcd(*(weight for weight, _ in pairs)) or 1, []
    for factor in (divisor, -divisor):
        bits = [(-weight if inverted else weight) // factor for weight, inverted in pairs]
        plus, minus = [bit for bit in bits if bit > 0], [-bit for bit in bits if bit < 0]
        excess, width = sum(minus), sum(plus + minus).bit_length()
        if family is SERIES_7:
            luts = counter_luts(_heap(plus + minus, width), _heap(minus, width))
            ways.append(((luts, len(minus)), (luts, width, factor, constant - factor * excess)))
            continue
        luts, rank = 0, (excess, 0)
        if minus:  # each sign is added apart, and the negative total takes an inverter a bit
            sides = [_rows(_heap(side, sum(side).bit_length()), family) for side in (plus, minus)]
            most, (plus, minus) = sum(plus), ([1 << i for i, n in enumerate(word) if n] for _, word in sides)
            luts, excess = sides[0][0] + sides[1][0] + len(minus), sum(minus)
            width = (most + excess).bit_length()
        ways.append(
            (rank, (luts + _rows(_heap(plus + minus, width), family)[0], width, factor, constant - factor * excess))
        )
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
            else:
                luts += family.adder(cells, outputs > cells)
            total[column + cells] += 1
        for cell in level:
            total[cell.column] -= cell.atom.counted[0] + cell.carry_in
    return luts, tuple(total[:-1])
