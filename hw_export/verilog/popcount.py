"""Builds each group's compressor tree, with one step per level."""

import collections
from collections.abc import Sequence

from hw_export.verilog import syntax
from hw_export.verilog.compressor import Placed, plan_tree
from hw_export.verilog.counters import Counter
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

Columns = list[collections.deque[Bit]]


class Popcounts:
    """After ``add`` for each group, ``steps`` holds the trees and ``modules`` the text of the counters they use."""

    def __init__(self, top: str, primitives: bool) -> None:
        self.top, self.primitives = top, primitives
        self.steps: list[Step] = []
        self.modules: dict[str, str] = {}
        self._names: dict[str, str] = {}

    def add(self, group: int, bits: Sequence[Bit], offset: int) -> Word:
        """Return the word that holds ``offset`` plus the number of ones among ``bits``."""
        columns: Columns = [collections.deque() for _ in range((len(bits) + offset).bit_length())]
        for bit, weight in [*collections.Counter(bits).items(), (ONE, offset)]:
            for column in range(weight.bit_length()):
                if weight >> column & 1:
                    columns[column].append(bit)
        for level, atoms in enumerate(plan_tree(tuple(map(len, columns)), self.primitives)):
            if level == len(self.steps):
                header = f"Level {level + 1} of the compressor trees that count the ones in each group."
                self.steps.append(Step(f"popcount_{level + 1}", "popcounts", header))
            self.steps[level].body.append(f"// Group {group}")
            # Outputs join the back of their columns, so this level takes only bits that were there before it.
            for index, chain in enumerate(_chains(atoms)):
                self._count(self.steps[level], f"{group}_{index}", chain, columns[chain[0].column :])
        return [column[0] if column else ZERO for column in columns]

    def _count(self, step: Step, name: str, chain: Sequence[Placed], columns: Columns) -> None:
        counter = Counter(chain)
        connections = {
            f"w{1 << i}": step.read([columns[i].popleft() for _ in range(height)])
            for i, height in enumerate(counter.heights)
            if height
        }
        step.body.append(f"wire [{counter.outputs - 1}:0] sum_{name};")
        step.body.append(syntax.instance(self._module(counter), f"u_{name}", connections | {"sum": f"sum_{name}"}))
        step.carry_bits = max(step.carry_bits, counter.outputs + 1)
        if any(placed.atom.folded for placed in chain):
            step.luts = 2  # such a cell's second LUT reaches the chain through the general routing
        for column, bit in zip(columns, step.drive(f"sum_{name}", counter.outputs), strict=False):
            column.append(bit)

    def _module(self, counter: Counter) -> str:
        structure = counter.text("", self.primitives)
        if structure not in self._names:
            name = stem = f"{self.top}_counter_{counter.shape}"
            while name in self.modules:  # the same sum, built from other atoms
                name = f"{stem}_v{len(self.modules)}"
            self._names[structure] = name
            self.modules[name] = counter.text(name, self.primitives)
        return self._names[structure]


def _chains(atoms: Sequence[Placed]) -> list[list[Placed]]:
    chains: list[list[Placed]] = []
    for placed in atoms:
        if placed.chained:
            min((chain for chain in chains if _carries_into(chain[-1], placed.column)), key=len).append(placed)
        else:
            chains.append([placed])
    return chains


def _carries_into(placed: Placed, column: int) -> bool:
    return placed.outputs > placed.atom.cells and placed.column + placed.atom.cells == column
