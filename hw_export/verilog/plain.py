"""The baseline's sums, encoder and popcounts: the circuit as one would first write it, left to the synthesis tool."""

import math
from collections.abc import Sequence

from hw_export.ports import Lowered
from hw_export.ports.keys import Input, Total
from hw_export.verilog import syntax
from hw_export.verilog.codes import CodeWord
from hw_export.verilog.encoder import Operand
from hw_export.verilog.levels import LUT_INPUTS, Number
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word, constant


def add_sum(step: Step, total: Total, codes: Sequence[CodeWord]) -> Operand:
    """Add a sum's terms to its distance from its lowest value. A weight is spelt as shifts."""
    name, width = f"sum_{total.position}", max(1, (total.high - total.low).bit_length())
    rows = [syntax.decimal(-total.low, width)]
    for term in total.terms:
        code = codes[term.code][term.shift :]
        for shift in (shift for shift in range(width) if code and abs(term.weight) >> shift & 1):
            row = step.read(([ZERO] * shift + [bit for bit, _ in code] + [ZERO] * width)[:width])
            if mask := sum(inverted << position for position, (_, inverted) in enumerate(code, shift)):
                row = f"({row} ^ {syntax.hexadecimal(mask, width)})"
            rows.append(f"{'-' if term.weight < 0 else '+'} {row}")
    step.body.append(f"wire [{width - 1}:0] {name} = {syntax.join(rows, '')};")
    step.luts, step.carry_bits = max(step.luts, _adder_levels(len(rows))), max(step.carry_bits, width)
    return Operand(Number(step.drive(name, width)), 1, total.low)


def encoder(design: Lowered, operands: Sequence[Operand]) -> tuple[Step, list[Bit]]:
    header, is_float = "The thermometer: one comparison per threshold.", design.ports.kind == "float32"
    header += "\nA key is a float32 turned into an unsigned number of the same order, with NaN as 0." * is_float
    longest = max(len(operand.number.bits) for operand in operands)
    step, bits, keyed = Step("thermometer", "encoder", header, 4 if is_float else 2, longest), [], set()
    for index, (number, limit) in enumerate(zip(design.thermometer.sources, design.thermometer.limits, strict=True)):
        source, operand = design.sources[number], operands[number]
        if not source.low < limit <= source.high:
            bits.append(ONE if limit <= source.low else ZERO)
        elif isinstance(source, Input) and source.is_float:
            if number not in keyed:
                keyed.add(number)
                sign, rest = step.read(operand.number.bits[31:]), step.read(operand.number.bits[:31])
                key = f"{rest} > 31'h7f800000 ? 32'd0 : {sign} ? {{1'b0, ~{rest}}} : {{1'b1, {rest}}}"
                step.body.append(f"wire [31:0] key_{number} = {key};")
            test = f"key_{number} >= {syntax.hexadecimal(int(limit), 32)}"
            bits.append(step.wire(f"bit_{index}", test, str(source.values(limit) + 0)))
        else:
            bits.append(step.wire(f"bit_{index}", _comparison(step, operand, limit)))
    return step, bits


def _comparison(step: Step, operand: Operand, wanted: int) -> str:
    word, limit = operand.number.bits, operand.number.value(*operand.limits([wanted]))
    left, right = step.read(word), syntax.decimal(limit, len(word))
    if operand.number.signed and len(word) <= LUT_INPUTS:  # Yosys 0.23 maps so short a signed comparison wrongly
        left, right = operand.number.spell(step), syntax.decimal(operand.limits([wanted])[0], len(word))
    elif operand.number.signed:
        left, right = f"$signed({left})", f"{'-' * (limit < 0)}{len(word)}'sd{abs(limit)}"
    return f"{left} {'<' if operand.factor < 0 else '>='} {right}"


def popcounts(groups: Sequence[Sequence[Bit]], offsets: Sequence[int]) -> tuple[list[Step], list[Word]]:
    """Sum each group's bits, at most 32 terms to a step, so that registers can go between the partial sums."""
    sums = [
        [([bit], 1) for bit in bits] + [(constant(offset, max(1, offset.bit_length())), offset)] * (offset > 0)
        for bits, offset in zip(groups, offsets, strict=True)
    ]
    steps: list[Step] = []
    while (longest := max(map(len, sums))) > 1:
        depth = _adder_levels(min(longest, 32))
        step = Step(f"popcount_{len(steps) + 1}", "popcounts", "Sums of each group's bits.", depth, carry_bits=8)
        steps.append(step)
        for group, terms in enumerate(sums):
            chunks = [terms[start : start + 32] for start in range(0, len(terms), 32)]
            sums[group] = [_add(step, f"sum_{group}_{index}", chunk) for index, chunk in enumerate(chunks)]
    return steps, [terms[0][0] if terms else [] for terms in sums]


def _add(step: Step, name: str, terms: Sequence[tuple[Word, int]]) -> tuple[Word, int]:
    highest = sum(highest for _, highest in terms)
    bits = highest.bit_length()
    expression = syntax.join((step.read(word + [ZERO] * (bits - len(word))) for word, _ in terms), " +")
    step.body.append(f"wire [{bits - 1}:0] {name} = {expression};")
    return step.drive(name, bits), highest


def _adder_levels(rows: int) -> int:
    """A tree of full adders leaves two rows of three at each level."""
    return 1 + math.ceil(math.log(max(rows, 2) / 2, 1.5))
