"""A Step is one combinational module of the data path. Registers go only between steps."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from hw_export.verilog import syntax

Section = Literal["memory", "sums", "encoder", "layers", "popcounts", "tables", "direct", "guard"]
BUS_BITS = 1024  # simulators slow down on wider buses, and each extra one is only one more port


class Bit(NamedTuple):
    """One bit of a named bus. On the bus without a name, the position is a constant value."""

    bus: str
    position: int


ZERO, ONE = Bit("", 0), Bit("", 1)
Word = list[Bit]  # least significant bit first


def constant(value: int, bits: int) -> Word:
    return [Bit("", (value >> position) & 1) for position in range(bits)]


class Step:
    """Collects a module's statements, and records the bits it reads and drives.

    ``luts`` and ``carry_bits`` describe its slowest path: levels of six-input LUTs, and the length of its carry chain.
    What it takes in all is at most ``size`` LUTs, and those for ``functions``, which lists how many bits each reads.
    """

    def __init__(self, name: str, section: Section, header: str, luts: int = 1, carry_bits: int = 0) -> None:
        self.name, self.section, self.header = name, section, header
        self.luts, self.carry_bits = luts, carry_bits
        self.opening_luts = 0  # on a side path, which is the slowest only when the step opens a pipeline stage
        self.beside = False  # it runs alongside the step before, whose delay covers both, and no register parts them
        self.size, self.functions = 0, list[int]()
        self.body: list[str] = []
        self.reads: dict[str, set[int]] = defaultdict(set)
        self.widths: dict[str, int] = {}
        self._drivers: dict[str, list[str]] = defaultdict(list)
        self._pins = set[Bit]()  # read since the last output

    def pieces(self, word: Sequence[Bit]) -> list[str]:
        """Return the fewest selects and literals that spell a word, most significant first."""
        runs: list[Word] = []
        for bit in word:
            if bit.bus:
                self.reads[bit.bus].add(bit.position)
                self._pins.add(bit)
            if runs and bit.bus == runs[-1][-1].bus and (not bit.bus or bit.position == runs[-1][-1].position + 1):
                runs[-1].append(bit)
            else:
                runs.append([bit])
        return [_spell(run) for run in reversed(runs)]

    def read(self, word: Sequence[Bit]) -> str:
        return syntax.concatenate(self.pieces(word))

    def drive(self, name: str, bits: int = 1) -> Word:
        """Put a local signal on an output bus."""
        bus = next(reversed(self.widths), self.name)
        if self.widths.get(bus, 0) + bits > BUS_BITS:
            bus = f"{self.name}_part_{len(self.widths) + 1}"
        low = self.widths.get(bus, 0)
        self.widths[bus] = low + bits
        self._drivers[bus].append(name)
        self._pins.clear()
        return [Bit(bus, low + position) for position in range(bits)]

    def wire(self, name: str, expression: str, comment: str = "", size: int | None = None) -> Bit:
        """Add a one-bit output. Without a ``size`` in LUTs, it may be any function of the bits that it reads."""
        self.functions += [len(self._pins)] * (size is None)
        self.size += size or 0
        self.body.append(f"wire {name} = {expression};" + (f"  // {comment}" if comment else ""))
        return self.drive(name)[0]

    def text(self, top: str, widths: Mapping[str, int], keep: bool) -> str:
        ports = [f"input  wire [{widths[bus] - 1}:0] {bus}" for bus in self.reads]
        ports += [f"output reg  [{width - 1}:0] {bus}" for bus, width in self.widths.items()]
        # With `assign`, an event-driven simulator would wake every reader of the bus once for each bit that changes.
        outputs = [f"always @* {bus} = {syntax.concatenate(names[::-1])};" for bus, names in self._drivers.items()]
        partly_read = [bus for bus, positions in self.reads.items() if len(positions) < widths[bus]]
        body = [*self.body, "", *outputs, *syntax.unused(partly_read)]
        return syntax.module(f"{top}_{self.name}", self.header, ports, body, keep)


def _spell(run: Word) -> str:
    if not run[0].bus:
        return syntax.decimal(sum(bit.position << i for i, bit in enumerate(run)), len(run))
    return f"{run[0].bus}[{run[-1].position}:{run[0].position}]" if run[1:] else f"{run[0].bus}[{run[0].position}]"
