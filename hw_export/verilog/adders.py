"""Builds the compressor trees that add weighted bits, for popcounts and for sums, with one step per level."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hw_export.fpga.parts import family_of
from hw_export.verilog import syntax
from hw_export.verilog.compressor import Heap, Placed, Plan, plan_tree
from hw_export.verilog.counters import Counter
from hw_export.verilog.lean import plan_counters, plan_rows
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import ZERO, Bit, Section, Step, Word


class Addend(NamedTuple):
    """A bit, or its inverse, that weighs ``2**column``."""

    bit: Bit
    column: int
    inverted: bool = False


def addends(bit: Bit, weight: int) -> list[Addend]:
    return [Addend(bit, column) for column in range(weight.bit_length()) if weight >> column & 1]


def signed_digits(weights: Iterable[tuple[Bit, int]]) -> tuple[list[Addend], int]:
    """Return the fewest addends for these weighted bits, and by how much their total is the greater.

    Minus a bit is its inverse less 1.
    """
    bits = []
    for bit, weight in weights:
        column, sign, rest = 0, weight < 0, abs(weight)
        while rest:
            if rest & 1:
                minus = rest & 3 == 3 and rest > 3
                bits.append(Addend(bit, column, minus != sign))
                rest += minus
            column, rest = column + 1, rest >> 1
    return bits, sum(addend.inverted << addend.column for addend in bits)


def heaps(bits: Iterable[Addend], width: int) -> tuple[Heap, Heap]:
    """Return how many bits each column holds, and how many of those are inverted."""
    heights, inverted = [0] * width, [0] * width
    for addend in bits:
        if addend.column < width:
            heights[addend.column] += 1
            inverted[addend.column] += addend.inverted
    return tuple(heights), tuple(inverted)


class Adders:
    """After ``add`` for each total, ``steps`` holds the trees and ``modules`` the text of the counters they use.

    :param lean: Plan for the fewest LUTs. Otherwise a search weighs them against levels, and takes no inverted bits.
    """

    def __init__(self, name: str, section: Section, purpose: str, options: RtlOptions, lean: bool = True) -> None:
        self.name, self.section, self.purpose, self.options, self.lean = name, section, purpose, options, lean
        self.family = family_of(options.part)
        self.steps: list[Step] = []
        self.modules: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._ready: dict[Bit, int] = {}
        self._serial = 0

    def add(self, title: str, bits: Sequence[Addend], width: int) -> Word:
        """Return the low ``width`` bits of the total. Some of the bits may come from an earlier total."""
        columns = [(deque[Bit](), deque[Bit]()) for _ in range(width)]  # upright and inverted
        for bit, column, inverted in bits:
            if column < width:
                columns[column][inverted].append(bit)
        first = max((self._ready.get(addend.bit, 0) for addend in bits), default=0)
        for level, atoms in enumerate(self._plan(*heaps(bits, width)), first):
            self._step(level).body.append(f"// {title}")
            # Outputs wait until the level is done, so that it takes only bits that were there before it.
            chains = _chains(atoms, in_rows=self.family.lut_inputs < 6)
            for start, outputs in [self._count(self.steps[level], chain, columns) for chain in chains]:
                self._ready |= dict.fromkeys(outputs, level + 1)
                for (upright, _), bit in zip(columns[start:], outputs, strict=False):
                    upright.append(bit)
        for upright, turned in columns:
            if turned:
                step = self._step(first)
                upright.append(step.wire(f"not_{self._next()}", f"~{step.read([turned.pop()])}", title))
                self._ready[upright[0]] = first + 1
        return [upright[0] if upright else ZERO for upright, _ in columns]

    def _plan(self, heap: Heap, inverted: Heap) -> Plan:
        if self.family.lut_inputs < 6:
            return plan_rows(heap, self.family.shortest_chain)
        return plan_counters(heap, inverted) if self.lean else plan_tree(heap, self.options.primitives)

    def _step(self, level: int) -> Step:
        if level == len(self.steps):
            header = f"Level {level + 1} of the compressor trees that {self.purpose}."
            self.steps.append(Step(f"{self.name}_{level + 1}", self.section, header))
        return self.steps[level]

    def _next(self) -> int:
        self._serial += 1
        return self._serial

    def _count(
        self, step: Step, chain: Sequence[Placed], columns: Sequence[tuple[deque[Bit], deque[Bit]]]
    ) -> tuple[int, Word]:
        start, name = chain[0].column, self._next()
        # Only a four-input family pays for the carry out of the last column.
        counter = Counter(chain, self.family, len(columns) - start + (self.family.lut_inputs == 6))
        inputs, inverter, inverters = {}, False, 0
        for offset, roles in enumerate(counter.counted):
            word, mask = [], 0
            for position, counted in enumerate(roles):  # a count absorbs an inversion for free
                queues = columns[start + offset]
                inverted = bool(queues[1]) if counted else not queues[0]
                word.append(queues[inverted].popleft())
                mask |= inverted << position
                inverter |= inverted and not counted
                inverters += inverted and (not counted or self.family.lut_inputs < 6)
            if word:
                inputs[f"w{1 << offset}"] = step.read(word) + f" ^ {len(word)}'b{mask:0{len(word)}b}" * bool(mask)
        step.size += counter.luts + inverters
        step.body.append(f"wire [{counter.outputs - 1}:0] sum_{name};")
        if self.lean:  # hardly two are alike, and an inversion cannot cross into a module
            step.body.append(counter.block(f"u_{name}", inputs, f"sum_{name}"))
        else:
            step.body.append(syntax.instance(self._module(counter), f"u_{name}", inputs | {"sum": f"sum_{name}"}))
        step.carry_bits = max(step.carry_bits, counter.carry_bits)
        if any(placed.atom.folded for placed in chain):
            step.luts = 2  # such a cell's second LUT reaches the chain through the general routing
        if inverter and self.family.lut_inputs == 6:
            # So does an inverter. It reads one of the addends, which come early for every level but the first.
            step.opening_luts = 2
            step.luts = 2 if step is self.steps[0] else step.luts
        return start, step.drive(f"sum_{name}", counter.outputs)

    def _module(self, counter: Counter) -> str:
        structure = counter.text("", self.options.primitives)
        if structure not in self._names:
            name = stem = f"{self.options.top}_counter_{counter.shape}"
            while name in self.modules:  # the same sum, built from other atoms
                name = f"{stem}_v{len(self.modules)}"
            self._names[structure] = name
            self.modules[name] = counter.text(name, self.options.primitives)
        return self._names[structure]


def _chains(atoms: Sequence[Placed], in_rows: bool) -> list[list[Placed]]:
    chains: list[list[Placed]] = []
    open_ends: dict[int, list[list[Placed]]] = {}  # the chains that carry into each column
    for placed in atoms:
        if placed.chained:
            ends = open_ends[placed.column]
            # Two-row adders are listed cell by cell, and must stay as long as they were planned.
            chain = ends.pop(-1 if in_rows else min(range(len(ends)), key=lambda i: len(ends[i])))
        else:
            chains.append(chain := [])
        chain.append(placed)
        if placed.outputs > placed.atom.cells:
            open_ends.setdefault(placed.column + placed.atom.cells, []).append(chain)
    return chains
