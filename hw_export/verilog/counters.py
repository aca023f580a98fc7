"""The module for one counter of a compressor tree: portable, or from 7-series primitives."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import NamedTuple

from hw_export.fpga.parts import Family
from hw_export.verilog import syntax
from hw_export.verilog.compressor import Atom, Placed


class Cell(NamedTuple):
    """One cell of the carry chain. It adds ``a`` and ``b``, which together depend on at most six inputs.

    :param folded: The inputs and the two tables, if ``a`` is itself a LUT.
    """

    a: str
    b: str
    inputs: int
    folded: tuple[list[str], int, int] | None = None


class Counter:
    """Adds the bits of its ports ``w1``, ``w2``, ``w4``..., each of which has the weight in its name."""

    def __init__(self, chain: Sequence[Placed], family: Family, most_outputs: int) -> None:
        start, self._family = chain[0].column, family
        self.outputs = min(chain[-1].column + chain[-1].outputs - start, most_outputs)
        self.counted: list[list[bool]] = [[] for _ in range(self.outputs)]  # whether each input goes through a LUT
        self._tables: dict[str, str] = {}
        self._cells = [
            cell for placed in chain for cell in self._atom(placed.atom, placed.column - start, placed.plain)
        ]
        self._carry_in = self._take(0, 1)[0] if chain[0].carry_in else None
        self.heights = list(map(len, self.counted))
        self.carry_bits = self.outputs + 1 if family.lut_inputs == 6 or len(self._cells) > 1 else 0

    @property
    def luts(self) -> int:
        if self._family.lut_inputs == 6:
            return sum((cell.b != "1'b0") + bool(cell.folded) for cell in self._cells[: self.outputs])
        return (
            self._family.adder(len(self._cells), self.outputs > len(self._cells)) if self.carry_bits else self.outputs
        )

    @property
    def shape(self) -> str:
        """The usual name of a parallel counter: its inputs from the highest weight down, then its outputs."""
        return "_".join(map(str, self.heights[::-1])).lstrip("0_") + f"_to_{self.outputs}"

    def text(self, name: str, primitives: bool) -> str:
        ports = [f"input  wire [{height - 1}:0] w{1 << i}" for i, height in enumerate(self.heights) if height]
        ports.append(f"output wire [{self.outputs - 1}:0] sum")
        header = (
            "A counter of the popcount tree: sum is the total of the inputs, where each bit of wN weighs N.\n"
            "It is one carry chain. The two bits that a cell adds depend on at most six inputs, so they share a LUT."
        )
        return syntax.module(name, header, ports, self._body(primitives), keep=True)

    def block(self, name: str, inputs: Mapping[str, str], output: str) -> str:
        """Return the counter as a named block of the module that uses it."""
        widths = {f"w{1 << i}": height for i, height in enumerate(self.heights)}
        body = [f"wire [{widths[port] - 1}:0] {port} = {value};" for port, value in inputs.items()]
        body += [f"wire [{self.outputs - 1}:0] sum;", *self._body(False), f"assign {output} = sum;"]
        lines = [line for statement in body for line in statement.split("\n") if line and not line.startswith("//")]
        return "\n    ".join([f"generate if (1'b1) begin : {name}", *lines]) + "\nend endgenerate"

    def _body(self, primitives: bool) -> list[str]:
        if self._family.lut_inputs < 6:
            return self._two_rows()
        body = self._primitive_chain() if primitives else self._portable_chain()
        tables = [text for table, text in self._tables.items() if any(f"{table}[" in line for line in body)]
        return [*tables, *[""] * bool(tables), *body]

    def _take(self, column: int, count: int, counted: bool = False) -> list[str]:
        first = len(self.counted[column])
        self.counted[column] += [counted] * count
        return [f"w{1 << column}[{i}]" for i in range(first, first + count)]

    def _atom(self, atom: Atom, column: int, plain: Sequence[int]) -> list[Cell]:
        inputs = [
            name for offset, height in enumerate(atom.counted) for name in self._take(column + offset, height, True)
        ]
        weights = [1 << offset for offset, height in enumerate(atom.counted) for _ in range(height)]
        counts = [sum(w for i, w in enumerate(weights) if address >> i & 1) for address in range(1 << len(inputs))]

        def table(name: str, entries: list[bool]) -> tuple[str, int]:
            value = sum(entry << address for address, entry in enumerate(entries))
            if len(inputs) <= 1:
                return (*inputs, "1'b0")[0], value
            name = f"COUNT_{'_'.join(map(str, atom.counted[::-1]))}_{name}"
            self._tables[name] = f"localparam [{len(counts) - 1}:0] {name} = {syntax.hexadecimal(value, len(counts))};"
            return f"{name}[{syntax.concatenate(inputs[::-1])}]", value

        cells = []
        for digit in range(atom.cells):
            if atom.folded and digit == atom.cells - 1:  # half the count, from 0 to 2
                a, a_table = table("AT_LEAST_4", [count >= 4 for count in counts])
                b, b_table = table("AT_LEAST_2", [count >= 2 for count in counts])
                cells.append(Cell(a, b, len(inputs), (inputs, a_table, b_table)))
            else:
                b, _ = table(f"DIGIT_{digit}", [bool(count >> digit & 1) for count in counts])
                a = self._take(column + digit, 1)[0] if plain[digit] else "1'b0"
                cells.append(Cell(a, b, len(inputs) + plain[digit]))
        return cells

    def _two_rows(self) -> list[str]:
        (a, b, *_), carry = self._cells[0], self._carry_in or "1'b0"
        if not self.carry_bits:
            digits = [f"{a} ^ {b} ^ {carry}", f"{a} & {b} | {carry} & ({a} | {b})"]
            return [f"assign sum[{i}] = {digit};" for i, digit in enumerate(digits[: self.outputs])]
        cells = self._padded(self._cells, self.outputs)[::-1]
        rows = [syntax.concatenate([cell[side] for cell in cells]) for side in (0, 1)]  # type: ignore[misc]
        rows += [f"{{{syntax.decimal(0, self.outputs - 1)}, {carry}}}"] * bool(self._carry_in)
        return [f"assign sum = {' + '.join(rows)};"]

    def _portable_chain(self) -> list[str]:
        body = [f"wire [{self.outputs - 1}:0] a, b;"]
        for i, cell in enumerate(self._padded(self._cells, self.outputs)):
            body += [f"assign a[{i}] = {cell.a};", f"assign b[{i}] = {cell.b};"]
        carry = self._carry_in or "1'b0"
        return [
            *body,
            "",
            "// a + b + carry, as a subtraction: a tool may swap the sides of a sum, and only `a` can bypass the LUT.",
            f"wire carry = {carry};",
            "wire unused_low;",
            "assign {sum, unused_low} = {a, carry} - ~{b, carry};",
        ]

    def _primitive_chain(self) -> list[str]:
        cells, carry = list(self._cells), self._carry_in or "1'b0"
        # CYINIT and the first cell's DI share a pin of the slice, unless that cell's LUT has an input to spare.
        extra = int(self._carry_in is not None and cells[0].inputs == 6)
        if extra:
            cells, carry = [Cell(carry, carry, 1), *cells], "1'b0"
        length = -(-len(cells) // 4) * 4
        body = [f"wire [{length - 1}:0] s, di, o, co;"]
        for i, cell in enumerate(self._padded(cells, length)):
            if cell.folded is None:
                select = "1'b0" if cell.a == cell.b else f"{cell.a} ^ {cell.b}"
                body += [f"assign s[{i}] = {select};", f"assign di[{i}] = {cell.a};"]
                continue
            inputs, a_table, b_table = cell.folded
            pins = {f"I{pin}": name for pin, name in enumerate([*inputs, "1'b0"][:5])}
            pins |= {"I5": "1'b1", "O5": f"di[{i}]", "O6": f"s[{i}]"}
            init = syntax.hexadecimal((a_table ^ b_table) << 32 | a_table, 64)
            body.append(syntax.instance(f"LUT6_2 #(.INIT({init}))", f"lut_{i}", pins))
        for low in range(0, length, 4):
            pins = {"CI": f"co[{low - 1}]" if low else "1'b0", "CYINIT": "1'b0" if low else carry}
            pins |= {bus.upper(): f"{bus}[{low + 3}:{low}]" for bus in ("s", "di", "o", "co")}
            body.append(syntax.instance("CARRY4", f"carry_{low // 4}", pins))
        last = len(cells) - 1
        total = [f"co[{last}]"] * (self.outputs > len(self._cells)) + [f"o[{last}:{extra}]"]
        return [*body, f"assign sum = {syntax.concatenate(total)};", *syntax.unused(["o", "co"])]

    @staticmethod
    def _padded(cells: list[Cell], length: int) -> list[Cell]:
        return cells + [Cell("1'b0", "1'b0", 0)] * (length - len(cells))


def primitive_models(files: Sequence[str]) -> dict[str, str]:
    """Return a simulation model of each primitive that these texts use."""
    folder = resources.files("hw_export.verilog") / "templates"
    used = [name for name in ("CARRY4", "LUT6_2") if any(f"\n    {name} " in text for text in files)]
    return {f"{name}.v": (folder / f"{name}.v").read_text(encoding="ascii") for name in used}
