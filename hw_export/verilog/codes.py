"""From sensor words to codes, exactly, by the cheapest way that fits each.

A code is a slice of its word where the two are aligned. Otherwise adders put the word on a line that steps at every
edge, or at all but a few, which comparators mend. Where no line does, each edge has a comparator. A float32 on a binary
grid is first cut to an integer.

A code that rounds halves to either side has a line, and a table of the late edges.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hw_export.errors import warn
from hw_export.ports.cautions import listed
from hw_export.ports.keys import KeyCode, Staircase
from hw_export.verilog import syntax
from hw_export.verilog.adders import Addend, Adders, addends, signed_digits
from hw_export.verilog.encoder import MANTISSA_BITS, Operand, integer_thresholds, reached
from hw_export.verilog.levels import Levels, Number
from hw_export.verilog.limits import check_count
from hw_export.verilog.line import Line, exact_line
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

CodeWord = list[tuple[Bit, bool]]  # each bit, and whether it comes inverted
FEW_EDGES = 7  # comparators are the cheaper way up to here
FEW_MENDS = 12  # and here they are cheaper than a table of late edges
MAX_SCALED_BITS = 24  # the proof of a rescaling tries every word
_LATEST = 4  # keys after its line's that an edge may come: each takes a table
_WASTEFUL = 1000  # comparators for one code
_BIAS = 127


class _Way(NamedTuple):
    """How a code is made: a line, with comparators at ``keys`` that invert the bits in which it errs.

    :param stairs: What the line gives, on the word or on a float cut to a ``grid``. Without a line that is 0.
    :param errors: Those bits, below the first key and from each key on.
    :param late: By how many keys each edge follows the line's. A float's cut then ends in whether a part is left.
    """

    stairs: Staircase
    line: Line | None
    keys: np.ndarray
    errors: np.ndarray
    grid: tuple[int, int] | None = None
    late: np.ndarray | None = None


def code_words(
    codes: Sequence[KeyCode], words: Mapping[int, Word], options: RtlOptions, of_words: bool = False, prefix: str = ""
) -> tuple[list[Step], list[CodeWord]]:
    """
    :param of_words: Look for what only codes of grids' words have: halves, and windows around a signed word's middle.
    :param prefix: Of the steps' names.
    """
    ways, maker, built = [_way(code, of_words) for code in codes], _Maker(options, of_words, prefix), []
    remedy = "Use --input int, with automatic ranges or words of at most 16 bits."
    check_count("code edges that each need a comparator", sum(len(way.keys) for way in ways), remedy)
    pairs = list(zip(codes, ways, strict=True))
    if of_words and (dear := [repr(code.source.port.name) for code, way in pairs if len(way.keys) > _WASTEFUL]):
        warn(
            f"The words of {listed(list(dict.fromkeys(dear)))} are far from those that the circuit counts in, so "
            f"rounding each exactly takes thousands of LUTs. {remedy}"
        )
    for index, ((source, bits, *_), (stairs, line, keys, errors, grid, late)) in enumerate(pairs):
        operand, title = Operand.of(source, words[source.position]), f"Code {index}"
        scaled = Operand(Number(maker.floor(operand.number.bits, *grid, late is not None), True)) if grid else operand
        rough = maker.on_line(title, scaled, stairs, line, bits, late) if line else [(ZERO, False)] * bits
        mends = reached(maker.levels, source, operand, keys)
        changes, code_word = (errors[1:] ^ errors[:-1]).tolist(), []
        for i, (bit, inverted) in enumerate(rough):
            own = [bit] * (bit != ZERO) + [at for at, change in zip(mends, changes, strict=True) if change >> i & 1]
            # Where the key falls the comparisons come inverted, so their parity counts from the other end.
            inverted ^= bool(errors[-1 if source.falling else 0] >> i & 1)
            code_word.append((maker.levels.reduce("^", own or [ZERO], f"{title}, bit {i}"), inverted))
        built.append(code_word)
    parts = maker.adders, maker.halves, maker.rounders, maker.levels
    return [maker.floors, *(step for part in parts for step in part.steps)], built


def _way(code: KeyCode, of_words: bool) -> _Way:
    way = _plain_way(code, of_words)
    return (of_words and len(way.keys) > FEW_MENDS and _late_way(code)) or way


def _late_way(code: KeyCode) -> _Way | None:
    """Edges leave a line where a word is exactly a half, and where words are about as fine as float32."""
    exact, grid = code.stairs, None
    if code.source.is_float:
        edges = code.source.values(exact.limits)
        above = edges.view(np.int32) & 1  # of a half that rounds down
        halves = np.where(above, np.nextafter(edges, np.float32(-np.inf)), edges).astype(np.float64)
        if (grid := _binary_grid(halves)) is None:
            return None
        limits = 2 * (np.ldexp(halves, -grid[0]).astype(np.int64) + (1 << grid[1])) + above
        exact = Staircase(exact.lowest, limits, 4 << grid[1])
    steps = np.arange(len(exact.limits))
    slope = Fraction(np.polyfit(steps, exact.limits, 1)[0])
    for most in min(64, 1 + len(steps) // 8), 4 * len(steps):  # a simple ratio makes the shortest line
        rise, run = slope.limit_denominator(most).as_integer_ratio()
        early = exact._replace(limits=-((-(exact.limits * run - rise * steps).min() - rise * steps) // run))
        late = exact.limits - early.limits
        if late.max() <= min(_LATEST, rise // run) and early.limits[0] > 0 and exact.end <= 1 << MAX_SCALED_BITS:
            line = exact_line(early)
            if line and line.gain * max(late.max(), 1) <= 1 << line.shift:
                return _Way(early, line, steps[:0], np.zeros(1, dtype=np.int64), grid, late)
    return None


def _plain_way(code: KeyCode, of_words: bool) -> _Way:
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
            if (_is_slice(line, code.bits - of_words) and not len(way.keys)) or (provable and worthwhile):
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
    def __init__(self, options: RtlOptions, of_words: bool, prefix: str) -> None:
        self.of_words = of_words
        header = "Each float32 in whole steps of its code's grid, rounded down. NaN gives the lowest."
        self.floors = Step(f"{prefix}floors", "sums", header, luts=4, carry_bits=12)
        self.adders = Adders(f"{prefix}rescale", "sums", "put words on the scale of their codes", options)
        header = "Level {} of the codes: comparators, and the bits that they saturate or decide. Each wire is one LUT."
        self.levels = Levels(f"{prefix}code", "sums", header, self.adders.family.lut_inputs)
        header = "Level {} of the tests for a half that rounds down. Each wire is one LUT."
        self.halves = Levels(f"{prefix}half", "sums", header, self.levels.lut_inputs)
        self.rounders = Adders(f"{prefix}round", "sums", "round those halves down", options)

    def on_line(
        self, title: str, operand: Operand, stairs: Staircase, line: Line, bits: int, late: np.ndarray | None
    ) -> CodeWord:
        number, falling = operand.number, operand.factor < 0
        key = [(bit, falling != (number.signed and bit == number.bits[-1])) for bit in number.bits]
        if _is_slice(line, bits - self.of_words):
            scaled = [(ZERO, False)] * (line.gain.bit_length() - 1) + key + [(ZERO, False)] * (line.shift + bits)
            bit, inverted = scaled[top := line.shift + bits - 1]
            scaled[top] = bit, inverted != bool(line.constant >> top & 1)
        else:
            scaled = self._scale(title, key, line, line.shift + bits)
        if late is not None:
            scaled[line.shift :] = self._rounded(title, scaled[: line.shift + bits], line, stairs.lowest, late)
            stairs = stairs._replace(limits=stairs.limits + late)

        # Saturation may set in anywhere on the lowest step and on the highest, and a round key is the cheapest.
        def start(value: int) -> int:
            return -((line.constant - (value << line.shift)) // line.gain)

        first = _roundest(start(stairs.lowest) + (0 if late is None else int(late[:2].max())), int(stairs.limits[0]))
        last = _roundest(int(stairs.limits[-1]), min(start(stairs.highest + 1), stairs.end))
        sides, code = integer_thresholds(self.levels, number, operand.limits([first, last])), []
        for i, (bit, inverted) in enumerate(scaled[line.shift : line.shift + bits]):
            low, high = ((end >> i & 1) ^ inverted for end in (stairs.lowest, stairs.highest))
            rows = [0b11 * low, 0b10, 0, 0b11 * high][:: -1 if falling else 1]  # by the two sides
            table = sum(row << 2 * position for position, row in enumerate(rows))
            code.append((self.levels.lut([bit, *sides], table, f"{title}, bit {i}"), inverted))
        return code

    def _rounded(self, title: str, scaled: CodeWord, line: Line, lowest: int, late: np.ndarray) -> CodeWord:
        """Take 1 off the line's step, on the first keys of each step that is late."""
        word = [self.halves.lut([bit], 0b01, title) if inverted else bit for bit, inverted in scaled]
        part, whole = word[: line.shift], word[line.shift :]
        # The steps that the table need not decide repeat those that it must, which keeps a pattern small.
        entries, down = np.roll(np.resize(late[:2], 1 << len(whole)), lowest + 1), ZERO
        entries[lowest + 1 :][: len(late)] = late
        for keys in range(1, int(late.max()) + 1):
            reach = keys * line.gain
            early = self.halves.at_least(part, reach, title, inverted=True) if reach < 1 << line.shift else ONE
            down = self.halves.lut([early, *self.halves.lookup(whole, entries == keys, 1, title), down], 0xF8, title)
        bits = [Addend(bit, i) for i, own in enumerate(whole) for bit in (own, down) if bit != ZERO]
        return [(bit, False) for bit in self.rounders.add(title, bits, len(whole))]

    def _scale(self, title: str, key: CodeWord, line: Line, width: int) -> CodeWord:
        weights = {bit: (-line.gain if inverted else line.gain) << i for i, (bit, inverted) in enumerate(key)}
        bits, excess = signed_digits(weights.items())
        constant = line.constant - excess - sum(weight for weight in weights.values() if weight < 0)
        return [(bit, False) for bit in self.adders.add(title, bits + addends(ONE, constant % (1 << width)), width)]

    def floor(self, word: Word, exponent: int, bits: int, with_rest: bool) -> Word:
        """Return ``floor(x / 2**exponent)`` as a signed word of ``bits + 1`` bits, saturated.

        :param with_rest: Put one more bit under it, which tells whether that has lost anything.
        """
        step, name, unit = self.floors, word[0].bus, _BIAS + exponent
        name += f"_{len(step.body)}" * (name in step.reads)  # a sensor may have several codes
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
        return (step.drive(f"{name}_cut[0]") if with_rest else []) + step.drive(f"{name}_floor", bits + 1)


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
