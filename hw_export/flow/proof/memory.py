"""The induction over time: ``valid`` counts the cycles, and the memory resets, holds and steps as the circuit's does.

What is assumed of the state, and proved of the next: while ``first`` is high a cell that a reset clears is 0, and
afterwards each cell is within its limits.
"""

from collections.abc import Collection

import numpy as np

from hw_export.flow.proof.arithmetic import Row, clipped, signed, total, within
from hw_export.flow.proof.classes import CODES, Classes
from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import FALSE, Logic, NotProvedError, Word
from hw_export.flow.proof.network import key_of, variables
from hw_export.flow.proof.sums import code_word
from hw_export.flow.proof.trees import Trees, gather, totals
from hw_export.ports import Lowered
from hw_export.ports.memory import Form, Memory
from hw_export.verilog import Rtl


def prove_valid(design: Design, latency: int) -> Word:
    """Return ``in_valid`` as it was 0, 1, 2... cycles ago, where no reset has come since."""
    logic, (rst,), ago = design.logic, design.word("rst"), design.word("in_valid")
    wrong = FALSE
    if latency:
        ago += design.word("valid")
        wrong = logic.unequal(design.after("valid"), [logic.both(rst ^ 1, bit) for bit in ago[:-1]])
    wrong = logic.either(wrong, logic.unequal(design.word("out_valid"), ago[-1:]))
    if len(ago) != latency + 1 or not logic.impossible(wrong):
        raise NotProvedError(f"out_valid is not in_valid of {latency} cycles before, cleared by rst")
    return ago


def memory_variables(
    logic: Logic, plain: Lowered, read: list[Word], kept: Collection[str]
) -> tuple[list[Word], dict[str, Word], dict[str, str]]:
    """Return variables for each sensor and for each cell, and the cell that each wire from the core leads to.

    :param read: Variables for the core's inputs, which the cells that feed them take over.
    :param kept: The cells that the design has.
    """
    memory = plain.memory
    assert memory is not None
    if unknown := [name for name in kept if name not in memory.cells]:
        raise NotProvedError(f"the circuit has no register {unknown[0]}")
    sensors = [[logic.variable() for _ in range(port.bits)] for port in plain.ports.inputs]
    for _, (source, _, stairs, _) in memory.rounded.values():
        keys = np.concatenate([stairs.limits - 1, stairs.limits, [0, source.high]])
        sensors[source.position] = variables(logic, source.port, source.words(keys))
    cells = {name: [logic.variable() for _ in range(cell.port.bits)] for name, cell in memory.cells.items()}
    cells |= {name: read[position] for position, name in memory.feeds.items()}
    fed = {part.name: name for name in kept for part in memory.cells[name].later.parts if part.name in memory.fed}
    return sensors, cells, fed


class Induction:
    """
    :param cells: The circuit's word for each cell. It shares with the design the bits that the design keeps.
    :param fed: The cell that each wire from the core leads to.
    """

    def __init__(self, design: Design, rtl: Rtl, memory: Memory, cells: dict[str, Word], fed: dict[str, str]) -> None:
        self.design, self.logic, self.rtl, self.memory = design, design.logic, rtl, memory
        self.classes, obs = Classes(design, CODES), design.word("obs")
        self.classes.offer(r"grid_(floors|rescale_\d+|code_\d+)", CODES)
        self.trees, self.cut = Trees(self.classes, "increment", CODES), set[int]()
        self.words = {name: signed(word, memory.cells[name].port.signed) for name, word in cells.items()}
        for name, own in memory.sensors.items():
            self.words[name] = signed(obs[own.port.lsb :][: own.port.bits], own.port.signed)
        self.words |= {wire: signed(design.fed(wire), memory.cells[name].port.signed) for wire, name in fed.items()}

    def prove(self, step: int) -> None:
        """:param step: Whether this cycle is a step."""
        logic, (rst,), (first,) = self.logic, self.design.word("rst"), self.design.word("first")
        wrong = logic.unequal(self.design.after("first"), [logic.either(rst, logic.both(first, step ^ 1))])
        self._never(wrong, "first is not high from rst until the first step, and only then")
        for name, lowest in self.rtl.state.items():
            cell, word, after = self.memory.cells[name], self.words[name], self.design.after(name)[lowest:]
            now = word[lowest : cell.port.bits]
            cleared = logic.impossible(logic.both(rst, logic.any(after)))
            fresh = logic.both(first, logic.any(now) ^ 1) if cleared else first
            # Where there are no limits, a total that the word cannot hold fails the proof.
            low, high = cell.limits or (cell.port.lowest, cell.port.highest)
            running = logic.both(first ^ 1, within(logic, word, low, high))
            holds, steps = logic.both(rst ^ 1, step ^ 1), logic.both(rst ^ 1, step)
            kept = logic.either(running, fresh) if cleared else running
            self._never(logic.all([holds, kept, logic.unequal(after, now)]), f"{name} changes between two steps")
            for state, form, when in (
                (fresh, cell.first, "the first step after rst"),
                (running, cell.later, "a later step"),
            ):
                wanted = clipped(logic, total(logic, *self._rows(name, form)), low, high, cell.port.bits)
                wrong = logic.all([steps, state, logic.unequal(after, wanted[lowest:])])
                self._never(wrong, f"{name} is wrong at {when}")

    def _never(self, wrong: int, claim: str) -> None:
        if not (self.logic.impossible(wrong, self.cut.__contains__) or self.logic.impossible(wrong)):
            raise NotProvedError(claim)

    def _rows(self, name: str, form: Form) -> tuple[list[Row], int]:
        """Return a form's words and its constant. Where adders total those from outside, their word stands in."""
        held, outside = list[Row](), list[Row]()
        for own in reversed(form.parts):  # the small ones first, as adders take them, which helps the solver
            (held if own.name in self.memory.cells else outside).append((self._word(own.name)[own.shift :], own.weight))
        if name not in self.rtl.increments:
            return held + outside, form.constant
        word = self.design.of(self.rtl.increments[name])
        wanted = gather(
            (bit, (-weight if position == len(own) - 1 else weight) << position)
            for own, weight in outside
            for position, bit in enumerate(own)
        )
        wanted[0] += form.constant
        built, values, size = self.trees.weights(word), totals(wanted), 1 << len(word)
        if any((built.get(node, 0) - wanted.get(node, 0)) % size for node in {*built, *wanted}):
            raise NotProvedError(f"the adders of {name} do not add what it gains at a step")
        if not -size // 2 <= values.start < values.stop <= size // 2:
            raise NotProvedError(f"the adders of {name} can overflow")
        self.cut |= {bit >> 1 for bit in word}
        return [*held, (word, 1)], 0

    def _word(self, name: str) -> Word:
        if name not in self.words:
            port, code = self.memory.rounded[name]
            sensor = self.design.word("obs")[code.source.port.lsb :][: code.source.port.bits]
            key = code_word(self.classes, code, key_of(self.logic, code.source, sensor))
            self.cut |= {bit >> 1 for bit in key}
            word = [bit ^ (port.scale < 0) for bit in [*key[:-1], key[-1] ^ port.signed]]
            self.words[name] = signed(word, port.signed)
        return self.words[name]
