"""Sums that need no adders of their own: copies, multiples and negatives of another, and those of one term."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Sum, Term
from hw_export.passes.truth_tables import rewire, with_layer


def simplify_sums(circuit: Circuit) -> Circuit:
    """Move each threshold to the first sum that equals its own up to a factor, or to the sensor of a lone term.

    A threshold outside its sum's range becomes infinite, which ``merge_thresholds`` folds.
    """
    if not circuit.sums:
        return circuit
    sources, thresholds = circuit.bit_sensors.copy(), circuit.bit_thresholds.copy()
    inverted = np.zeros(len(sources), dtype=bool)
    first: dict[Sum, int] = {}
    for own, bits in zip(circuit.sums, circuit.bits_by_source()[len(circuit.sensors) :], strict=True):
        own, factor = _reduced(circuit, own)
        limits = np.ceil(thresholds[bits].astype(np.float64) / factor)
        negative = Sum(tuple(replace(term, weight=-term.weight) for term in own.terms))
        if negative in first or (len(own.terms) == 1 and own.terms[0].weight < 0):
            own, limits, inverted[bits] = negative, 1 - limits, True
        low, high = own.bounds(circuit.codes)
        always, never = limits <= low, limits > high
        if len(own.terms) == 1:
            code = circuit.codes[own.terms[0].code]
            sources[bits] = code.sensor
            limits = code.edges[(limits.clip(1, high).astype(np.int64) << own.terms[0].shift) - 1]
        else:
            sources[bits] = len(circuit.sensors) + first.setdefault(own, len(first))
        thresholds[bits] = np.select([always, never], [-np.inf, np.inf], limits)
    circuit = replace(circuit, bit_sensors=sources, bit_thresholds=thresholds, sums=tuple(first))
    return with_layer(circuit, 0, rewire(circuit.layers[0], np.arange(len(sources)), inverted))


def _reduced(circuit: Circuit, own: Sum) -> tuple[Sum, int]:
    """Return the sum with like terms gathered, in order, and without their common factor; and that factor."""
    weights = Counter[tuple[int, int]]()
    for term in own.terms:
        if term.shift < circuit.codes[term.code].bits:
            weights[int(term.code), int(term.shift)] += int(term.weight)
    factor = math.gcd(*weights.values()) or 1
    return Sum(tuple(Term(*key, weight // factor) for key, weight in sorted(weights.items()) if weight)), factor
