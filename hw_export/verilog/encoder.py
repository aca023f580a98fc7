"""The optimised encoder, from sensor words to the thermometer. It expects no constant bits: the passes remove them."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface, word_thresholds
from hw_export.verilog.comparators import BITS_UNDER_PREFIX, LUT_INPUTS, Comparators, Number, at_least
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

MANTISSA_BITS = 23
SIGN = 1 << 31


def shared_encoder(circuit: Circuit, interface: Interface, words: Sequence[Word]) -> tuple[list[Step], list[Bit]]:
    """Return the encoder's steps and the thermometer's bits."""
    comparators, bits = Comparators(), [ZERO] * len(circuit.bit_sensors)
    folded = word_thresholds(circuit, interface) if interface.kind == "int" else circuit.bit_thresholds
    for sensor in np.unique(circuit.bit_sensors):
        own, port = np.flatnonzero(circuit.bit_sensors == sensor), interface.inputs[sensor]
        if interface.kind == "float32":
            expressions = _float_expressions(comparators, words[sensor], folded[own])
        else:
            limits = (folded[own] - port.lowest).tolist()
            by_limit = comparators.expressions(Number(words[sensor], port.signed), limits)
            expressions = [f"!({by_limit[limit]})" if port.scale < 0 else by_limit[limit] for limit in limits]
        relation = "<" if interface.kind == "int" and port.scale < 0 else ">="
        for bit, expression in zip(own, expressions, strict=True):
            comment = f"sensor_{sensor} {relation} {folded[bit]!s}"
            bits[bit] = comparators.thermometer.wire(f"bit_{bit}", expression, comment)
    return comparators.steps, bits


def _float_expressions(comparators: Comparators, word: Word, thresholds: np.ndarray) -> list[str]:
    """Compare bit patterns, which order as sign and magnitude. The sign and exponent are the shared prefix."""
    # A negative threshold, or zero, is met by the magnitudes under the pattern after it.
    patterns = thresholds.astype(np.float32).view(np.uint32).tolist()
    limits = [p if threshold > 0 else (p | SIGN) + 1 for p, threshold in zip(patterns, thresholds, strict=True)]
    low_bits = MANTISSA_BITS - BITS_UNDER_PREFIX
    low = comparators.low_comparators(Number(word), limits, low_bits)
    # Number the binades in rising order: 0 to 255 are negative, and 256 to 511 positive.
    binades = [(limit >> MANTISSA_BITS) ^ (0x1FF if limit & SIGN else 0x100) for limit in limits]
    reached = _binades_reached(comparators, word, sorted({*binades, *(binade + 1 for binade in binades)}))

    step, expressions = comparators.thermometer, []
    for limit, binade in zip(limits, binades, strict=True):
        rest = at_least(
            step, Number(word[low_bits:MANTISSA_BITS]), limit % (1 << MANTISSA_BITS) >> low_bits, low[limit]
        )
        above, at = step.read([reached[binade + 1]]), step.read([reached[binade]])
        expressions.append(f"{above} || {at} && " + (f"!({rest})" if limit & SIGN else rest))
    return expressions


def _binades_reached(comparators: Comparators, word: Word, binades: Sequence[int]) -> dict[int, Bit]:
    """Return whether the float is in each binade or a higher one. NaN is in none, so it meets no threshold."""
    name, exponent = word[0].bus, word[MANTISSA_BITS:31]
    fraction = _reduce(comparators, "|", word[:MANTISSA_BITS], f"{name}: the mantissa is not 0")
    special = _reduce(comparators, "&", exponent, f"{name}: the exponent is all ones")
    exponents = comparators.signals(Number(exponent), [abs(binade - 256) for binade in binades])
    result = {}
    for binade in binades:
        large = exponents[abs(binade - 256)]
        step = comparators.step_after([fraction, special, large])
        nan, sign = step.read([fraction, special]), step.read(word[31:])
        if binade > 256:
            test, comment = f"!{sign} && {step.read([large])}", f"at least 2^{binade - 256 - 127}"
        elif large == ONE:
            test, comment = f"!{sign}", "positive"
        else:
            test, comment = f"!({sign} && {step.read([large])})", f"above -2^{256 - binade - 127}"
        result[binade] = comparators.shared(step, f"!(&{nan}) && {test}", f"{name} is {comment}")
    return result


def _reduce(comparators: Comparators, operator: str, bits: Word, comment: str) -> Bit:
    while len(bits) > 1:
        chunks = [bits[start : start + LUT_INPUTS] for start in range(0, len(bits), LUT_INPUTS)]
        step, note = comparators.step_after(bits), comment + " (a part)" * (len(chunks) > 1)
        bits = [comparators.shared(step, operator + step.read(chunk), note) for chunk in chunks]
    return bits[0]
