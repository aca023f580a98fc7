"""What each compressor tree adds up, and that a popcount's adds the same bits as its group.

Two ways of adding many bits are beyond a SAT solver. So it proves of each counter alone that it keeps a weighted sum,
and those identities are substituted into each other, from the count back to the LUTs.
"""

import re
from collections import defaultdict
from collections.abc import Iterable

from hw_export.flow.proof.classes import Classes
from hw_export.flow.proof.counts import Count
from hw_export.flow.proof.logic import FALSE, TRUE, Logic, NotProvedError, Word, constant

Sum = dict[int, int]  # a weight for each node; that of node 0 is the constant term


class Trees:
    """The trees in the steps called ``name``, which add signals of that ``layer``, or else any as they are."""

    def __init__(self, classes: Classes, name: str, layer: int | None) -> None:
        self.logic, self.classes, self.layer, design = classes.logic, classes, layer, classes.design
        self.inputs: dict[str, set[int]] = defaultdict(set)
        self.outputs: dict[str, set[int]] = defaultdict(set)
        for wire in design.wires:
            if match := re.fullmatch(rf"(u_{name}_\d+\.u_\w+)\.(sum|w\d+)", wire):
                ports = self.outputs if match[2] == "sum" else self.inputs
                ports[match[1]] |= {literal >> 1 for literal in design.word(wire)} - {0}
        self.owner = {node: name for name, nodes in self.outputs.items() for node in nodes - self.inputs[name]}

    def weights(self, word: Word) -> Sum:
        """Return a weighted sum of the layer's signals that is proved to equal the word, modulo its size."""
        built = gather((literal, 1 << position) for position, literal in enumerate(word))
        while pending := [node for node in built if node in self.owner]:
            # The deepest counter first, so that all its outputs are in the sum by then.
            name = max((self.owner[node] for node in pending), key=lambda name: int(re.findall(r"\d+", name)[0]))
            outputs = {node: built.pop(node) for node in pending if self.owner[node] == name}
            for node, weight in self._counter(name, outputs, len(word)).items():
                built[node] = built.get(node, 0) + weight
        if self.layer is None:
            return built
        return gather((self.classes.find(2 * node, self.layer) if node else TRUE, own) for node, own in built.items())

    def prove(self, group: int, word: Word, bits: Word) -> Count:
        """Prove that ``word`` differs from the sum of ``bits`` by a constant, and never overflows."""
        modulus, built = 1 << len(word), self.weights(word)
        wanted = gather((literal, 1) for literal in bits)
        lowest = (values := totals(wanted)).start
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
        wrong = self.logic.unequal(as_word(self.logic, outputs, bits), as_word(self.logic, claim, bits))
        if not self.logic.impossible(wrong, inputs.__contains__):
            raise NotProvedError(f"the counter {name} does not keep the sum of its inputs")
        return claim


def gather(terms: Iterable[tuple[int, int]]) -> Sum:
    """Gather weighted literals. An inverted one is 1 minus its node."""
    weights: Sum = {0: 0}
    for literal, weight in terms:
        if literal & 1:
            weights[0] += weight
        if literal >> 1:
            weights[literal >> 1] = weights.get(literal >> 1, 0) + (-weight if literal & 1 else weight)
    return weights


def totals(weights: Sum) -> range:
    own = [weight for node, weight in weights.items() if node]
    return range(weights[0] + sum(min(w, 0) for w in own), weights[0] + sum(max(w, 0) for w in own) + 1)


def as_word(logic: Logic, weights: Sum, bits: int) -> Word:
    """Return the low bits of a weighted sum. Adding column by column keeps it like the counters, for the solver."""
    columns: list[Word] = [[] for _ in range(bits + 1)]
    offset = weights.get(0, 0)
    for node, weight in weights.items():
        if node:
            weight = (weight + (1 << bits) // 2 - 1) % (1 << bits) - (1 << bits) // 2 + 1  # the nearest to 0
            offset += min(weight, 0)
            for column in (column for column in range(bits) if abs(weight) >> column & 1):
                columns[column].append(2 * node + (weight < 0))
    word = []
    for position, total in enumerate(constant(offset, bits)):
        addends = columns[position] + [FALSE]
        for a, b in zip(addends[::2], addends[1::2], strict=False):
            odd = logic.differ(a, b)
            columns[position + 1].append(logic.choose(odd, total, a))
            total = logic.differ(odd, total)
        word.append(total)
    return word
