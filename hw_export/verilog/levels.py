"""Single LUTs, sorted into one step per level of logic."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hw_export.verilog import syntax
from hw_export.verilog.step import ONE, ZERO, Bit, Section, Step, Word

LUT_INPUTS = 6
SELECT = 0b1100_1010  # the table of: pin 1 if pin 2 is set, else pin 0


class Number(NamedTuple):
    """A word to compare. The limits for a signed one count from its lowest value, as offset binary does."""

    bits: Word
    signed: bool = False

    def top(self, count: int) -> "Number":
        return Number(self.bits[-count:], self.signed)

    def field(self, low: int, high: int) -> "Number":
        return Number(self.bits[low:high], self.signed and high >= len(self.bits))

    def pattern(self, limit: int) -> int:
        """Return the bits of the word that equals a limit."""
        return limit ^ (self.signed << (len(self.bits) - 1))

    def value(self, limit: int) -> int:
        return limit - (self.signed << (len(self.bits) - 1))

    @property
    def label(self) -> str:
        return f"{self.bits[0].bus}[{self.bits[-1].position}:{self.bits[0].position}]"

    def spell(self, step: Step, below: Bit = ONE) -> str:
        """Return the word as an unsigned expression, with ``below`` as one more low bit unless that is ONE."""
        sign = [f"~{step.read(self.bits[-1:])}"] if self.signed else []
        rest = step.pieces(self.bits[: len(self.bits) - self.signed])
        return syntax.concatenate(sign + rest + ([] if below == ONE else [step.read([below])]))

    def at_least(self, step: Step, limit: int, below: Bit = ONE) -> str:
        """Spell ``word > limit or word == limit and below``."""
        if below != ONE:
            return f"{self.spell(step, below)} >= {syntax.decimal(2 * limit + 1, len(self.bits) + 1)}"
        return f"{self.spell(step)} >= {syntax.decimal(limit, len(self.bits))}" if limit else "1'b1"


class Levels:
    """Keeping each level a module of its own stops synthesis from undoing the sharing to save a level."""

    def __init__(self, name: str, section: Section, header: str, lut_inputs: int) -> None:
        self.name, self.section, self.header, self.lut_inputs = name, section, header, lut_inputs
        self.steps: list[Step] = []
        self._depth: dict[Bit, int] = {}
        self._luts: dict[tuple[tuple[Bit, ...], int], Bit] = {}

    def __len__(self) -> int:
        return len(self._depth)

    def after(self, inputs: Iterable[Bit]) -> Step:
        """Return the first level that can read these signals."""
        level = max(self._depth.get(bit, 0) for bit in inputs)
        if level == len(self.steps):
            self.steps.append(Step(f"{self.name}_{level + 1}", self.section, self.header.format(level + 1)))
        return self.steps[level]

    def add(self, step: Step, expression: str, comment: str, stem: str = "part") -> Bit:
        bit = step.wire(f"{stem}_{len(self._depth)}", expression, comment)
        self._depth[bit] = self.steps.index(step) + 1
        return bit

    def threshold(self, step: Step, expression: str, number: Number, limit: int) -> Bit:
        return self.add(step, expression, f"{number.label} >= {number.value(limit)}", "at_least")

    def table(self, address: Sequence[Bit], table: int, comment: str, stem: str = "part") -> Bit:
        step, name, size = self.after(address), f"TABLE_{len(self._depth)}", 1 << len(address)
        step.body.append(f"localparam [{size - 1}:0] {name} = {syntax.hexadecimal(table, size)};")
        return self.add(step, f"{name}[{step.read(address)}]", comment, stem)

    def lut(self, address: Sequence[Bit], table: int, comment: str, stem: str = "part") -> Bit:
        """Return a function of a few signals, as ``table`` does, but add no LUT for a constant, a wire or a copy."""
        pins = list(dict.fromkeys(bit for bit in address if bit.bus))
        places = [1 << pins.index(bit) if bit.bus else 0 for bit in address]
        old = [sum(1 << i for i, bit in enumerate(address) if bit == ONE)]
        for pin in range(len(pins)):
            step = sum(1 << i for i, place in enumerate(places) if place >> pin & 1)
            old += [entry + step for entry in old]
        entries = [table >> entry & 1 for entry in old]
        for pin in reversed(range(len(pins))):
            halves = [[entry for a, entry in enumerate(entries) if a >> pin & 1 == side] for side in (0, 1)]
            if halves[0] == halves[1]:
                entries = halves[0]
                del pins[pin]
        if not pins or entries == [0, 1]:
            return pins[0] if pins else (ZERO, ONE)[entries[0]]
        key = tuple(pins), truth_table(len(pins), entries.__getitem__)
        if key not in self._luts:
            self._luts[key] = self.table(*key, comment, stem)
        return self._luts[key]

    def at_least(self, word: Word, limit: int, comment: str, signed: bool = False, inverted: bool = False) -> Bit:
        """Compare with one constant in the word's range, by a chain of LUTs from the lowest bit that matters."""
        limit += signed << len(word) >> 1
        start, below = min(syntax.trailing_zeros(limit, len(word)), len(word) - 1), ONE
        while start < len(word):
            end = min(len(word), start + self.lut_inputs - bool(below.bus))
            last, least = end == len(word), 2 * (limit % (1 << end) >> start) + 1
            sign, flip = (signed and last) << end - start, inverted and last
            table = truth_table(1 + end - start, lambda a: (a ^ sign >= least) != flip)  # noqa: B023
            below, start = self.lut([below, *word[start:end]], table, comment), end
        return below

    def lookup(self, address: Word, entries: np.ndarray, bits: int, comment: str) -> Word:
        """Return a table's entry as a word. No address past the last entry may occur."""
        return [self._column(address, entries.astype(np.int64) >> i & 1, f"{comment}, bit {i}") for i in range(bits)]

    def _column(self, address: Word, entries: np.ndarray, comment: str) -> Bit:
        for position, bit in enumerate(address):
            if entries.any() and np.array_equal(entries, np.arange(len(entries)) >> position & 1):
                return bit
        size, blocks = 1 << self.lut_inputs, list[Bit]()
        for start in range(0, len(entries), size):
            block = entries[start : start + size].tolist()
            pins = address[: (len(block) - 1).bit_length()]
            table = truth_table(len(pins), (block + block[-1:] * size).__getitem__)
            if start == size and len(pins) + 2 <= self.lut_inputs:  # a short second block fits in the multiplexer
                both = truth_table(len(pins) + 2, lambda a: (table >> (a >> 2) if a & 2 else a) & 1)  # noqa: B023
                return self.lut([blocks[0], address[self.lut_inputs], *pins], both, comment)
            blocks.append(self.lut(pins, table, comment))
        for position in range(self.lut_inputs, len(address), 2):
            selects = address[position : position + 2]
            blocks = [self._select(blocks[i : i + 4], selects, comment) for i in range(0, len(blocks), 4)]
        return blocks[0]

    def _select(self, ways: Word, selects: Word, comment: str) -> Bit:
        if len(ways) <= 2:
            return self.lut([ways[0], ways[-1], selects[0]], SELECT, comment)
        ways = [*ways, ways[-1]][:4]
        if len({bit for bit in ways if bit.bus}) + 2 <= self.lut_inputs:
            return self.lut([*ways, *selects], truth_table(6, lambda a: a >> (a >> 4) & 1), comment)
        # The first LUT picks one of the lower two, or else passes on the select with which the second picks.
        lower = self.lut([*ways[:2], *selects], 0b1111_0000 << 8 | SELECT, comment)
        return self.lut([*ways[2:], lower, selects[1]], SELECT << 8 | 0b1111_0000, comment)

    def reduce(self, operator: str, bits: Word, comment: str) -> Bit:
        while len(bits) > 1:
            chunks = [bits[start : start + self.lut_inputs] for start in range(0, len(bits), self.lut_inputs)]
            step, note = self.after(bits), comment + " (a part)" * (len(chunks) > 1)
            bits = [self.add(step, operator + step.read(chunk), note) for chunk in chunks]
        return bits[0]


def truth_table(inputs: int, function: Callable[[int], int]) -> int:
    return sum(function(address) << address for address in range(1 << inputs))
