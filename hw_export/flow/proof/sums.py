"""The second part of the proof: each compressor tree adds the same bits as its group.

Two ways of adding many bits are beyond a SAT solver. So it proves of each counter alone that it keeps a weighted sum,
and those identities are substituted into each other, from the count back to the LUTs.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import FALSE, TRUE, Logic, NotProvedError, Word, constant
from hw_export.flow.proof.network import Classes

Sum = dict[int, int]  # a weight for each node; that of node 0 is the constant term


class Count(NamedTuple):
    """The design's ``word`` plus ``offset`` is a group's popcount, which lies in ``values``."""

    word: Word
    offset: int
    values: range


class Trees:
    def __init__(self, design: Design, classes: Classes, layers: int) -> None:
        self.logic, self.classes, self.layers = design.logic, classes, layers
        self.inputs: dict[str, set[int]] = defaultdict(set)
        self.outputs: dict[str, set[int]] = defaultdict(set)
        for wire in design.wires:
            if match := re.fullmatch(r"(u_popcount_\d+\.u_\w+)\.(sum|w\d+)", wire):
                ports = self.outputs if match[2] == "sum" else self.inputs
                ports[match[1]] |= {literal >> 1 for literal in design.word(wire)} - {0}
        self.owner = {node: name for name, nodes in self.outputs.items() for node in nodes - self.inputs[name]}

    def prove(self, group: int, word: Word, bits: Word, offset: int) -> Count:
        """Prove that ``word`` differs from ``offset`` plus the sum of ``bits`` by a constant, and never overflows."""
        modulus = 1 << len(word)
        built = _sum((literal, 1 << position) for position, literal in enumerate(word))
        while pending := [node for node in built if node in self.owner]:
            # The deepest counter first, so that all its outputs are in the sum by then.
            name = max((self.owner[node] for node in pending), key=lambda name: int(re.findall(r"\d+", name)[0]))
            outputs = {node: built.pop(node) for node in pending if self.owner[node] == name}
            for node, weight in self._counter(name, outputs, len(word)).items():
                built[node] = built.get(node, 0) + weight
        built = _sum(
            (self.classes.find(2 * node, self.layers) if node else TRUE, weight) for node, weight in built.items()
        )

        wanted = _sum([(TRUE, offset), *((literal, 1) for literal in bits)])
        weights = [weight for node, weight in wanted.items() if node]
        lowest = wanted[0] + sum(weight for weight in weights if weight < 0)
        values = range(lowest, lowest + sum(map(abs, weights)) + 1)
        if any((built.get(node, 0) - wanted.get(node, 0)) % modulus for node in {*built, *wanted} if node):
            raise NotProvedError(f"popcount {group} adds a bit that differs from the circuit's, or leaves one out")
        at_lowest = (built[0] + lowest - wanted[0]) % modulus
        if at_lowest + len(values) > modulus:
            raise NotProvedError(f"popcount {group} can overflow")
        return Count(word, lowest - at_lowest, values)

    def _counter(self, name: str, outputs: Sum, bits: int) -> Sum:
        """Return a weighted sum of the counter's inputs that is proved equal to this one of its outputs."""
        inputs = self.inputs[name]
        gates = sorted(self.logic.cone([2 * node for node in outputs], inputs.__contains__).items())

        def total(one: int | None) -> int:
            values = {one: 1}
            for node, (a, b) in gates:
                values[node] = (values.get(a >> 1, 0) ^ a) & (values.get(b >> 1, 0) ^ b) & 1
            return sum(weight * values.get(node, 0) for node, weight in outputs.items())

        # If there is such a sum, its weights show when one input at a time is set.
        base = total(None)
        claim = {0: base} | {node: total(node) - base for node in sorted(inputs)}
        sides = zip(_word(self.logic, outputs, bits), _word(self.logic, claim, bits), strict=True)
        if not self.logic.impossible(self.logic.any(self.logic.differ(*pair) for pair in sides), inputs.__contains__):
            raise NotProvedError(f"the counter {name} does not keep the sum of its inputs")
        return claim


def _sum(terms: Iterable[tuple[int, int]]) -> Sum:
    """Gather weighted literals. An inverted one is 1 minus its node."""
    weights: Sum = {0: 0}
    for literal, weight in terms:
        if literal & 1:
            weights[0] += weight
        if literal >> 1:
            weights[literal >> 1] = weights.get(literal >> 1, 0) + (-weight if literal & 1 else weight)
    return weights


def _word(logic: Logic, weights: Sum, bits: int) -> Word:
    terms = [[logic.both(2 * node or TRUE, bit) for bit in constant(weight, bits)] for node, weight in weights.items()]
    return reduce(logic.add, terms, [FALSE] * bits)
