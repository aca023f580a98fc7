"""Bringing what a guard watches into a circuit: a register, or a weighted sum of its readings."""

import math
from collections.abc import Mapping

import numpy as np

from hw_export.circuit import Circuit, Code, Register, Sum, Term
from hw_export.circuit.carry import with_register, with_sum
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_GRID_BITS, Average, Earlier, Rule, rule_names
from hw_export.circuit.validate import MAX_SUM
from hw_export.errors import ExportError
from hw_export.ports import Interface
from hw_export.ports.layout import DEFAULT_BITS, build_interface
from hw_export.ports.ranges import grid_port
from hw_export.ports.readings import port_of, reading_ports

_WEIGHT_ERROR = 0.009  # so that the sum is known again by its ratios
_COUNTS_OFF = 2  # the most that rounding a weight may move the total


def watch(
    circuit: Circuit, what: Rule | Mapping[int, float], interface: Interface, bits: int = DEFAULT_BITS
) -> tuple[Circuit, int]:
    """Return a circuit with the same actions that has ``what``, and its number there, for a guard's ``Bound``.

    What the circuit has already is used again. A new register renumbers the sums, so bring registers first.

    :param what: A register's rule, or the weight of each of some positions in ``readings``. The sum that is built
        rises as the true one does, in whole numbers from 0 or below.
    :param interface: A sum adds slices of these words, so that it takes adders alone.
    :param bits: Of a sum's widest term. It gets more if a narrow term needs them.
    """
    if not isinstance(what, Mapping):
        return with_register(circuit, _register(circuit, what))
    codes = [_code(circuit, interface, position) for position in what]
    steps = [(code.grid(circuit.readings[code.sensor]) or (0.0, 0.0))[1] for code in codes]
    gains = np.array(steps) * list(what.values())
    widest = max(abs(gain) * 2**code.bits for gain, code in zip(gains, codes, strict=True))
    for fine in range(bits, MAX_SUM.bit_length()) if gains.all() else ():
        terms = [_terms(i, code.bits, gains[i] * 2**fine / widest) for i, code in enumerate(codes)]
        own = Sum(tuple(term for part in terms for term in part))
        if all(terms) and max(map(abs, own.bounds(codes))) < MAX_SUM:
            return with_sum(circuit, own, codes)
    raise ExportError(
        f"the terms in {', '.join(circuit.readings[position].name for position in what)} differ too much in size for "
        "one sum to hold them. Leave out the smallest, and widen the range by what it can add."
    )


def _register(circuit: Circuit, rule: Rule) -> Register:
    rules = [*(own.rule for own in circuit.registers), rule]
    name = rule_names(rules, [own.name for own in circuit.sensors], [own.name for own in circuit.actions])[-1]
    if isinstance(rule, Earlier | Average):
        own = circuit.sensors[rule.sensor]
        return Register(name, -math.inf, math.inf, own.mean, own.std, rule=rule)
    low, high = sorted(rule.word.value([rule.word.lowest, rule.word.highest]).tolist())
    return Register(name, low, high, (low + high) / 2, (high - low) / 6, rule=rule)


def _code(circuit: Circuit, interface: Interface, position: int) -> Code:
    if interface.kind == "float32" and port_of(circuit, position) is not None:  # a float is cut cheaply at powers of 2
        low, high = reading_ports(circuit, build_interface(circuit).inputs)[position].span
        grid = Grid.covering(low, high, DEFAULT_BITS)
        base = round(grid.offset / grid.scale) + grid.lowest
        return Code.on_grid(position, grid.bits, round(math.log2(grid.scale)), base)
    word = reading_ports(circuit, interface.inputs)[position].grid
    word = Grid(max(word.bits, 2), word.signed, word.scale, word.offset)  # one edge alone has no step
    return Code.of_words(position, grid_port("", word, min(word.bits, MAX_GRID_BITS), None, "").grid)


def _terms(code: int, bits: int, gain: float) -> list[Term]:
    """Return a few powers of two, with signs, that add up to about the gain. If none do, return none."""
    terms, rest = [], gain
    while abs(rest) > min(_WEIGHT_ERROR * abs(gain), _COUNTS_OFF / 2**bits):
        if (exponent := round(math.log2(abs(rest)))) <= -bits:
            return []
        terms.append(Term(code, max(-exponent, 0), int(math.copysign(1 << max(exponent, 0), rest))))
        rest -= math.copysign(2.0**exponent, rest)
    return terms
