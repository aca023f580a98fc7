"""Plans additions for the fewest LUTs, by rules simple enough to be priced without a search.

A search for a budget prices its drafts by these plans, so they must stay quick.
"""

import random
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from hw_export.verilog.compressor import FIVE, FIVE_FOLDED, FULL, MIXED, THREE, Atom, Heap, Placed, Plan

HALF = Atom((0,), 1)  # a plain bit and a carry, which takes no LUT. A column has at most one.
TALL = 6  # how many bits of a column one plain bit in each of the next two can serve, within few levels
TRIES, TRIED_BITS = 96, 20_000  # of the plans with the fewest LUTs, this many are drawn to find a shallow one

_Key = tuple[Atom, int]  # an atom and its column


class _Choice(NamedTuple):
    """The atoms that start in the lowest column, the inverters in it and the next two, and the columns left."""

    atoms: dict[Atom, int]
    inverters: tuple[int, int, int]
    rest: tuple[Heap, Heap]


def counter_luts(heap: Heap, inverted: Heap) -> int:
    return _choose(heap, inverted)[0]


@lru_cache(maxsize=1024)
def plan_counters(heap: Heap, inverted: Heap) -> Plan:
    """Return the levels of a tree for six-input LUTs. Carries out of the last column are dropped.

    :param inverted: How many of each column's bits come inverted. A count absorbs that; a plain bit needs a LUT.
    """
    rng, plans = random.Random(0), []
    for attempt in range(min(TRIES, 1 + TRIED_BITS // (sum(heap) + 1))):
        plans.append(_draw(heap, inverted, rng))
        if min(map(len, plans)) <= 3 + (attempt >= TRIES // 8):  # three levels are hard to beat, and soon four will do
            break
    return min(plans, key=len)


def _draw(heap: Heap, inverted: Heap, rng: random.Random) -> Plan:
    left, negative, rest = Counter[_Key](), list(inverted), (heap, inverted)
    for column in range(len(heap)):
        atoms, inverters, rest = rng.choice(_choose(*rest)[1])
        left.update({(atom, column): count for atom, count in atoms.items()})
        negative[column : column + 3] = map(int.__sub__, negative[column : column + 3], inverters)
    positive = [height - count for height, count in zip(heap, negative, strict=True)]
    levels, patience = [], rng.random()
    while left := +left:  # every order of the atoms works
        order = sorted(left, key=lambda key: (key[1], rng.random() * 3 - key[0].highest_count / 2))
        # A small atom may do better to wait for a chain that it can continue.
        waiting = {key for key in order if key[0].cells < 3 and not key[0].folded and rng.random() < patience}
        level = tuple(_level(order, waiting, left, positive, negative))
        levels.append(level or tuple(_level(order, set(), left, positive, negative)))
    return tuple(levels)


@lru_cache(maxsize=1 << 16)
def _choose(heap: Heap, inverted: Heap) -> tuple[int, list[_Choice]]:
    """Return the fewest LUTs for these columns, and each choice for the lowest that leads to so few."""
    if not heap:
        return 0, []
    height, second, third, fourth = (*heap, 0, 0, 0)[:4]
    negative, negative_second, negative_third = (*inverted, 0, 0)[:3]
    pairs, half = divmod(max(height - 1, 0), 2)  # every atom but HALF leaves the column with whole pairs fewer
    room = len(heap) - 1
    folded = max(0, -(-(height - 9 - TALL * min(second, third)) // (TALL + 6))) if room > 1 else 0
    pairs -= 3 * folded
    choices: dict[int, list[_Choice]] = {}
    for mixed, three, full in product(*(map(range, (3, 2, 3)) if room > 1 else ([0], {0, pairs // 2 * room}, [0]))):
        rest = pairs - 2 * mixed - 2 * three - full
        five, full = (rest // 3, full) if room > 1 else (0, rest)
        above = [second + folded + full + half, third + folded + three, fourth + five + mixed]
        spans = [five + mixed + three, five + mixed]
        if rest < 0 or (room > 1 and rest % 3) or above[0] < 2 * mixed + bool(spans[0]) or above[1] < bool(spans[1]):
            continue
        # A chain that passes through a column needs one plain bit there that is not inverted.
        turned = [bool(spans[0]) and above[0] == negative_second, bool(spans[1]) and above[1] == negative_third]
        own = max(0, negative - 5 * (folded + five) - 3 * (mixed + three) - full)
        above[0] -= 2 * mixed
        negatives = (max(0, negative_second - turned[0] - 2 * mixed), negative_third - turned[1], *inverted[3:])
        higher = (*above, *heap[4:])[:room], negatives[:room]
        luts = 3 * (folded + five + mixed) + 2 * three + full + own + sum(turned) + _choose(*higher)[0]
        atoms = {FIVE_FOLDED: folded, FIVE: five, MIXED: mixed, THREE: three, FULL: full, HALF: half}
        choices.setdefault(luts, []).append(_Choice(atoms, (own, turned[0], turned[1]), higher))
    return min(choices), choices[min(choices)]


def _level(
    order: list[_Key], waiting: set[_Key], left: Counter[_Key], positive: list[int], negative: list[int]
) -> Iterator[Placed]:
    """Place every atom whose inputs are there, and update the counts."""
    made, carries = [0] * (len(positive) + 1), [0] * (len(positive) + 1)
    for atom, column in order:
        plain = (1, 0) if atom.folded else (1,) * atom.cells
        needs = list(enumerate(zip(plain, (*atom.counted, 0, 0), strict=False), column))
        while left[atom, column]:
            chained = carries[column] > 0
            if (atom, column) in waiting and not chained and any(n for key, n in left.items() if key[1] < column):
                break
            spare = {c: positive[c] - taken - (c == column and not chained) for c, (taken, _) in needs}
            if any(spare[c] < max(0, counted - negative[c]) for c, (_, counted) in needs):
                break
            for c, (_, counted) in needs:
                positive[c], negative[c] = spare[c] - max(0, counted - negative[c]), max(0, negative[c] - counted)
                made[c] += 1
            carries[column] -= chained
            carries[column + atom.cells] += 1
            left[atom, column] -= 1
            yield Placed(atom, column, plain, chained, not chained, atom.cells + 1)
    for column in range(len(positive)):
        positive[column] += made[column] + carries[column]


def plan_rows(heap: Heap, shortest: int) -> Plan:
    """Return the levels of a tree of two-row adders, for four-input LUTs.

    :param shortest: A chain with fewer outputs than this gives way to a full adder of two LUTs.
    """
    heights, levels = list(heap), []
    while max(heights, default=0) > 1:
        start = next(column for column, height in enumerate(heights) if height > 1)
        last = heights[start] <= 3 and max(heights[start + 1 :], default=0) <= 2
        made, level = [0] * (len(heights) + 1), []
        for column in [start] if last else range(len(heights)):
            while heights[column] > 2 - last:
                end = next((c for c in range(column + 1, len(heights)) if heights[c] < 2 - last), len(heights))
                end = end if min(end + 1, len(heights)) - column >= shortest else column + 1
                for c in range(column, end):
                    carry_in = c == column and heights[c] > 2
                    atom = FULL if heights[c] > 1 else HALF
                    heights[c] -= 1 + atom.counted[0] + carry_in
                    level.append(Placed(atom, c, (1,), c > column, carry_in, 2))
                    made[c] += 1
                made[end] += 1
        heights = [height + new for height, new in zip(heights, made, strict=False)]
        levels.append(tuple(level))
    return tuple(levels)
