"""The sums: each adds bits of the codes into one unsigned word."""

import math
from collections.abc import Sequence

from hw_export.ports.keys import Total
from hw_export.verilog.adders import Addend, Adders, heaps, signed_digits
from hw_export.verilog.codes import CodeWord
from hw_export.verilog.encoder import Operand
from hw_export.verilog.lean import counter_luts
from hw_export.verilog.levels import Number
from hw_export.verilog.step import ONE, ZERO, Bit


def _weights(own: Total, codes: Sequence[CodeWord]) -> tuple[list[tuple[Bit, int]], int]:
    """Return the weighted signals, and the constant part.

    A bit that two terms read is added twice, as it is priced: gathering it can make the comparators dearer.
    """
    weights, constant = [], 0
    for term in own.terms:
        for position, (bit, inverted) in enumerate(codes[term.code][term.shift :]):
            constant += (inverted != (bit == ONE)) * term.weight << position
            if bit.bus:
                weights.append((bit, (-term.weight if inverted else term.weight) << position))
    return weights, constant


def add_sum(adders: Adders, total: Total, codes: Sequence[CodeWord]) -> Operand:
    title, (weights, constant) = f"Sum {total.position}", _weights(total, codes)
    divisor = math.gcd(*(weight for _, weight in weights)) or 1
    span = sum(abs(weight) for _, weight in weights) // divisor
    ways = []
    for factor in (divisor, -divisor):  # the comparators can turn a sum round for free
        bits, excess = signed_digits((bit, weight // factor) for bit, weight in weights)
        lowest = excess + sum(min(weight // factor, 0) for _, weight in weights)
        heap, inverted = heaps(bits, width := (lowest + span).bit_length())
        cost = (counter_luts(heap, inverted), sum(inverted)) if adders.family.lut_inputs == 6 else (excess, 0)
        ways.append((cost, factor, bits, excess, width))
    _, factor, bits, excess, width = min(ways, key=lambda way: way[0])
    if adders.family.lut_inputs < 6 and excess:
        # No count absorbs an inversion here, so the negative bits are added apart, and only their total is inverted.
        upright = [addend for addend in bits if not addend.inverted]
        negative = [addend._replace(inverted=False) for addend in bits if addend.inverted]
        most = sum(1 << addend.column for addend in upright)
        plus, minus = adders.add(title, upright, most.bit_length()), adders.add(title, negative, excess.bit_length())
        bits = [Addend(bit, i, word is minus) for word in (plus, minus) for i, bit in enumerate(word) if bit != ZERO]
        excess = sum(addend.inverted << addend.column for addend in bits)
        width = (most + excess).bit_length()
    return Operand(Number(adders.add(title, bits, width)), factor, constant - factor * excess)
