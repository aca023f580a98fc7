"""Plans additions for the fewest LUTs, by rules simple enough to be priced without a search.

``sb3_dwc.distillation.budget.prices`` counts what these plans take, and a test holds the two together.
"""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import product

from hw_export.verilog.compressor import FIVE, FIVE_FOLDED, FULL, MIXED, THREE, Atom, Heap, Placed, Plan

HALF = Atom((0,), 1)  # a plain bit and a carry, which takes no LUT. A column has at most one.
TALL = 12  # how many bits of a column one plain bit in each of the next two can serve, within few levels

_Choice = tuple[int, tuple[tuple[Atom, int, int], ...], Heap]  # LUTs, (atom, column, how many), inverters


def plan_counters(heap: Heap, inverted: Heap) -> tuple[int, Plan]:
    """Return the LUTs and the levels of a tree for six-input LUTs. Carries out of the last column are dropped.

    :param inverted: How many of each column's bits come inverted. A count absorbs that; a plain bit needs a LUT.
    """
    luts, atoms, inverters = _choose(heap, inverted)
    left = Counter({(atom, column): count for atom, column, count in atoms if count})
    negative = [count - turned for count, turned in zip(inverted, inverters, strict=True)]
    positive = [height - count for height, count in zip(heap, negative, strict=True)]
    levels = []
    while left:
        levels.append(tuple(_level(left, positive, negative)))
        left = +left
    return luts, tuple(levels)


@lru_cache(maxsize=1 << 16)
def _choose(heap: Heap, inverted: Heap) -> _Choice:
    """Choose how many atoms of each kind start in the lowest column, and so on upwards. Their order costs nothing."""
    if not heap:
        return 0, (), ()
    height, second, third, fourth = (*heap, 0, 0, 0)[:4]
    negative, negative_second, negative_third = (*inverted, 0, 0)[:3]
    pairs, half = divmod(max(height - 1, 0), 2)  # every atom but HALF leaves the column with whole pairs fewer
    room = len(heap) - 1
    folded = max(0, -(-(height - 9 - TALL * min(second, third)) // (TALL + 6))) if room > 1 else 0
    pairs -= 3 * folded
    choices = []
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
        luts, atoms, inverters = _choose((*above, *heap[4:])[:room], negatives[:room])
        luts += 3 * (folded + five + mixed) + 2 * three + full + own + sum(turned)
        counts = {FIVE_FOLDED: folded, FIVE: five, MIXED: mixed, THREE: three, FULL: full, HALF: half}
        atoms = (*((atom, 0, n) for atom, n in counts.items() if n), *((atom, c + 1, n) for atom, c, n in atoms))
        inverters = (own, *(count + (i < 2 and turned[i]) for i, count in enumerate(inverters)))
        choices.append((luts, atoms, inverters))
    return min(choices, key=lambda choice: (choice[0], sum(count for *_, count in choice[1])))


def _level(left: Counter[tuple[Atom, int]], positive: list[int], negative: list[int]) -> Iterator[Placed]:
    """Place every atom whose inputs are there, and update the counts."""
    made, carries = [0] * (len(positive) + 1), [0] * (len(positive) + 1)
    for atom, column in list(left):
        plain = (1, 0) if atom.folded else (1,) * atom.cells
        needs = list(enumerate(zip(plain, (*atom.counted, 0, 0), strict=False), column))
        while left[atom, column]:
            chained = carries[column] > 0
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
