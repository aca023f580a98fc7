"""The outputs of a lowered circuit: from popcounts to words, and what the guards allow of those.

A count leaves out its group's offset. A guard is named by its position in the lowered circuit's regions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Action, Circuit, Limit
from hw_export.ports.interface import Port


class Stop(NamedTuple):
    """Where any of ``guards`` holds, an action's word that is ``less`` than ``word``, or else greater, becomes it."""

    guards: list[int]
    word: int
    less: bool


class Table(NamedTuple):
    """The entry of ``words`` at a group's count.

    :param clamps: For each guard on it, the words of the lowest and of the highest value that it allows.
    """

    port: Port
    group: int
    words: np.ndarray
    clamps: Sequence[tuple[int, Sequence[int]]] = ()

    @property
    def groups(self) -> tuple[int, ...]:
        return (self.group,)

    def stops(self) -> list[Stop]:
        """Return the ends of the clamps, tightest first, so that the first to apply decides."""
        found = []
        for side, less in enumerate((self.port.scale > 0, self.port.scale < 0)):
            guards: dict[int, list[int]] = {}
            for guard, ends in self.clamps:
                guards.setdefault(ends[side], []).append(guard)
            guards.pop(self.port.lowest if less else self.port.highest, None)  # no word lies beyond that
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

    def bans(self) -> list[list[int]]:
        """Return the guards that forbid each choice."""
        allowed = [(guard, set(choices)) for guard, choices in self.clamps]
        return [[guard for guard, own in allowed if choice not in own] for choice in range(len(self.words))]


Output = Table | Choice


def lower_action(circuit: Circuit, action: Action, port: Port, limits: Sequence[tuple[int, Limit]]) -> Output:
    tables = [circuit.groups[group].reachable for group in action.groups]
    if not action.discrete:
        ends = [(guard, port.quantize(np.array([limit.low, limit.high])).tolist()) for guard, limit in limits]
        return Table(port, action.groups[0], port.quantize(tables[0]), ends)
    scores, choices = np.unique(np.concatenate(tables)), [(guard, limit.choices) for guard, limit in limits]
    ranks = [scores.searchsorted(table) for table in tables]
    return Choice(port, action.groups, ranks, port.quantize(np.arange(len(tables))), choices)
