"""The encoder's LUTs, sorted into one step per level of logic."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hw_export.verilog import syntax
from hw_export.verilog.step import ONE, Bit, Step, Word

LUT_INPUTS = 6
_HEADER = """\
Level {} of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
and each threshold heeds it only while the sensor's other bits equal its own."""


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

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._depth: dict[Bit, int] = {}

    def after(self, inputs: Iterable[Bit]) -> Step:
        """Return the first level that can read these signals."""
        level = max(self._depth.get(bit, 0) for bit in inputs)
        if level == len(self.steps):
            self.steps.append(Step(f"encoder_{level + 1}", "encoder", _HEADER.format(level + 1)))
        return self.steps[level]

    def add(self, step: Step, expression: str, comment: str, stem: str = "part") -> Bit:
        bit = step.wire(f"{stem}_{len(self._depth)}", expression, comment)
        self._depth[bit] = self.steps.index(step) + 1
        return bit

    def threshold(self, step: Step, expression: str, number: Number, limit: int) -> Bit:
        return self.add(step, expression, f"{number.label} >= {number.value(limit)}", "at_least")

    def table(self, address: Sequence[Bit], table: int, comment: str) -> Bit:
        step, name, size = self.after(address), f"TABLE_{len(self._depth)}", 1 << len(address)
        step.body.append(f"localparam [{size - 1}:0] {name} = {syntax.hexadecimal(table, size)};")
        return self.add(step, f"{name}[{step.read(address)}]", comment)
