"""From sensor words to codes, exactly, by the cheapest way that fits each.

A code is a slice of its word where the two are aligned. Otherwise adders put the word on a line that steps at every
edge, or at all but a few, which comparators mend. Where no line does, each edge has a comparator. A float32 on a binary
grid is first cut to an integer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hw_export.ports.keys import KeyCode, Staircase
from hw_export.verilog import syntax
from hw_export.verilog.adders import Adders, addends, signed_digits
from hw_export.verilog.encoder import MANTISSA_BITS, Operand, integer_thresholds, reached
from hw_export.verilog.levels import Levels, Number
from hw_export.verilog.limits import check_count
from hw_export.verilog.line import Line, exact_line
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

CodeWord = list[tuple[Bit, bool]]  # each bit, and whether it comes inverted
FEW_EDGES = 7  # comparators are the cheaper way up to here
MAX_SCALED_BITS = 24  # the proof of a rescaling tries every word
_BIAS = 127


class _Way(NamedTuple):
    """How a code is made: a line, with comparators at ``keys`` that invert the bits in which it errs.

    :param stairs: What the line gives, on the word or on a float cut to a ``grid``. Without a line that is 0.
    :param errors: Those bits, below the first key and from each key on.
    """

    stairs: Staircase
    line: Line | None
    keys: np.ndarray
    errors: np.ndarray
    grid: tuple[int, int] | None = None


def code_words(
    codes: Sequence[KeyCode], words: Sequence[Word], options: RtlOptions
) -> tuple[list[Step], list[CodeWord]]:
    ways, maker, built = list(map(_way, codes)), _Maker(options), []
    remedy = "Use --input int, with automatic ranges or words of at most 16 bits."
    check_count("code edges that each need a comparator", sum(len(way.keys) for way in ways), remedy)
    for index, ((source, bits, *_), (stairs, line, keys, errors, grid)) in enumerate(zip(codes, ways, strict=True)):
        operand, title = Operand.of(source, words[source.position]), f"Code {index}"
        scaled = Operand(Number(maker.floor(operand.number.bits, *grid), True)) if grid else operand
        rough = maker.on_line(title, scaled, stairs, line, bits) if line else [(ZERO, False)] * bits
        mends = reached(maker.levels, source, operand, keys)
        changes, code_word = (errors[1:] ^ errors[:-1]).tolist(), []
        for i, (bit, inverted) in enumerate(rough):
            own = [bit] * (bit != ZERO) + [at for at, change in zip(mends, changes, strict=True) if change >> i & 1]
            # Where the key falls the comparisons come inverted, so their parity counts from the other end.
            inverted ^= bool(errors[-1 if source.falling else 0] >> i & 1)
            code_word.append((maker.levels.reduce("^", own or [ZERO], f"{title}, bit {i}"), inverted))
        built.append(code_word)
    return [maker.floors, *maker.adders.steps, *maker.levels.steps], built


def _way(code: KeyCode) -> _Way:
    exact = code.stairs
    compared = _Way(exact, None, *_differences(exact, Staircase(0, exact.limits[:0], exact.end)))
    if len(exact.limits) < 2:
        return compared
    ways = [_Way(own, None, *_differences(exact, own)) for own in (exact, code.even) if own]
    if code.source.is_float:
        edges = code.source.values(exact.limits).astype(np.float64)
        if (grid := _binary_grid(edges)) is None:
            return compared
        limits = np.ldexp(edges, -grid[0]).astype(np.int64) + (1 << grid[1])
        ways = [ways[0]._replace(stairs=Staircase(exact.lowest, limits, 2 << grid[1]), grid=grid)]
    for way in ways:
        if line := exact_line(way.stairs):
            provable = line.gain == 1 or way.stairs.end <= 1 << MAX_SCALED_BITS
            worthwhile = len(compared.keys) > FEW_EDGES + 2 * len(way.keys)
            if (_is_slice(line, code.bits) and not len(way.keys)) or (provable and worthwhile):
                return way._replace(line=line)
    return compared


def _differences(first: Staircase, second: Staircase) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys at which the exclusive or of two codes changes, and its values from key 0 on."""
    keys = np.union1d(np.append(first.limits, 0), second.limits)
    values = first.at(keys) ^ second.at(keys)
    changes = np.diff(values, prepend=-1) != 0
    return keys[changes][1:], values[changes]


def _is_slice(line: Line, bits: int) -> bool:
    return line.gain.bit_count() == 1 and line.constant % (1 << (line.shift + bits)) == 0


