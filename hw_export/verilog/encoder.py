"""The optimised encoder, from sensor words and sums to the thermometer."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hw_export.ports import Lowered
from hw_export.ports.keys import Input, Total
from hw_export.verilog.comparators import MIDDLE_BITS, compare
from hw_export.verilog.levels import Levels, Number
from hw_export.verilog.low_bits import LowBits
from hw_export.verilog.narrow import compare_narrow, narrow_luts
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

MANTISSA_BITS = 23
SIGN = 1 << 31
NARROW_BITS = {6: 9, 4: 24}  # by the pins of a LUT, the widest word that ``compare_narrow`` suits best
_HEADER = """\
Level {} of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
and each threshold heeds it only while the sensor's other bits equal its own."""


class Operand(NamedTuple):
    """A source is ``factor * number + offset``, with a signed number counted from its lowest value.

    The factor may be negative. A float32 is only its bits, of which each encoder makes the key in its own way.
    """

    number: Number
    factor: int = 1
    offset: int = 0

    @classmethod
    def of(cls, source: Input, word: Word) -> "Operand":
        return cls(Number(word, source.port.signed), *((-1, source.high) if source.falling else (1, 0)))

    def limits(self, values: Iterable[int]) -> list[int]:
        """Return the number at which the source reaches each value; or leaves it, if the factor is negative."""
        distances = [int(value) - self.offset for value in values]
        limits = [-(-d // self.factor) if self.factor > 0 else d // self.factor + 1 for d in distances]
        return [min(max(limit, 0), 1 << len(self.number.bits)) for limit in limits]


def shared_encoder(
    design: Lowered, operands: Sequence[Operand], lut_inputs: int, lean: bool
) -> tuple[list[Step], list[Bit], np.ndarray]:
    """Return the encoder's steps, the thermometer's bits, and which of those come inverted.

    It expects no constant bits: the passes remove them.
    """
    levels, (sources, limits, _) = Levels("encoder", "encoder", _HEADER, lut_inputs), design.thermometer
    bits = [ZERO] * len(sources)
    for source, operand, own in zip(design.sources, operands, design.ladders, strict=True):
        if len(own):
            for bit, signal in zip(own, reached(levels, source, operand, limits[own], lean), strict=True):
                bits[bit] = signal
    return levels.steps, bits, np.array([operand.factor < 0 for operand in operands])[sources]


def reached(
    levels: Levels, source: Input | Total, operand: Operand, limits: np.ndarray, lean: bool = True
) -> list[Bit]:
    """Return whether the source is at least each limit; inverted, if the operand's factor is negative."""
    if isinstance(source, Input) and source.is_float:
        return _float_thresholds(levels, operand.number.bits, source.values(limits) + 0)  # which makes -0.0 read 0.0
    return integer_thresholds(levels, operand.number, operand.limits(limits), lean)


def integer_thresholds(levels: Levels, number: Number, limits: Sequence[int], lean: bool = True) -> list[Bit]:
    """Return ``number >= limit`` for each limit, from the kind of comparators that suits the word.

    :param lean: Plan both kinds for a wide word, which now and then saves a LUT.
    """
    width, pins = len(number.bits), levels.lut_inputs
    zeros = min((limit & -limit).bit_length() - 1 for limit in [*limits, 1 << width] if limit)
    short, shifted = number.field(zeros, width), [limit >> zeros for limit in limits]
    if width - zeros > NARROW_BITS[pins]:
        trial, both = Levels("", "encoder", "", pins), lean and width - zeros <= NARROW_BITS[4]
        if both:
            compare(trial, number, limits)
        # The wide kind is often deeper, and each level beyond the usual three has to save a LUT.
        if not both or len(trial) + max(0, len(trial.steps) - 3) < narrow_luts(shifted, width - zeros, pins):
            return list(map(compare(levels, number, limits).__getitem__, limits))
    return list(map(compare_narrow(levels, short, shifted).__getitem__, shifted))


def _float_thresholds(levels: Levels, word: Word, thresholds: np.ndarray) -> list[Bit]:
    """Compare bit patterns, which order as sign and magnitude. The sign and exponent are a shared prefix."""
    if not len(thresholds):
        return []
    # A negative threshold, or zero, is met by the magnitudes under the pattern after it.
    patterns = thresholds.astype(np.float32).view(np.uint32).tolist()
    limits = [p if threshold > 0 else (p | SIGN) + 1 for p, threshold in zip(patterns, thresholds, strict=True)]
    low_bits = MANTISSA_BITS - MIDDLE_BITS
    low = LowBits(levels, Number(word)).compare(dict.fromkeys(limits, low_bits))
    # Number the binades in rising order: 0 to 255 are negative, and 256 to 511 positive.
    binades = [(limit >> MANTISSA_BITS) ^ (0x1FF if limit & SIGN else 0x100) for limit in limits]
    at_binade = _binades_reached(levels, word, sorted({*binades, *(binade + 1 for binade in binades)}))

    signals, middle = [], Number(word[low_bits:MANTISSA_BITS])
    for threshold, limit, binade in zip(thresholds, limits, binades, strict=True):
        above, at = at_binade[binade + 1], at_binade[binade]
        step = levels.after([above, at, low[limit]])
        test = middle.at_least(step, limit % (1 << MANTISSA_BITS) >> low_bits, low[limit])
        test = f"{step.read([above])} || {step.read([at])} && " + (f"!({test})" if limit & SIGN else test)
        signals.append(levels.add(step, test, f"{word[0].bus} >= {threshold!s}", "at_least"))
    return signals


def _binades_reached(levels: Levels, word: Word, binades: Sequence[int]) -> dict[int, Bit]:
    """Return whether the float is in each binade or a higher one. NaN is in none, so it meets no threshold."""
    name, exponent = word[0].bus, word[MANTISSA_BITS:31]
    fraction = levels.reduce("|", word[:MANTISSA_BITS], f"{name}: the mantissa is not 0")
    special = levels.reduce("&", exponent, f"{name}: the exponent is all ones")
    exponents = compare(levels, Number(exponent), [abs(binade - 256) for binade in binades], windows=False)
    result = {}
    for binade in binades:
        large = exponents[abs(binade - 256)]
        step = levels.after([fraction, special, large])
        nan, sign = step.read([fraction, special]), step.read(word[31:])
        if binade > 256:
            test, comment = f"!{sign} && {step.read([large])}", f"at least 2^{binade - 256 - 127}"
        elif large == ONE:
            test, comment = f"!{sign}", "positive"
        else:
            test, comment = f"!({sign} && {step.read([large])})", f"above -2^{256 - binade - 127}"
        result[binade] = levels.add(step, f"!(&{nan}) && {test}", f"{name} is {comment}")
    return result
