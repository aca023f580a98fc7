"""What each part of a circuit takes in LUTs once exported, without running the exporter or a synthesis tool.

The exporter writes its Verilog LUT by LUT, by the rules of ``hw_export/verilog/lean.py`` and ``narrow.py``, so the
prices count by those rules. They hold for the default export of a circuit whose thresholds are all on sums, whose
codes have at most 12 bits on a binary grid, and whose tables never turn back. docs/synthesis.md has the check.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise, product

Terms = Iterable[tuple[int, int]]  # the bits after the shift, and the weight: plus or minus a power of two
Heap = tuple[int, ...]  # how many bits there are to add of each weight, from 1 upwards

FAMILIES = ("7-series", "ECP5", "iCE40")
ACTION_BITS = 12


class Prices:
    """Upper bounds for one FPGA family. A circuit takes their total, ``fixed``, and one for each LUT of its layers."""

    def __init__(self, family: str) -> None:
        if family not in FAMILIES:
            raise ValueError(f"LUTs cannot be counted for the family {family!r}. Choose one of {', '.join(FAMILIES)}.")
        self.family = family
        self.lut_inputs = 6 if family == "7-series" else 4
        # The exporter's passes may drop a threshold that served others as an anchor.
        self.fixed = 1 if self.lut_inputs == 6 else 2

    def adders(self, terms: Terms) -> int:
        return _sum(tuple(sorted(terms)), self.family)[0]

    def comparators(self, terms: Terms, thresholds: Iterable[float]) -> int:
        """:param thresholds: Whole numbers, as the Circuit has them."""
        _, width, factor, offset = _sum(tuple(sorted(terms)), self.family)
        steps = [(threshold - offset) / factor for threshold in thresholds]
        limits = {math.ceil(step) if factor > 0 else math.floor(step) + 1 for step in steps}
        inside = sorted(limit for limit in limits if 0 < limit < 1 << width)
        zeros = min((limit & -limit).bit_length() - 1 for limit in [*inside, 1 << width])
        return _comparisons(tuple(limit >> zeros for limit in inside), width - zeros, self.lut_inputs)

    def popcount(self, weights: int | Sequence[int]) -> int:
        """:param weights: That of each counted LUT, or how many LUTs there are of weight 1."""
        counts = {1: weights} if isinstance(weights, int) else Counter(map(int, weights))
        width = sum(weight * count for weight, count in counts.items()).bit_length()
        heap = tuple(sum(count for weight, count in counts.items() if weight >> i & 1) for i in range(width))
        if self.lut_inputs == 6:
            return _counters(heap, (0,) * width)
        return _rows(heap, self.family)[0] + (sum(heap) > 2)  # with a LUT merged or dropped, the rows may pair up worse

    def table(self, total_weight: int, bits: int = ACTION_BITS) -> int:
        """:param bits: How many of the action word's bits vary. The rest are its lowest, and 0 in every entry."""
        if self.lut_inputs == 6 and 80 <= total_weight < 128:
            return 2 * bits + 3  # here synthesis chooses, and now and then takes a third LUT for a bit
        return self._lookup(total_weight, bits)

    def argmax(self, total_weights: Sequence[int]) -> int:
        if len(total_weights) == 2:
            first, second = map(int, total_weights)
            if not (first and second):
                width = (first + second).bit_length()
                worst = max(
                    (_comparisons((n,), width, self.lut_inputs) for n in range(1, first + second + 1)), default=0
                )
                return worst + (first > 0)
            bits = (second + 1).bit_length()
            return self._lookup(first, bits) + self._chain(bits)
        bits = max(sum(total_weights) + len(total_weights) - 1, 0).bit_length()
        luts, field, depth = sum(self._lookup(total, bits) for total in total_weights), len(total_weights), 0
        while field > 1:
            luts += field // 2 * (self._chain(bits) + depth + bits * (field > 2))
            field, depth = -(-field // 2), depth + 1
        return luts

    def _lookup(self, highest: int, bits: int) -> int:
        """A LUT for each block of entries in which a bit changes, and multiplexers of up to four blocks."""
        blocks = left = -(-(highest + 1) >> self.lut_inputs) if highest else 0
        if blocks == 2 and highest < 5 << self.lut_inputs - 2:
            return 2 * bits
        multiplexers = 0
        while left > 1:
            fours, rest = divmod(left, 4)
            multiplexers += fours + (rest > 1) if self.lut_inputs == 6 else 2 * fours + max(rest - 1, 0)
            left = fours + bool(rest)
        return sum(min(blocks, (2 << place) - 1) + multiplexers for place in range(bits))

    def _chain(self, bits: int) -> int:
        """The LUTs that compare two words."""
        return 1 + max(0, math.ceil((bits - self.lut_inputs // 2) / (self.lut_inputs // 2 - 1)))


@lru_cache(maxsize=1 << 16)
def _sum(terms: tuple[tuple[int, int], ...], family: str) -> tuple[int, int, int, int]:
    """Return the LUTs of a sum, the bits of its word, and the factor and offset that lead from that word to the sum."""
    divisor, ways = math.gcd(*(int(weight) for _, weight in terms)) or 1, []
    for factor in (divisor, -divisor):
        bits = [int(weight) // factor << i for count, weight in terms for i in range(count)]
        plus, minus = [bit for bit in bits if bit > 0], [-bit for bit in bits if bit < 0]
        excess, width = sum(minus), sum(plus + minus).bit_length()
        if family == "7-series":
            luts = _counters(_heap(plus + minus, width), _heap(minus, width))
            ways.append(((luts, len(minus)), (luts, width, factor, -factor * excess)))
            continue
        luts, rank = 0, (excess, 0)
        if minus:  # each sign is added apart, and the negative total takes an inverter a bit
            sides = [_rows(_heap(side, sum(side).bit_length()), family) for side in (plus, minus)]
            most, (plus, minus) = sum(plus), ([1 << i for i, n in enumerate(word) if n] for _, word in sides)
            luts, excess = sides[0][0] + sides[1][0] + len(minus), sum(minus)
            width = (most + excess).bit_length()
        ways.append((rank, (luts + _rows(_heap(plus + minus, width), family)[0], width, factor, -factor * excess)))
    return min(ways, key=lambda way: way[0])[1]


def _heap(weights: list[int], width: int) -> Heap:
    return tuple(sum(weight >> column & 1 for weight in weights) for column in range(width))


@lru_cache(maxsize=1 << 18)
def _counters(heap: Heap, inverted: Heap) -> int:
    """The cheapest counters on the carry chain, which take five bits for three LUTs, three for two, or one for one."""
    if not heap:
        return 0
    (height, second, third, fourth), (minus, minus_2, minus_3) = (*heap, 0, 0, 0)[:4], (*inverted, 0, 0)[:3]
    (pairs, half), room = divmod(max(height - 1, 0), 2), len(heap) - 1
    folded = max(0, -(-(height - 9 - 6 * min(second, third)) // 12)) if room > 1 else 0
    prices = []
    for mixed, three, full in product(*(map(range, (3, 2, 3)) if room > 1 else ([0], {0, pairs // 2 * room}, [0]))):
        rest = pairs - 3 * folded - 2 * (mixed + three) - full
        five, full = (rest // 3, full) if room > 1 else (0, rest)
        up, over, long = second + folded + full + half, third + folded + three, five + mixed > 0
        if rest < 0 or (room > 1 and rest % 3) or up < 2 * mixed + (long or three > 0) or over < long:
            continue
        turn_2, turn_3 = (long or three > 0) and up == minus_2, long and over == minus_3
        inverters = max(0, minus - 5 * (folded + five) - 3 * (mixed + three) - full) + turn_2 + turn_3
        higher = (up - 2 * mixed, over, fourth + five + mixed, *heap[4:])[:room]
        negative = (max(0, minus_2 - turn_2 - 2 * mixed), minus_3 - turn_3, *inverted[3:])[:room]
        prices.append(3 * (folded + five + mixed) + 2 * three + full + inverters + _counters(higher, negative))
    return min(prices)


@lru_cache(maxsize=1 << 16)
def _rows(heap: Heap, family: str) -> tuple[int, Heap]:
    """Return the LUTs of a tree of two-row adders, and the columns of its total."""
    if max(heap, default=0) <= 1:
        return 0, heap
    left, width, luts = list(heap), len(heap), 0
    start, made = next(column for column in range(width) if heap[column] > 1), [0] * (width + 1)
    last = heap[start] <= 3 and max(heap[start + 1 :], default=0) <= 2
    for column in [start] if last else range(width):
        while left[column] > 2 - last:
            end = next((c for c in range(column + 1, width) if left[c] < 2 - last), width)
            outputs = min(end + 1, width) - column
            if outputs < (5 if family == "ECP5" else 3):  # a full adder
                end, luts = column + 1, luts + min(outputs, 2)
            else:  # the ECP5's carry cells come in pairs, and one of them brings out the last carry
                luts += outputs + outputs % 2 if family == "ECP5" else end - column
            for c in range(column, end):
                left[c] -= min(left[c], 2 + (c == column))
                made[c] += 1
            made[end] += 1
    more, total = _rows(tuple(map(int.__add__, left, made)), family)
    return luts + more, total


@lru_cache(maxsize=1 << 16)
def _comparisons(limits: tuple[int, ...], width: int, pins: int) -> int:
    """A LUT for each limit, and those that the anchors among them share: for the low bits, and for a long prefix."""
    own, unit = sum(2 * limit != 1 << width for limit in limits), 1 << max(width - pins, 0)
    few, start = [], 0
    for limit, following in pairwise([*limits, 1 << width]):
        if limit % unit == 0 or following - start > 1 << (pins - 2):
            few.append(start := limit)
    prices = []
    for hard in {tuple(limit for limit in anchors if limit % unit) for anchors in (limits, few)}:
        if not hard:
            return own
        for low in range(2, pins + 1):
            crowds = Counter(end >> low for end in {limit % (1 << pins) for limit in hard} if end % (1 << (low - 1)))
            prices.append(max(crowds.values(), default=0))
            if width - low >= pins:
                shift = low + pins - 3
                prefixes = {(limit >> shift) + up for limit in hard for up in (0, 1)} - {0, 1 << (width - shift)}
                prices[-1] += _comparisons(tuple(sorted(prefixes)), width - shift, pins)
    return own + min(prices)