class _Maker:
    def __init__(self, options: RtlOptions) -> None:
        header = "Each float32 in whole steps of its code's grid, rounded down. NaN gives the lowest."
        self.floors = Step("floors", "sums", header, luts=4, carry_bits=12)
        self.adders = Adders("rescale", "sums", "put words on the scale of their codes", options)
        header = "Level {} of the codes: comparators, and the bits that they saturate or decide. Each wire is one LUT."
        self.levels = Levels("code", "sums", header, self.adders.family.lut_inputs)

    def on_line(self, title: str, operand: Operand, stairs: Staircase, line: Line, bits: int) -> CodeWord:
        number, falling = operand.number, operand.factor < 0
        key = [(bit, falling != (number.signed and bit == number.bits[-1])) for bit in number.bits]
        if _is_slice(line, bits):
            scaled = [(ZERO, False)] * (line.gain.bit_length() - 1) + key + [(ZERO, False)] * (line.shift + bits)
        else:
            scaled = self._scale(title, key, line, line.shift + bits)

        # Saturation may set in anywhere on the lowest step and on the highest, and a round key is the cheapest.
        def start(value: int) -> int:
            return -((line.constant - (value << line.shift)) // line.gain)

        first = _roundest(start(stairs.lowest), int(stairs.limits[0]))
        last = _roundest(int(stairs.limits[-1]), min(start(stairs.highest + 1), stairs.end))
        sides, code = integer_thresholds(self.levels, number, operand.limits([first, last])), []
        for i, (bit, inverted) in enumerate(scaled[line.shift : line.shift + bits]):
            low, high = ((end >> i & 1) ^ inverted for end in (stairs.lowest, stairs.highest))
            rows = [0b11 * low, 0b10, 0, 0b11 * high][:: -1 if falling else 1]  # by the two sides
            table = sum(row << 2 * position for position, row in enumerate(rows))
            code.append((self.levels.lut([bit, *sides], table, f"{title}, bit {i}"), inverted))
        return code

    def _scale(self, title: str, key: CodeWord, line: Line, width: int) -> CodeWord:
        weights = {bit: (-line.gain if inverted else line.gain) << i for i, (bit, inverted) in enumerate(key)}
        bits, excess = signed_digits(weights.items())
        constant = line.constant - excess - sum(weight for weight in weights.values() if weight < 0)
        return [(bit, False) for bit in self.adders.add(title, bits + addends(ONE, constant % (1 << width)), width)]

    def floor(self, word: Word, exponent: int, bits: int) -> Word:
        """Return ``floor(x / 2**exponent)`` as a signed word of ``bits + 1`` bits, saturated."""
        step, name, unit = self.floors, word[0].bus, _BIAS + exponent
        sign, power, magnitude = step.read(word[31:]), step.read(word[MANTISSA_BITS:31]), step.read(word[:31])
        step.body += [f"reg [{bits}:0] {name}_cut;  // the whole steps of the magnitude, and whether a part is left"]
        step.body += [f"always @* case ({power})"]
        for place in range(bits):
            point = MANTISSA_BITS - place
            whole = step.read([*word[point:MANTISSA_BITS], ONE] + [ZERO] * (bits - place - 1))
            step.body.append(
                f"    {syntax.decimal(unit + place, 8)}: {name}_cut = {{{whole}, |{step.read(word[:point])}}};"
            )
        large, small = syntax.decimal(-1, bits + 1), f"{{{syntax.decimal(0, bits)}, |{magnitude}}}"
        whole, rest = f"{{1'b0, {name}_cut[{bits}:1]}}", f"{{{syntax.decimal(0, bits)}, ~{name}_cut[0]}}"
        step.body += [
            f"    default: {name}_cut = {power} > {syntax.decimal(unit, 8)} ? {large} : {small};",
            "endcase",
            f"wire {name}_nan = &{power} && |{step.read(word[:MANTISSA_BITS])};",
            f"wire [{bits}:0] {name}_floor = {sign} || {name}_nan ? ~{whole} + {rest} : {whole};",
            "",
        ]
        return step.drive(f"{name}_floor", bits + 1)


def _binary_grid(edges: np.ndarray) -> tuple[int, int] | None:
    """Return the coarsest power of two that divides every edge, and the bits of the largest quotient, if few."""
    top = int(np.frexp(np.abs(edges).max())[1])
    for bits in range(1, MAX_SCALED_BITS):
        if _BIAS + top - bits > 0 and (np.ldexp(edges, bits - top) % 1 == 0).all():
            return top - bits, bits
    return None


def _roundest(low: int, high: int) -> int:
    """Return the number from ``low`` to ``high`` that ends in the most zeros."""
    return next(round_ for zeros in range(33, -1, -1) if (round_ := high >> zeros << zeros) >= low)
