"""The sums: each adds bits of the codes into one unsigned word."""

import math
from collections.abc import Sequence

from hw_export.ports.keys import Total
from hw_export.verilog.adders import Addend, Adders, addends, heaps, signed_digits
from hw_export.verilog.codes import CodeWord
from hw_export.verilog.encoder import Operand
from hw_export.verilog.lean import counter_luts
from hw_export.verilog.levels import Number
from hw_export.verilog.step import ONE, ZERO, Bit, Word

Weights = list[tuple[Bit, int]]


def weighed(word: CodeWord, weight: int, signed: bool = False) -> tuple[Weights, int]:
    """Return the weighted signals of a multiple of a word, and its constant part."""
    weights, constant = [], 0
    for position, (bit, inverted) in enumerate(word):
        own = (-weight if signed and position == len(word) - 1 else weight) << position
        constant += (inverted != (bit == ONE)) * own
        if bit.bus:
            weights.append((bit, -own if inverted else own))
    return weights, constant


def add_sum(adders: Adders, total: Total, codes: Sequence[CodeWord], aligned: tuple[int, int] | None = None) -> Operand:
    """A bit that two terms read is added twice, as it is priced: gathering it can make the comparators dearer.

    :param aligned: A constant and a width. The low bits of the word are then those of the sum plus that constant.
    """
    parts = [weighed(codes[term.code][term.shift :], term.weight) for term in total.terms]
    weights, constant = [pair for own, _ in parts for pair in own], sum(own for _, own in parts)
    title = f"Sum {total.position}"
    if aligned:
        word, offset = add_aligned(adders, title, weights, constant + aligned[0], aligned[1])
        return Operand(Number(word), 1, offset - aligned[0])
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
        bits, excess, most = _apart(adders, title, bits, excess)
        width = most.bit_length()
    return Operand(Number(adders.add(title, bits, width)), factor, constant - factor * excess)


def add_aligned(adders: Adders, title: str, weights: Weights, constant: int, low_bits: int) -> tuple[Word, int]:
    """Return an unsigned word, and the offset by which the total is greater. That ends in so many zeros."""
    bits, excess = _digits(adders, title, weights)
    rest = (constant - excess) % (1 << low_bits)
    most = sum(max(weight, 0) for _, weight in weights) + excess + rest
    return adders.add(title, bits + addends(ONE, rest), most.bit_length()), constant - excess - rest


def add_wrapped(adders: Adders, title: str, weights: Weights, constant: int, width: int) -> Word:
    """Return the low bits of the total."""
    top = 1 << width >> 1  # there, minus a bit is the same as plus
    bits, excess = _digits(adders, title, [(bit, top - (top - weight) % (2 * top)) for bit, weight in weights])
    return adders.add(title, bits + addends(ONE, (constant - excess) % (1 << width)), width)


def _digits(adders: Adders, title: str, weights: Weights) -> tuple[list[Addend], int]:
    bits, excess = signed_digits(weights)
    return _apart(adders, title, bits, excess)[:2] if adders.family.lut_inputs < 6 and excess else (bits, excess)


def _apart(adders: Adders, title: str, bits: list[Addend], excess: int) -> tuple[list[Addend], int, int]:
    """With four pins no count absorbs an inversion, so negative bits are added apart, and only their total is inverted.

    Return the addends that are left, their excess and their greatest total.
    """
    upright = [addend for addend in bits if not addend.inverted]
    negative = [addend._replace(inverted=False) for addend in bits if addend.inverted]
    most = sum(1 << addend.column for addend in upright)
    plus, minus = adders.add(title, upright, most.bit_length()), adders.add(title, negative, excess.bit_length())
    bits = [Addend(bit, i, word is minus) for word in (plus, minus) for i, bit in enumerate(word) if bit != ZERO]
    excess = sum(addend.inverted << addend.column for addend in bits)
    return bits, excess, most + excess
