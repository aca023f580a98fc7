"""The baseline's sums, encoder and popcounts: the circuit as one would first write it, left to the synthesis tool."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.circuit.validate import MAX_SUM
from hw_export.ports import Interface, word_thresholds
from hw_export.verilog import syntax
from hw_export.verilog.codes import CodeWord
from hw_export.verilog.encoder import Total
from hw_export.verilog.levels import Number
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word, constant


def sums(circuit: Circuit, codes: Sequence[CodeWord]) -> tuple[list[Step], list[Total]]:
    """Add each sum's terms to its distance from its lowest value. A weight is spelt as shifts."""
    step, totals = Step("sums", "sums", "Each sum, counted from its lowest value.", luts=1, carry_bits=1), []
    for index, own in enumerate(circuit.sums):
        low, high = own.bounds(circuit.codes)
        width = max(1, (high - low).bit_length())
        rows = [syntax.decimal(-low, width)]
        for term in own.terms:
            code = codes[term.code][term.shift :]
            for shift in (shift for shift in range(width) if code and abs(term.weight) >> shift & 1):
                row = step.read(([ZERO] * shift + [bit for bit, _ in code] + [ZERO] * width)[:width])
                if mask := sum(inverted << position for position, (_, inverted) in enumerate(code, shift)):
                    row = f"({row} ^ {syntax.hexadecimal(mask, width)})"
                rows.append(f"{'-' if term.weight < 0 else '+'} {row}")
        step.body.append(f"wire [{width - 1}:0] sum_{index} = {syntax.join(rows, '')};")
        step.luts, step.carry_bits = max(step.luts, _adder_levels(len(rows))), max(step.carry_bits, width)
        totals.append(Total(step.drive(f"sum_{index}", width), 1, low))
    return [step], totals


def encoder(
    circuit: Circuit, interface: Interface, words: Sequence[Word], totals: Sequence[Total]
) -> tuple[list[Step], list[Bit]]:
    header, is_float = "The thermometer: one comparison per threshold.", interface.kind == "float32"
    longest = max(map(len, [*words, *(total.word for total in totals)]))
    step = Step("thermometer", "encoder", header, luts=4 if is_float else 2, carry_bits=longest)
    raw = _float_bits(step, circuit, words) if is_float else _integer_bits(step, circuit, interface, words)
    bits = []
    for index, source in enumerate(circuit.bit_sensors):
        if source < len(words):
            bits.append(next(raw))
            continue
        total = totals[source - len(words)]
        (limit,) = total.limits(circuit.bit_thresholds[index : index + 1].clip(-MAX_SUM, MAX_SUM))
        if 0 < limit < 1 << len(total.word):
            bits.append(step.wire(f"bit_{index}", Number(total.word).at_least(step, limit)))
        else:
            bits.append(ZERO if limit else ONE)
    return [step], bits


def _integer_bits(step: Step, circuit: Circuit, interface: Interface, words: Sequence[Word]) -> Iterator[Bit]:
    limits = word_thresholds(circuit, interface).tolist()
    for index in np.flatnonzero(circuit.bit_sensors < len(words)):
        sensor, limit = circuit.bit_sensors[index], limits[index]
        port = interface.inputs[sensor]
        if not port.lowest < limit <= port.highest:
            yield ONE if (limit <= port.lowest) != (port.scale < 0) else ZERO
            continue
        left, right = step.read(words[sensor]), syntax.decimal(limit, port.bits)
        if port.signed:
            left, right = f"$signed({left})", f"{'-' * (limit < 0)}{port.bits}'sd{abs(limit)}"
        yield step.wire(f"bit_{index}", f"{left} {'<' if port.scale < 0 else '>='} {right}")


def _float_bits(step: Step, circuit: Circuit, words: Sequence[Word]) -> Iterator[Bit]:
    step.header += "\nA key is a float32 turned into an unsigned number of the same order, with NaN as 0."
    keyed = set()
    for index in np.flatnonzero(circuit.bit_sensors < len(words)):
        sensor, threshold = circuit.bit_sensors[index], circuit.bit_thresholds[index]
        if not -FLOAT32_MAX < threshold <= FLOAT32_MAX:
            yield ONE if threshold < 0 else ZERO
            continue
        if sensor not in keyed:
            keyed.add(sensor)
            sign, rest = step.read(words[sensor][31:]), step.read(words[sensor][:31])
            key = f"{rest} > 31'h7f800000 ? 32'd0 : {sign} ? {{1'b0, ~{rest}}} : {{1'b1, {rest}}}"
            step.body.append(f"wire [31:0] key_{sensor} = {key};")
        pattern = int(np.float32(threshold or -0.0).view(np.uint32))  # -0 is the lower of the two zeros
        limit = pattern ^ (0xFFFFFFFF if pattern >> 31 else 0x80000000)
        yield step.wire(f"bit_{index}", f"key_{sensor} >= {syntax.hexadecimal(limit, 32)}", str(threshold))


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
