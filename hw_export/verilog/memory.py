"""The memory stage: sensors rounded to the registers' grids, the integrals' increments, and the cells themselves.

The cells are one clocked module. Each leaves what it can to its flip-flops' enable and synchronous reset.
"""

from collections.abc import Mapping

from hw_export.fpga.parts import family_of
from hw_export.ports import Port
from hw_export.ports.memory import Cell, Form, Memory, Part
from hw_export.verilog import syntax
from hw_export.verilog.adders import Adders
from hw_export.verilog.codes import CodeWord, code_words
from hw_export.verilog.levels import Levels, Number
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import Bit, Step, Word
from hw_export.verilog.sums import Weights, add_wrapped, weighed

_HEADER = """\
The memory. All cells take one step on each clock at which step is high, and hold still otherwise.
rst starts anew: first is then high until the next step, at which no cell looks back.
A cell that reads itself must do so within one cycle, so no pipeline makes this module faster."""
_CONTROLS = 1  # LUTs that synthesis may spend on turning saturation into a reset


def word_of(name: str, port: Port) -> Word:
    return [Bit(name, position) for position in range(port.bits)]


def lowest_needed(memory: Memory, read: set[Bit]) -> dict[str, int]:
    """Return the lowest bit of each cell that the core reads or that another cell carries on."""
    lowest = {name: cell.port.bits - 1 for name, cell in memory.cells.items()}
    for bit in read:
        if bit.bus in lowest:
            lowest[bit.bus] = min(lowest[bit.bus], bit.position)
    for name, cell in reversed(memory.cells.items()):  # a cell comes after those that it reads
        for part in cell.later.parts:
            if part.name in lowest:
                lowest[part.name] = min(lowest[part.name], lowest[name] if _is_copy(cell) else 0)
    return lowest


def _is_copy(cell: Cell) -> bool:
    return len(cell.later.parts) == 1 and not cell.limits


