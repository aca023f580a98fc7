"""The optimised encoder, from sensor words to the thermometer. It expects no constant bits: the passes remove them."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface, word_thresholds
from hw_export.verilog.comparators import MIDDLE_BITS, compare
from hw_export.verilog.levels import LUT_INPUTS, Levels, Number
from hw_export.verilog.low_bits import LowBits
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

MANTISSA_BITS = 23
SIGN = 1 << 31


def shared_encoder(circuit: Circuit, interface: Interface, words: Sequence[Word]) -> tuple[list[Step], list[Bit]]:
    """Return the encoder's steps and the thermometer's bits. Those of an inverted integer port come inverted."""
    levels, bits = Levels(), [ZERO] * len(circuit.bit_sensors)
    folded = word_thresholds(circuit, interface) if interface.kind == "int" else circuit.bit_thresholds
    for sensor in np.unique(circuit.bit_sensors):
        own, port = np.flatnonzero(circuit.bit_sensors == sensor), interface.inputs[sensor]
        if interface.kind == "float32":
            signals = _float_thresholds(levels, words[sensor], folded[own])
        else:
            limits = (folded[own] - port.lowest).tolist()
            reached = compare(levels, Number(words[sensor], port.signed), limits)
            signals = [reached[limit] for limit in limits]
        for bit, signal in zip(own, signals, strict=True):
            bits[bit] = signal
    return levels.steps, bits


def _float_thresholds(levels: Levels, word: Word, thresholds: np.ndarray) -> list[Bit]:
    """Compare bit patterns, which order as sign and magnitude. The sign and exponent are a shared prefix."""
    # A negative threshold, or zero, is met by the magnitudes under the pattern after it.
    patterns = thresholds.astype(np.float32).view(np.uint32).tolist()
    limits = [p if threshold > 0 else (p | SIGN) + 1 for p, threshold in zip(patterns, thresholds, strict=True)]
    low_bits = MANTISSA_BITS - MIDDLE_BITS
    low = LowBits(levels, Number(word)).compare(dict.fromkeys(limits, low_bits))
    # Number the binades in rising order: 0 to 255 are negative, and 256 to 511 positive.
    binades = [(limit >> MANTISSA_BITS) ^ (0x1FF if limit & SIGN else 0x100) for limit in limits]
    reached = _binades_reached(levels, word, sorted({*binades, *(binade + 1 for binade in binades)}))

    signals, middle = [], Number(word[low_bits:MANTISSA_BITS])
    for threshold, limit, binade in zip(thresholds, limits, binades, strict=True):
        above, at = reached[binade + 1], reached[binade]
        step = levels.after([above, at, low[limit]])
        test = middle.at_least(step, limit % (1 << MANTISSA_BITS) >> low_bits, low[limit])
        test = f"{step.read([above])} || {step.read([at])} && " + (f"!({test})" if limit & SIGN else test)
        signals.append(levels.add(step, test, f"{word[0].bus} >= {threshold!s}", "at_least"))
    return signals


def _binades_reached(levels: Levels, word: Word, binades: Sequence[int]) -> dict[int, Bit]:
    """Return whether the float is in each binade or a higher one. NaN is in none, so it meets no threshold."""
    name, exponent = word[0].bus, word[MANTISSA_BITS:31]
    fraction = _reduce(levels, "|", word[:MANTISSA_BITS], f"{name}: the mantissa is not 0")
    special = _reduce(levels, "&", exponent, f"{name}: the exponent is all ones")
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


def _reduce(levels: Levels, operator: str, bits: Word, comment: str) -> Bit:
    while len(bits) > 1:
        chunks = [bits[start : start + LUT_INPUTS] for start in range(0, len(bits), LUT_INPUTS)]
        step, note = levels.after(bits), comment + " (a part)" * (len(chunks) > 1)
        bits = [levels.add(step, operator + step.read(chunk), note) for chunk in chunks]
    return bits[0]
