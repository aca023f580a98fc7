"""CaDiCaL, with gates that fold constants and a limit on time. A literal is a variable's number, with a sign."""

import time
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from hw_export.flow.cadical import Cadical, solve

TRUE, FALSE = 1, -1
_FEWEST_CONFLICTS, _FIRST_CONFLICTS, _MOST_CONFLICTS = 200, 1_000, 20_000

# Sets of a LUT's 64 addresses, as the bits of a number: those with each pin at 1, and those of each cube. A cube sets
# each pin to 0 or to 1, or leaves it open as 2.
_ALL = (1 << 64) - 1
_ONES = [sum(1 << address for address in range(64) if address >> pin & 1) for pin in range(6)]
_CUBES = np.array(list(product(range(3), repeat=6)))
_COVERED = np.bitwise_and.reduce(
    np.array([[_ALL ^ ones, ones, _ALL] for ones in _ONES], dtype=np.uint64)[np.arange(6), _CUBES], axis=1
)
# The cubes with one more pin open, or else the position past the last.
_WIDER = np.where(_CUBES == 2, len(_CUBES), np.arange(len(_CUBES))[:, None] + (2 - _CUBES) * 3 ** np.arange(5, -1, -1))
_OUTSIDE = [[(pin, 1 - 2 * value) for pin, value in enumerate(cube) if value < 2] for cube in _CUBES.tolist()]


class OutOfTime(Exception):
    pass


class Deadline:
    """Counts processor time, so that a busy machine gives the verdicts of an idle one."""

    def __init__(self, seconds: float) -> None:
        self._end = time.process_time() + seconds

    @property
    def left(self) -> float:
        return self._end - time.process_time()

    def check(self) -> None:
        if self.left <= 0:
            raise OutOfTime


class Solver:
    def __init__(self, deadline: Deadline) -> None:
        self.deadline, self._cadical, self._variables = deadline, Cadical(), TRUE
        self._gates: dict[frozenset[int], int] = {}
        self._conflicts, self._rate = float(_FIRST_CONFLICTS), np.inf
        self.add = self._cadical.add_clause
        self.add([TRUE])

    def variable(self) -> int:
        self._variables += 1
        if not self._variables % 256:
            self.deadline.check()
        return self._variables

    def all_of(self, literals: Iterable[int]) -> int:
        inputs = frozenset(map(int, literals)) - {TRUE}
        if FALSE in inputs or any(-literal in inputs for literal in inputs):
            return FALSE
        if len(inputs) <= 1:
            return next(iter(inputs), TRUE)
        if inputs not in self._gates:
            output = self._gates[inputs] = self.variable()
            self.add([output, *(-literal for literal in inputs)])
            for literal in inputs:
                self.add([-output, literal])
        return self._gates[inputs]

    def any_of(self, literals: Iterable[int]) -> int:
        return -self.all_of(-literal for literal in literals)

    def lookup(self, table: int, pins: Sequence[int], implied: Iterable[tuple[int, int]] = ()) -> int:
        """Return a LUT's output. Its clauses are all its prime implicants, which let no consequence go unnoticed.

        :param implied: Pairs of pins of which the second is known to be 1 whenever the first is.
        """
        pins, possible = [*pins, *[FALSE] * (6 - len(pins))], _ALL
        for pin, literal in enumerate(pins):
            if abs(literal) == TRUE:
                possible &= _ONES[pin] if literal == TRUE else ~_ONES[pin]
        for first, second in implied:
            possible &= ~_ONES[first] | _ONES[second]
        ones, zeros = possible & table, possible & ~table
        if not ones or not zeros:
            return TRUE if ones else FALSE
        for pin, literal in enumerate(pins):
            if possible & _ONES[pin] in (ones, zeros):
                return literal if possible & _ONES[pin] == ones else -literal
        output = self.variable()
        for result, wanted, unwanted in ((output, ones, zeros), (-output, zeros, ones)):
            fits = np.append(_COVERED & np.uint64(unwanted) == 0, False)
            prime = fits[:-1] & ~fits[_WIDER].any(axis=1) & (_COVERED & np.uint64(wanted) != 0)
            for cube in np.flatnonzero(prime).tolist():
                self.add([result, *(sign * pins[pin] for pin, sign in _OUTSIDE[cube])])
        return output

    def solve(self, assumptions: list[int], briefly: bool = False) -> bool | None:
        """Search for a short while. None means that it was too short: what was learnt is kept for the next call."""
        self.deadline.check()
        # CaDiCaL cannot be stopped from outside, so the time that is left becomes a number of conflicts.
        conflicts = max(_FEWEST_CONFLICTS, int(min(self._conflicts, self._rate * self.deadline.left)) * (not briefly))
        start = time.process_time()
        answer = solve(self._cadical, assumptions, conflicts)
        if answer is None and not briefly:
            self._rate = conflicts / max(time.process_time() - start, 1e-3)
            self._conflicts = min(1.3 * self._conflicts, _MOST_CONFLICTS)
        return answer

    def truth(self) -> list[int]:
        """After a yes, return the true literal of each variable, at the variable's number."""
        return [0, *self._cadical.get_model()]
