"""Sums that need no adders of their own: copies, multiples and negatives of another, and those of one term."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from hw_export.circuit import Action, Bound, Circuit, Sum, Term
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
    actions = tuple(_driven(circuit, action, first) for action in circuit.actions)
    for own, bits in zip(circuit.sums, circuit.bits_by_source(Sum), strict=True):
        own, factor = _reduced(circuit, own)
        limits = np.ceil(thresholds[bits].astype(np.float64) / factor)
        negative = _negative(own)
        if negative in first or (len(own.terms) == 1 and own.terms[0].weight < 0):
            own, limits, inverted[bits] = negative, 1 - limits, True
        low, high = own.bounds(circuit.codes)
        always, never = limits <= low, limits > high
        if len(own.terms) == 1:
            code = circuit.codes[own.terms[0].code]
            sources[bits] = code.sensor
            limits = code.edges[(limits.clip(1, high).astype(np.int64) << own.terms[0].shift) - 1]
        else:
            sources[bits] = _number(circuit, own, first)
        thresholds[bits] = np.select([always, never], [-np.inf, np.inf], limits)
    guards = tuple(replace(g, when=tuple(_moved(circuit, bound, first) for bound in g.when)) for g in circuit.guards)
    circuit = replace(circuit, bit_sensors=sources, bit_thresholds=thresholds, guards=guards, actions=actions)
    circuit = replace(circuit, sums=tuple(first))
    return with_layer(circuit, 0, rewire(circuit.layers[0], np.arange(len(sources)), inverted))


def _driven(circuit: Circuit, action: Action, first: dict[Sum, int]) -> Action:
    """Return the action with its direct path on one of the sums that stay. That sum keeps its factor."""
    if action.direct is None:
        return action
    own, factor = _reduced(circuit, circuit.sums[action.direct.sum])
    own = Sum(tuple(replace(term, weight=term.weight * factor) for term in own.terms))
    return replace(action, direct=replace(action.direct, sum=first.setdefault(own, len(first))))


def _moved(circuit: Circuit, bound: Bound, first: dict[Sum, int]) -> Bound:
    """Return a guard's bound on one of the sums that stay, which it joins if it must."""
    if not isinstance(source := circuit.sources[bound.source], Sum):
        return bound
    own, factor = _reduced(circuit, source)
    low, high = float(np.ceil(bound.low / factor)), float(np.floor(bound.high / factor))
    if low > high:  # it holds no multiple of the factor
        low = high = math.inf
    if _negative(own) in first:
        own, low, high = _negative(own), -high, -low
    return Bound(_number(circuit, own, first), low, high)


def _number(circuit: Circuit, own: Sum, first: dict[Sum, int]) -> int:
    return circuit.numbers(Sum).start + first.setdefault(own, len(first))


def _negative(own: Sum) -> Sum:
    return Sum(tuple(replace(term, weight=-term.weight) for term in own.terms))


def _reduced(circuit: Circuit, own: Sum) -> tuple[Sum, int]:
    """Return the sum with like terms gathered, in order, and without their common factor; and that factor."""
    weights = Counter[tuple[int, int]]()
    for term in own.terms:
        if term.shift < circuit.codes[term.code].bits:
            weights[int(term.code), int(term.shift)] += int(term.weight)
    factor = math.gcd(*weights.values()) or 1
    return Sum(tuple(Term(*key, weight // factor) for key, weight in sorted(weights.items()) if weight)), factor
