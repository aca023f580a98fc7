"""The outputs of a lowered circuit: from popcounts to words, and what the guards allow of those.

A count leaves out its group's offset. A guard is named by its position in the lowered circuit's regions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Action, Circuit, Direct, Limit, Rate
from hw_export.circuit.grid import Grid
from hw_export.ports.interface import Port
from hw_export.ports.keys import Total
from hw_export.ports.ramp import Ramp, fit_ramp


class Stop(NamedTuple):
    """Where any of ``guards`` holds, an action's word that is ``less`` than ``word``, or else greater, becomes it."""

    guards: list[int]
    word: int
    less: bool


class Pace(NamedTuple):
    """How far an output's word may lie from the last one, which is the core's input at the position ``last``.

    :param change: Holds the word less the last one.
    :param limits: For each guard on it, the least and the greatest such change.
    """

    last: int
    change: Port
    limits: list[tuple[int, list[int]]]

    @classmethod
    def of(cls, port: Port, rates: Sequence[tuple[int, Rate]]) -> "Pace":
        change, sign = Port(port.name, 0, port.bits + 1, True), 1 if port.scale > 0 else -1
        limits = [(guard, sorted(min(sign * end, change.highest) for end in own.steps)) for guard, own in rates]
        return cls(rates[0][1].source, change, limits)

    def leaps(self) -> list[Stop]:
        """Return the stops on the change. They act before those on the word."""
        return _stops(self.change, self.limits)


class Table(NamedTuple):
    """The entry of ``words`` at a group's count.

    :param clamps: For each guard on it, the words of the lowest and of the highest value that it allows.
    """

    port: Port
    group: int
    words: np.ndarray
    clamps: Sequence[tuple[int, Sequence[int]]] = ()
    pace: Pace | None = None

    @property
    def groups(self) -> tuple[int, ...]:
        return (self.group,)

    def stops(self) -> list[Stop]:
        return _stops(self.port, self.clamps)


class Path(NamedTuple):
    """A direct path: ``words[level - low]``, where ``level = clip((total + corrections[count]) >> shift, low, high)``.

    :param grid: The level is one of its words.
    :param words: They never turn back. Where the port is the grid, each is its level.
    :param clamps: As a ``Table`` has them.
    """

    port: Port
    group: int
    total: Total
    corrections: np.ndarray
    shift: int
    low: int
    high: int
    grid: Grid
    words: np.ndarray
    clamps: Sequence[tuple[int, Sequence[int]]] = ()
    pace: Pace | None = None

    @classmethod
    def of(cls, direct: Direct, port: Port, group: int, total: Total, corrections: np.ndarray) -> "Path":
        words = port.quantize(direct.grid.value(np.arange(direct.low, direct.high + 1)))
        # Levels that give the same word as their neighbour at an end need no telling apart.
        changes = np.flatnonzero(np.diff(words))
        first, last = (int(changes[0]), int(changes[-1]) + 1) if len(changes) else (0, 0)
        level = direct.shift, direct.low + first, direct.low + last, direct.grid
        return cls(port, group, total, corrections.astype(np.int64), *level, words[first : last + 1])

    @property
    def groups(self) -> tuple[int, ...]:
        return (self.group,)

    def stops(self) -> list[Stop]:
        return _stops(self.port, self.clamps)

    def ramp(self) -> Ramp:
        """Return ``words`` in a form that seldom needs a table."""
        return fit_ramp(self.words)


def _stops(port: Port, clamps: Sequence[tuple[int, Sequence[int]]]) -> list[Stop]:
    """Return the ends of the clamps, tightest first, so that the first to apply decides."""
    found = []
    for side, less in enumerate((port.scale > 0, port.scale < 0)):
        guards: dict[int, list[int]] = {}
        for guard, ends in clamps:
            guards.setdefault(ends[side], []).append(guard)
        guards.pop(port.lowest if less else port.highest, None)  # no word lies beyond that
        found += [Stop(guards[word], word, less) for word in sorted(guards, reverse=less)]
    return found


class Choice(NamedTuple):
    """The entry of ``words`` for the first of ``groups`` whose rank is highest.

    :param ranks: For each group, by its count: the place of its score among all of this action's.
    :param clamps: For each guard on it, the choices that it allows.
    """

    port: Port
    groups: tuple[int, ...]
    ranks: list[np.ndarray]
    words: np.ndarray
    clamps: Sequence[tuple[int, Sequence[int]]] = ()
    pace: None = None

    def bans(self) -> list[list[int]]:
        """Return the guards that forbid each choice."""
        allowed = [(guard, set(choices)) for guard, choices in self.clamps]
        return [[guard for guard, own in allowed if choice not in own] for choice in range(len(self.words))]


Output = Table | Path | Choice


def lower_action(
    circuit: Circuit, action: Action, port: Port, limits: Sequence[tuple[int, Limit]], rates: Sequence[tuple[int, Rate]]
) -> Output:
    tables = [circuit.groups[group].reachable for group in action.groups]
    if not action.discrete:
        ends = [(guard, port.quantize(np.array([limit.low, limit.high])).tolist()) for guard, limit in limits]
        pace = Pace.of(port, rates) if rates else None
        if (path := action.direct) is None:
            return Table(port, action.groups[0], port.quantize(tables[0]), ends, pace)
        total = Total(path.sum, circuit.sums[path.sum].terms, *circuit.sums[path.sum].bounds(circuit.codes))
        return Path.of(path, port, action.groups[0], total, tables[0])._replace(clamps=ends, pace=pace)
    scores, choices = np.unique(np.concatenate(tables)), [(guard, limit.choices) for guard, limit in limits]
    ranks = [scores.searchsorted(table) for table in tables]
    return Choice(port, action.groups, ranks, port.quantize(np.arange(len(tables))), choices)
