"""The baseline's encoder and popcounts: the circuit as one would first write it, left to the synthesis tool."""

import math
from collections.abc import Sequence

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.ports import Interface, word_thresholds
from hw_export.verilog import syntax
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word, constant


def integer_encoder(circuit: Circuit, interface: Interface, words: Sequence[Word]) -> tuple[list[Step], list[Bit]]:
    step = _encoder(max(map(len, words)), luts=2)
    bits = []
    limits = word_thresholds(circuit, interface).tolist()
    for index, (sensor, limit) in enumerate(zip(circuit.bit_sensors, limits, strict=True)):
        port = interface.inputs[sensor]
        if not port.lowest < limit <= port.highest:
            bits.append(ONE if (limit <= port.lowest) != (port.scale < 0) else ZERO)
            continue
        left, right = step.read(words[sensor]), syntax.decimal(limit, port.bits)
        if port.signed:
            left, right = f"$signed({left})", f"{'-' * (limit < 0)}{port.bits}'sd{abs(limit)}"
        bits.append(step.wire(f"bit_{index}", f"{left} {'<' if port.scale < 0 else '>='} {right}"))
    return [step], bits


def float_encoder(circuit: Circuit, words: Sequence[Word]) -> tuple[list[Step], list[Bit]]:
    step = _encoder(32, luts=4)
    step.header += "\nA key is a float32 turned into an unsigned number of the same order, with NaN as 0."
    keyed, bits = set(), []
    for index, (sensor, threshold) in enumerate(zip(circuit.bit_sensors, circuit.bit_thresholds, strict=True)):
        if not -FLOAT32_MAX < threshold <= FLOAT32_MAX:
            bits.append(ONE if threshold < 0 else ZERO)
            continue
        if sensor not in keyed:
            keyed.add(sensor)
            sign, rest = step.read(words[sensor][31:]), step.read(words[sensor][:31])
            key = f"{rest} > 31'h7f800000 ? 32'd0 : {sign} ? {{1'b0, ~{rest}}} : {{1'b1, {rest}}}"
            step.body.append(f"wire [31:0] key_{sensor} = {key};")
        pattern = int(np.float32(threshold or -0.0).view(np.uint32))  # -0 is the lower of the two zeros
        limit = pattern ^ (0xFFFFFFFF if pattern >> 31 else 0x80000000)
        bits.append(step.wire(f"bit_{index}", f"key_{sensor} >= {syntax.hexadecimal(limit, 32)}", str(threshold)))
    return [step], bits


def popcounts(groups: Sequence[Sequence[Bit]], offsets: Sequence[int]) -> tuple[list[Step], list[Word]]:
    """Sum each group's bits, at most 32 terms to a step, so that registers can go between the partial sums."""
    sums = [
        [([bit], 1) for bit in bits] + [(constant(offset, max(1, offset.bit_length())), offset)] * (offset > 0)
        for bits, offset in zip(groups, offsets, strict=True)
    ]
    steps: list[Step] = []
    while (longest := max(map(len, sums))) > 1:
        # A tree of full adders leaves two rows of three at each level.
        depth = 1 + math.ceil(math.log(min(longest, 32) / 2, 1.5))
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


def _encoder(bits: int, luts: int) -> Step:
    return Step("thermometer", "encoder", "The thermometer: one comparison per threshold.", luts, carry_bits=bits)
