"""The circuit's codes and sums, matched to the design's.

Each bit of a code is compared with the design's wires as a function of its sensor's word. A sum is then a weighted sum
of those bits, and so is each word that the design's adders make: where the weights agree, the word stands for the sum.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from hw_export.flow.proof.classes import CODES, SUMS, Classes
from hw_export.flow.proof.logic import FALSE, TRUE, Word, constant
from hw_export.flow.proof.trees import Sum, Trees, as_word, gather, totals
from hw_export.ports.keys import KeyCode, Total


class Sums:
    def __init__(self, classes: Classes, codes: Sequence[KeyCode], keys: Sequence[Word], words: Sequence[Word]) -> None:
        self.classes, self.logic = classes, classes.logic
        classes.offer(r"(floors|rescale_\d+|code_\d+)", CODES)
        self.codes = [code_word(classes, code, keys[code.source.position]) for code in codes]
        trees = Trees(classes, "adder", CODES)
        self.built = [(word, trees.weights(word)) for word in words]

    def weights(self, own: Total) -> tuple[Sum, range]:
        weights = gather(
            (literal, int(term.weight) << position)
            for term in own.terms
            for position, literal in enumerate(self.codes[term.code][term.shift :])
        )
        return weights, totals(weights)

    def at_least(self, own: Total, thresholds: np.ndarray) -> Word:
        """Return whether the sum meets each threshold."""
        weights, values = self.weights(own)
        word, factor, first = next(self.fits(weights, values))
        for literal in word:
            self.classes.mark(literal, SUMS)
        literals = []
        for threshold in thresholds.clip(values.start, values.stop).tolist():
            steps = -((values.start - threshold) // abs(factor))
            if not values.start < threshold < values.stop:
                literals.append(TRUE if threshold == values.start else FALSE)
            elif factor > 0:
                literals.append(self.logic.at_least(word, constant(first + steps, len(word))))
            else:
                literals.append(self.logic.at_least(constant(first - steps, len(word)), word))
        return literals

    def fits(self, weights: Sum, values: range) -> Iterator[tuple[Word, int, int]]:
        """Yield words, each with how much the sum grows with each of its steps, and its value at the sum's lowest.

        The design's that are proved to fit come first. It needs none for a sum that is dead or has one term.
        """
        own = {node: weight for node, weight in weights.items() if node and weight}
        divisor = math.gcd(*own.values())
        for word, built in self.built if own else ():
            modulus = 1 << len(word)
            # The design may not have seen that a bit is constant, and then keeps a part of the common factor.
            for size in (
                size for size in {divisor, *(divisor >> n for n in range(24))} if size and divisor % size == 0
            ):
                for factor in (size, -size):
                    if any(
                        (built.get(node, 0) - own.get(node, 0) // factor) % modulus for node in {*own, *built} - {0}
                    ):
                        continue
                    first = (built[0] + (values.start - weights[0]) // factor) % modulus
                    if 0 <= first + (len(values) - 1) // factor < modulus:
                        yield word, factor, first
        yield as_word(self.logic, own | {0: weights[0] - values.start}, (len(values) - 1).bit_length()), 1, 0


def code_word(classes: Classes, code: KeyCode, key: Word) -> Word:
    @cache
    def decide(bits: int, value: int, changes: tuple[int, ...]) -> int:
        """A function of the key's low bits, from its value at 0 and the keys at which it changes."""
        if not changes:
            return value
        half = 1 << (bits - 1)
        upper = tuple(change - half for change in changes if change > half)
        above = decide(bits - 1, value ^ (len(changes) - len(upper)) & 1, upper)
        below = decide(bits - 1, value, tuple(change for change in changes if change < half))
        return classes.logic.choose(key[bits - 1], above, below)

    stairs = code.stairs
    limits, rises = np.unique(stairs.limits, return_counts=True)
    values = stairs.lowest + np.cumsum([0, *rises])
    flips = values[1:] ^ values[:-1]
    bits = (
        decide(len(key), stairs.lowest >> i & 1, tuple(limits[flips >> i & 1 == 1].tolist())) for i in range(code.bits)
    )
    return [classes.find(bit, CODES) for bit in bits]
