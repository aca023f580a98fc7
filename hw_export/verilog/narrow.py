"""Comparisons of a short word with constants, for LUTs of any size: one LUT each, and a few that they share.

A limit that ends in enough zeros reads the top bits alone. One that lies close between two others reads those two, and
the low bits that place the word between them. The rest are anchors. An anchor reads a shared comparator of the low
bits, in which the next bits select the constant, and either all higher bits or two comparisons of a prefix.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

from hw_export.verilog.levels import Levels, Number, truth_table
from hw_export.verilog.step import ONE, ZERO, Bit


class _Plan(NamedTuple):
    luts: int
    anchors: tuple[int, ...]
    low_bits: int
    shared: list[dict[int, int]]  # for each comparator of the low bits, its constant by the value of the selects
    prefixes: tuple[int, ...]


def compare_narrow(levels: Levels, number: Number, limits: Iterable[int]) -> dict[int, Bit]:
    """Return ``number >= limit`` for each limit."""
    width, pins = len(number.bits), levels.lut_inputs
    result = {0: ONE, 1 << width: ZERO}
    inside = tuple(sorted(set(limits) - result.keys()))
    plan = _plan(inside, width, pins)
    low, shift = plan.low_bits, plan.low_bits + pins - 3

    def threshold(
        limit: int, first: int, start: int, end: int, below: Bit, sides: tuple[Bit, Bit] = (ONE, ZERO)
    ) -> Bit:
        """Compare a field, which counts from ``first`` and wraps round, with its part of the limit."""
        field = number.field(start, end)
        size = 1 << len(field.bits)
        least = 2 * (((limit >> start) - first) % size) + 1
        table = truth_table(
            len(field.bits) + 1, lambda a: 2 * ((field.pattern(a >> 1) - first) % size) + a % 2 >= least
        )
        table = table << 2 * size | ((1 << 4 * size) - 1) << 4 * size  # between the sides, or above both
        comment = f"{number.label} >= {number.value(limit)}"
        return levels.lut([below, *field.bits, *sides], table, comment, "at_least")

    shared = []
    for constants in plan.shared:
        field = number.field(0, pins)
        table = truth_table(pins, lambda a: a % (1 << low) >= constants.get(a >> low, 0))  # noqa: B023
        cases = ", ".join(map(str, sorted(set(constants.values()))))
        shared.append(levels.lut(field.bits, table, f"{number.field(0, low).label} >= {cases}"))
    reached = compare_narrow(levels, number.field(shift, width), plan.prefixes) if plan.prefixes else {}
    for limit in plan.anchors:
        if _is_round(limit, width, pins):
            result[limit] = threshold(limit, 0, max(width - pins, 0), width, ONE)
            continue
        select, constant = divmod(limit % (1 << pins), 1 << low)
        served = (bit for bit, constants in zip(shared, plan.shared, strict=True) if constants.get(select) == constant)
        below = next(served, number.bits[low - 1] if constant else ONE)
        if width - low < pins:
            result[limit] = threshold(limit, 0, low, width, below)
        else:
            sides = reached[limit >> shift], reached[(limit >> shift) + 1]
            result[limit] = threshold(limit, 0, low, shift, below, sides)
    for first, end in pairwise([0, *plan.anchors, 1 << width]):
        for limit in (limit for limit in inside if first < limit < end):
            result[limit] = threshold(limit, first, 0, pins - 2, ONE, (result[first], result[end]))
    return result


def narrow_luts(limits: Iterable[int], width: int, pins: int) -> int:
    return _plan(tuple(sorted(set(limits) - {0, 1 << width})), width, pins).luts


def _is_round(limit: int, width: int, pins: int) -> bool:
    return limit % (1 << max(width - pins, 0)) == 0


@lru_cache(maxsize=1024)
def _plan(limits: tuple[int, ...], width: int, pins: int) -> _Plan:
    own = sum(2 * limit != 1 << width for limit in limits)  # the middle one is the top bit
    if all(_is_round(limit, width, pins) for limit in limits):
        return _Plan(own, limits, 0, [], ())
    few, start = [], 0
    for limit, following in pairwise([*limits, 1 << width]):
        if _is_round(limit, width, pins) or following - start > 1 << (pins - 2):
            few.append(start := limit)
    plans = []
    for anchors, low in product((limits, tuple(few)), range(2, pins + 1)):
        hard = [limit for limit in anchors if not _is_round(limit, width, pins)]
        wanted: dict[int, set[int]] = defaultdict(set)
        for select, constant in (divmod(limit % (1 << pins), 1 << low) for limit in hard):
            if constant % (1 << (low - 1)):
                wanted[select].add(constant)
        shared = [
            {select: sorted(constants)[i] for select, constants in wanted.items() if i < len(constants)}
            for i in range(max(map(len, wanted.values()), default=0))
        ]
        shift = low + pins - 3
        prefixes = {(limit >> shift) + up for limit in hard for up in (0, 1) if width - low >= pins}
        luts = own + len(shared) + (narrow_luts(prefixes, width - shift, pins) if prefixes else 0)
        plans.append(_Plan(luts, anchors, low, shared, tuple(prefixes)))
    return min(plans, key=lambda plan: plan.luts)