class MemoryStep(Step):
    """The clocked module. Its buses are the cells and ``first``.

    After it is made, ``ahead`` holds the steps that lead to it and ``increments`` the words that their adders give.

    :param lowest: The lowest bit of each cell that gets a flip-flop.
    """

    def __init__(self, memory: Memory, lowest: Mapping[str, int], options: RtlOptions) -> None:
        super().__init__("memory", "memory", _HEADER)
        self.memory, self.lowest, self.family, self.top = memory, lowest, family_of(options.part), options.top
        self.fed = {cell.later.parts[0].name: name for name, cell in memory.cells.items() if self._is_fed(cell)}
        self.inner: list[Step] = []  # modules that this one instantiates
        self.inner_widths: dict[str, int] = {}
        self.increments: dict[str, Word] = {}
        self.loop = Step("loop", "memory", "", luts=0)  # the slowest path from a cell to itself
        self._ports = {name: own.port for name, own in (memory.sensors | memory.rounded | memory.cells).items()}
        self._ports |= {fed: memory.cells[name].port for fed, name in self.fed.items()}
        self._words = {name: [(bit, False) for bit in word_of(name, port)] for name, port in self._ports.items()}
        self._declared, self._clears = set[str](), set[str]()
        self._adders = Adders("increment", "memory", "add up what each integral gains at a step", options)

        self.ahead = self._round(options)
        self.widths = {name: cell.port.bits for name, cell in memory.cells.items()} | {"first": 1}
        self.body += ["always @(posedge clk)", "    if (rst) first <= 1'b1;", "    else if (step) first <= 1'b0;"]
        for name, cell in memory.cells.items():
            self.body += ["", f"// {syntax.quote(cell.port.name)}"]
            (self._accumulate if Part(name) in cell.later.parts else self._replace)(name, cell)
        self.ahead += self._adders.steps
        self.luts, self.carry_bits = max(self.luts, self.loop.luts), max(self.carry_bits, self.loop.carry_bits)
        self.size += self.family.reset_luts * len({"rst", *self._clears}) + self.family.set_luts

    def text(self, top: str, widths: Mapping[str, int], keep: bool) -> str:
        ports = ["input  wire clk", "input  wire rst", "input  wire step"]
        ports += [f"input  wire [{widths[bus] - 1}:0] {bus}" for bus in self.reads]
        ports += [f"output reg  [{width - 1}:0] {bus}" for bus, width in self.widths.items()]
        partly_read = [bus for bus, positions in self.reads.items() if len(positions) < widths[bus]]
        return syntax.module(f"{top}_{self.name}", self.header, ports, self.body + syntax.unused(partly_read), keep)

    def _is_fed(self, cell: Cell) -> bool:
        return _is_copy(cell) and cell.later.parts[0].name in self.memory.fed

    def _round(self, options: RtlOptions) -> list[Step]:
        words = {own.position: word_of(name, own.port) for name, own in self.memory.sensors.items()}
        steps, codes = code_words([own.code for own in self.memory.rounded.values()], words, options, True, "grid_")
        for (name, (port, _)), code in zip(self.memory.rounded.items(), codes, strict=True):
            turned = [(port.scale < 0) != (port.signed and i == port.bits - 1) for i in range(port.bits)]
            self._words[name] = [(bit, inverted != own) for (bit, inverted), own in zip(code, turned, strict=True)]
        for step in steps:
            step.section = "memory"
        return [step for step in steps if step.widths]

    def _replace(self, name: str, cell: Cell) -> None:
        """A cell whose next word does not depend on its own."""
        bits, low, later = cell.port.bits, self.lowest[name], self._spell(cell.later, cell.port.bits)
        if not _is_copy(cell):
            self.size += self.family.adder(bits - 1, carries=True, subtracts=True)
            self.carry_bits = max(self.carry_bits, bits)
        if cell.first.parts and cell.first != cell.later:
            later, self.size = f"first ? {self._spell(cell.first, bits)} : {later}", self.size + bits - low
        if low:
            later = f"{f'({later})' if ' ' in later else later} & {syntax.hexadecimal((1 << bits) - (1 << low), bits)}"
        if cell.first.parts:
            self.body.append(f"always @(posedge clk) if (step) {name} <= {later};")
        else:
            self._clocked(name, "first", cell.first.constant >> low << low, later)

    def _accumulate(self, name: str, cell: Cell) -> None:
        """A cell that gains something at each step. It starts from 0, so its first word is its first gain."""
        port, rest = cell.port, cell.later._replace(parts=tuple(own for own in cell.later.parts if own != Part(name)))
        if cell.limits:
            gain = self._increment(name, rest)
            bits = _signed_bits(port.lowest + gain.lowest, port.highest + gain.highest)
            bits = max(bits, port.bits + 1, gain.bits)
            total = f"{self._fitted(Part(name), bits)} + {self._fitted(Part(gain.name), bits)}"
            self.body.append(f"wire [{bits - 1}:0] {name}_total = {total};")
            self.size += self.family.adder(bits - 1, carries=True)
            self._clocked(name, "rst", 0, self._saturated(name, bits, port.bits, *cell.limits))
            self.loop.carry_bits = max(self.loop.carry_bits, bits)
            return
        short = max(self._ports[own.name].bits - own.shift for own in rest.parts) + 1
        self.body.append(f"wire [{short - 1}:0] {name}_lead = {self._spell(rest, short)};")
        self._local(f"{name}_lead", short)
        gain_text = f"first ? {self._spell(cell.first, port.bits)} : {self._fitted(Part(f'{name}_lead'), port.bits)}"
        self.body.append(f"wire [{port.bits - 1}:0] {name}_gain = {gain_text};")
        total = f"{name} + {name}_gain"
        if self.family.lut_inputs == 6:
            self.body.append(f"// {total}, spelt so that the gain's multiplexer shares the adder's LUTs.")
            self.body += [f"wire [{port.bits - 1}:0] {(total := f'{name}_total')};", f"wire {name}_unused;"]
            self.body.append(f"assign {{{total}, {name}_unused}} = {{{name}, 1'b0}} - {{~{name}_gain, 1'b1}};")
        self._clocked(name, "rst", 0, total)
        self.size += self.family.adder(short - 1, carries=True, subtracts=True) + self.family.adder(port.bits)
        self.size += port.bits * (self.family.lut_inputs < 6)
        self.loop.luts, self.loop.carry_bits = max(self.loop.luts, 3), max(self.loop.carry_bits, short + port.bits)

    def _increment(self, name: str, form: Form) -> Port:
        """Declare the total of a form, which adders ahead of the memory work out."""
        weights, constant, low, high = Weights(), form.constant, form.constant, form.constant
        for part in form.parts:
            port = self._ports[part.name]
            own, fixed = weighed(self._words[part.name], part.weight, port.signed)
            weights, constant = weights + own, constant + fixed
            least, most = sorted((part.weight * port.lowest, part.weight * port.highest))
            low, high = low + least, high + most
        bits = _signed_bits(low, high)
        self.increments[name] = word = add_wrapped(self._adders, name, weights, constant, bits)
        self.body.append(f"wire [{bits - 1}:0] {name}_gain = {self.read(word)};")
        return self._local(f"{name}_gain", bits)

    def _saturated(self, name: str, width: int, bits: int, low: int, high: int) -> str:
        """Spell the total, held to its limits. A limit itself may count as beyond, and the even end is the cheaper."""
        total, tests = [Bit(f"{name}_total", i) for i in range(width)], []
        levels = Levels(f"{name}_limits", "memory", "Level {} of an integral's comparisons.", self.family.lut_inputs)
        for limit, below in (low + low % 2, True), (high + high % 2, False):
            zeros = min(syntax.trailing_zeros(limit, width), width - 1)
            if width - zeros < self.family.lut_inputs:
                # In offset binary, since Yosys 0.23 maps a short signed comparison wrongly.
                top, end = Number(total[zeros:], True).spell(Step("", "memory", "")), limit + (1 << width - 1) >> zeros
                tests.append(f"{top} {'<' if below else '>='} {syntax.decimal(end, width - zeros)}")
            else:
                bit = levels.at_least(total, limit, f"{name} against {limit}", signed=True, inverted=below)
                tests.append(f"{bit.bus}[{bit.position}]" if bit.bus else f"1'b{bit.position}")
        for step in levels.steps:
            self.body += [f"wire [{own - 1}:0] {bus};" for bus, own in step.widths.items()]
            connections = {bus: bus for bus in (*step.reads, *step.widths)}
            self.body.append(syntax.instance(f"{self.top}_{step.name}", f"u_{step.name}", connections))
        self.inner += levels.steps
        self.inner_widths[f"{name}_total"] = width
        self.body += [f"wire {name}_{side} = {test};" for side, test in zip(("under", "over"), tests, strict=True)]
        self.size += bits + _CONTROLS * (1 + self.family.reset_luts)
        self.loop.luts = max(self.loop.luts, 2 + len(levels.steps))
        ends = [syntax.signed(end, bits) for end in (low, high)]
        return f"{name}_under ? {ends[0]} : {name}_over ? {ends[1]} : {name}_total[{bits - 1}:0]"

    def _clocked(self, name: str, clear: str, start: int, later: str) -> None:
        self._clears.add(clear)
        self.size += self.family.set_luts * (start % (1 << self.widths[name])).bit_count()
        self.body += ["always @(posedge clk)", f"    if ({clear}) {name} <= {syntax.signed(start, self.widths[name])};"]
        self.body.append(f"    else if (step) {name} <= {later};")

    def _local(self, name: str, bits: int) -> Port:
        self._declared.add(name)
        return self._ports.setdefault(name, Port(name, 0, bits, True))

    def _spell(self, form: Form, bits: int) -> str:
        """Spell a form of one or two parts, whose weights are powers of two and the first of them positive."""
        rows = [f"{'-' if part.weight < 0 else '+'} {self._fitted(part, bits)}" for part in form.parts]
        return " ".join(rows).removeprefix("+ ")

    def _fitted(self, part: Part, bits: int) -> str:
        """Spell the size of a part in so many bits, which are enough."""
        name, port, zeros = part.name, self._ports[part.name], abs(part.weight).bit_length() - 1
        if name in self.memory.rounded and name not in self._declared:
            self._declared.add(name)
            self.body.append(f"wire [{port.bits - 1}:0] {name} = {self._upright(self._words[name])};")
        elif name in self.memory.sensors or name in self.fed:
            self.read(word_of(name, port))
        pieces = [f"{name}[{port.bits - 1}:{part.shift}]" if part.shift else name]
        if spare := bits - zeros - port.bits + part.shift:
            sign = f"{name}[{port.bits - 1}]"
            pieces.insert(0, (f"{{{spare}{{{sign}}}}}" if spare > 1 else sign) if port.signed else f"{spare}'d0")
        return syntax.concatenate(pieces + [syntax.decimal(0, zeros)] * bool(zeros))

    def _upright(self, word: CodeWord) -> str:
        mask = sum(inverted << position for position, (_, inverted) in enumerate(word))
        self.size += mask.bit_count()
        return self.read([bit for bit, _ in word]) + f" ^ {syntax.hexadecimal(mask, len(word))}" * bool(mask)


def _signed_bits(low: int, high: int) -> int:
    return max(high, -low - 1, 0).bit_length() + 1
