"""An and-inverter graph, in which the Verilog and the circuit meet, and the SAT solver that compares them.

A literal is twice a node's number, plus one if inverted. Node 0 is false. Equal gates are not merged, so that the two
sides share only what has been proved equal.
"""

import random
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import product

from hw_export.flow.cadical import Cadical, solve

FALSE, TRUE = 0, 1
SAMPLES = 2048
ALL_SAMPLES = (1 << SAMPLES) - 1
_AT_ONCE, _ARITHMETIC_BITS = 16, 24
Word = list[int]  # least significant bit first


class Logic:
    """Every node also carries its value on ``SAMPLES`` inputs, as the bits of an int, to suggest what may be equal."""

    def __init__(self) -> None:
        self.gates: list[tuple[int, int] | None] = [None]
        self.samples = [0]
        self.questions = 0
        self._random = random.Random(0)

    def sampled(self, literal: int) -> int:
        return self.samples[literal >> 1] ^ (ALL_SAMPLES if literal & 1 else 0)

    def sample(self, word: Word) -> int:
        """Return an unsigned word's value on the first sample."""
        return sum((self.sampled(bit) & 1) << position for position, bit in enumerate(word))

    def variable(self, samples: int | None = None) -> int:
        self.gates.append(None)
        self.samples.append(self._random.getrandbits(SAMPLES) if samples is None else samples)
        return 2 * len(self.gates) - 2

    def both(self, a: int, b: int) -> int:
        if FALSE in (a, b) or a == b ^ 1:
            return FALSE
        if a in (TRUE, b) or b == TRUE:
            return max(a, b)
        literal = self.variable(self.sampled(a) & self.sampled(b))
        self.gates[-1] = (a, b)
        return literal

    def either(self, a: int, b: int) -> int:
        return self.both(a ^ 1, b ^ 1) ^ 1

    def any(self, literals: Iterable[int]) -> int:
        return reduce(self.either, literals, FALSE)

    def all(self, literals: Iterable[int]) -> int:
        return reduce(self.both, literals, TRUE)

    def choose(self, select: int, one: int, zero: int) -> int:
        return one if one == zero else self.either(self.both(select, one), self.both(select ^ 1, zero))

    def differ(self, a: int, b: int) -> int:
        return self.choose(a, b ^ 1, b)

    def select(self, select: int, one: Word, zero: Word) -> Word:
        return [self.choose(select, *pair) for pair in zip(one, zero, strict=True)]

    def unequal(self, a: Word, b: Word) -> int:
        return self.any(self.differ(*pair) for pair in zip(a, b, strict=True))

    def lookup(self, entries: Sequence[int], address: Word) -> int:
        row = list(entries)
        for bit in address:
            pairs = list(zip(row[1::2], row[::2], strict=True))
            chosen = {pair: self.choose(bit, *pair) for pair in dict.fromkeys(pairs)}
            row = [chosen[pair] for pair in pairs]
        return row[0]

    def at_least(self, a: Word, b: Word) -> int:
        result, bits = TRUE, max(len(a), len(b))
        for x, y in zip(pad(a, bits), pad(b, bits), strict=True):
            result = self.choose(y, self.both(x, result), self.either(x, result))
        return result

    def cone(self, literals: Iterable[int], is_cut: Callable[[int], bool]) -> dict[int, tuple[int, int]]:
        """Return the gates that these literals depend on, back to the nodes where the graph is cut."""
        gates, waiting = {}, [literal >> 1 for literal in literals]
        while waiting:
            node = waiting.pop()
            if node not in gates and (gate := self.gates[node]) and not is_cut(node):
                gates[node] = gate
                waiting += (gate[0] >> 1, gate[1] >> 1)
        return gates

    def impossible(
        self, literal: int, is_cut: Callable[[int], bool] = lambda node: False, arithmetic: bool = False
    ) -> bool:
        """Prove that the literal is never true, whatever values the cut nodes take."""
        if self.sampled(literal):
            return False
        gates, numbers = self.cone([literal], is_cut), {0: 1}
        self.questions += 1
        free = {source >> 1 for gate in [(literal,), *gates.values()] for source in gate} - gates.keys() - {0}
        # Trying every value is quicker for few inputs, and for arithmetic on a whole word, which defeats the solver.
        if len(free) <= _AT_ONCE or (len(free) <= _ARITHMETIC_BITS and arithmetic):
            return not _ever(literal, sorted(gates.items()), sorted(free))

        def signed(literal: int) -> int:
            number = numbers.setdefault(literal >> 1, len(numbers) + 1)
            return -number if literal & 1 else number

        with Cadical() as solver:
            solver.append_formula([[signed(TRUE)], [signed(literal)]])
            for node, gate in gates.items():
                y, a, b = map(signed, (2 * node, *gate))
                solver.append_formula([[-y, a], [-y, b], [y, -a, -b]])
            return solve(solver) is False


def _ever(literal: int, gates: list[tuple[int, tuple[int, int]]], free: list[int]) -> bool:
    """Evaluate the gates on every value of the free nodes, many at once as the bits of an int."""
    size, values = 1, {0: 0}
    for node in free[:_AT_ONCE]:
        values = {other: value | value << size for other, value in values.items()} | {node: ((1 << size) - 1) << size}
        size *= 2
    ones = (1 << size) - 1

    def value(literal: int) -> int:
        return values[literal >> 1] ^ ones if literal & 1 else values[literal >> 1]

    for rest in product((0, ones), repeat=len(free[_AT_ONCE:])):
        values.update(zip(free[_AT_ONCE:], rest, strict=True))
        for node, (a, b) in gates:
            values[node] = value(a) & value(b)
        if value(literal):
            return True
    return False


def constant(value: int, bits: int) -> Word:
    return [value >> position & 1 for position in range(bits)]


def pad(word: Word, bits: int) -> Word:
    return word + [FALSE] * (bits - len(word))


class NotProvedError(Exception):
    """Names the first claim that does not hold."""
