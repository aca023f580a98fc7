"""Plans a popcount as a compressor tree of counters on the carry chain.

The bits still to be added form a heap, with a column per weight. Each cell of a carry chain adds two bits for one LUT,
but only one of the two has to be a plain signal: the other may be a digit of a small count, which the same LUT works
out. An atom is one such count with its cells. Atoms laid end to end make a generalised parallel counter (Kumm and
Zipf 2014; Preußer 2017), and a beam search chooses the atoms of each level.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

Heap = tuple[int, ...]  # how many bits each column holds, lowest weight first

SPARE_LEVELS = 1  # beyond the fewest possible; a further one saves almost nothing
BEAM_SIZES, BEAM_WIDTH = 14, 12  # how many heap sizes the search keeps, and how many plans of each
SEARCHED_HEIGHT = 48  # a column is cut down to this greedily


class Atom(NamedTuple):
    """``counted`` bits of each column go into a count, whose digits feed ``cells`` cells of the chain."""

    counted: Heap
    cells: int

    @property
    def highest_count(self) -> int:
        return sum(height << column for column, height in enumerate(self.counted))

    @property
    def folded(self) -> bool:
        """Whether the count has a digit more than cells. The last cell then adds both, and takes no plain bit."""
        return self.highest_count >= 1 << self.cells


FIVE, FIVE_FOLDED, MIXED, THREE, FULL = Atom((5,), 3), Atom((5,), 2), Atom((3, 2), 3), Atom((3,), 2), Atom((1,), 1)
ATOMS = (FIVE, FIVE_FOLDED, MIXED, THREE, FULL, Atom((4,), 3), Atom((4,), 2))


class Placed(NamedTuple):
    """An atom at a column of the heap.

    :param plain: For each cell, how many plain bits it adds: 0 or 1.
    :param chained: It continues the chain of an earlier atom that ends at this column.
    :param carry_in: It starts a chain, with one more bit of the heap as the carry.
    :param outputs: Its cells' sums, and the carry out if there can be one.
    """

    atom: Atom
    column: int
    plain: Heap
    chained: bool
    carry_in: bool
    outputs: int


Plan = tuple[tuple[Placed, ...], ...]  # the atoms of each level


class _State(NamedTuple):
    waiting: Heap  # bits that no atom of this level has taken
    made: Heap  # this level's outputs
    carries: Heap  # those of them that are the open end of a chain


class _Plan(NamedTuple):
    luts: int
    levels: Plan


@lru_cache(maxsize=256)
def plan_tree(heap: Heap, dual_output_luts: bool) -> Plan:
    """Return the atoms of each level, after which each column holds at most one bit.

    The sum must fit the heap's columns: carries out of the last are dropped.
    """
    frontier, finished = {heap: _Plan(0, ())}, []
    spare = SPARE_LEVELS + 1
    while spare and frontier:
        finished += [plan for heights, plan in frontier.items() if max(heights, default=0) <= 1]
        spare -= bool(finished)
        if spare:
            frontier = _level({h: plan for h, plan in frontier.items() if max(h, default=0) > 1}, dual_output_luts)
    return tuple(level for level in min(finished, key=lambda plan: plan.luts).levels if level)


def _level(frontier: dict[Heap, _Plan], dual: bool) -> dict[Heap, _Plan]:
    states = {
        _State(heap, (0,) * len(heap), (0,) * len(heap)): _Plan(plan.luts, (*plan.levels, ()))
        for heap, plan in frontier.items()
    }
    for column in range(len(next(iter(frontier), ()))):
        growing = dict(_cut_down(state, plan, column, dual) for state, plan in states.items())
        states = dict(growing)
        while growing:
            moves = (move for state, plan in growing.items() for move in _moves(state, plan, column, dual))
            growing = _prune(moves)
            states = _prune(iter([*states.items(), *growing.items()]))
    result: dict[Heap, _Plan] = {}
    for state, plan in states.items():
        result.setdefault(_heap(state), plan)
    return result


def _cut_down(state: _State, plan: _Plan, column: int, dual: bool) -> tuple[_State, _Plan]:
    while state.waiting[column] > SEARCHED_HEIGHT:
        size = sum(_heap(state))
        state, plan = max(
            _moves(state, plan, column, dual),
            key=lambda move: (size - sum(_heap(move[0]))) / (move[1].luts - plan.luts),
        )
    return state, plan


def _moves(state: _State, plan: _Plan, column: int, dual: bool) -> Iterator[tuple[_State, _Plan]]:
    """Yield the result of placing each atom that fits at this column, with every input it can take."""
    room = len(state.waiting) - column
    for atom in ATOMS:
        if state.waiting[column] < atom.counted[0] or atom.cells > room:
            continue
        waiting, made, carries = list(state.waiting), list(state.made), list(state.carries)
        for offset, height in enumerate(atom.counted):
            waiting[column + offset] -= height
        if min(waiting) < 0:
            continue
        plain = [min(1, height) for height in waiting[column : column + atom.cells]]
        if atom.folded:
            plain[-1] = 0
        highest = atom.highest_count
        for offset, taken in enumerate(plain):
            waiting[column + offset] -= taken
            highest += taken << offset
        carry_in = waiting[column] > 0
        chained = not carry_in and carries[column] > 0
        waiting[column] -= carry_in
        made[column] -= chained
        carries[column] -= chained
        highest += carry_in or chained
        if highest == 1:
            continue
        outputs = min(highest.bit_length(), room)
        for offset in range(outputs):
            made[column + offset] += 1
        if outputs > atom.cells:
            carries[column + atom.cells] += 1
        placed = Placed(atom, column, tuple(plain), chained, carry_in, outputs)
        luts = plan.luts + atom.cells + (atom.folded and not dual)
        yield (
            _State(tuple(waiting), tuple(made), tuple(carries)),
            _Plan(luts, (*plan.levels[:-1], (*plan.levels[-1], placed))),
        )


def _prune(candidates: Iterator[tuple[_State, _Plan]]) -> dict[_State, _Plan]:
    """Keep the cheapest and flattest plans of each of the smallest heap sizes, cheapest first."""
    by_size: dict[int, list[tuple[int, int, _State, _Plan]]] = {}
    for state, plan in candidates:
        heap = _heap(state)
        # A low column with one bit is done with. Counting that as progress is what makes the search end.
        done = next((column for column, height in enumerate(heap) if height > 1), len(heap))
        size = sum(heap[done:])
        by_size.setdefault(size, []).append((plan.luts, sum(height * height for height in heap), state, plan))
    kept: dict[_State, _Plan] = {}
    for size in sorted(by_size)[:BEAM_SIZES]:
        full = len(kept) + BEAM_WIDTH
        for _, _, state, plan in sorted(by_size[size], key=lambda entry: entry[:2]):
            if len(kept) < full:
                kept.setdefault(state, plan)
    return kept


def _heap(state: _State) -> Heap:
    return tuple(map(int.__add__, state.waiting, state.made))
