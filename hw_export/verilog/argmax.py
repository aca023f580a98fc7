"""A discrete action: the first choice with the highest score, from the popcounts and in single LUTs."""

from collections.abc import Sequence

import numpy as np

from hw_export.verilog.encoder import integer_thresholds
from hw_export.verilog.levels import SELECT, Levels, Number, truth_table
from hw_export.verilog.step import ONE, ZERO, Bit, Word


def argmax(levels: Levels, counts: Sequence[Word], tables: Sequence[np.ndarray], words: list[Word], title: str) -> Word:
    """Return the one of ``words`` whose table of ranks is highest at its count."""

    def select(later: Bit, first: Word, second: Word) -> Word:
        return [levels.lut([*pair, later], SELECT, f"{title}: the winner") for pair in zip(first, second, strict=True)]

    if len(counts) == 2:
        return select(_later_wins(levels, counts, tables, title), *words)
    bits, rank_bits = len(words[0]), max(int(table.max()) for table in tables).bit_length()
    field = [
        word + levels.lookup(count, table, rank_bits, f"{title}: a rank")
        for word, count, table in zip(words, counts, tables, strict=True)
    ]
    while len(field) > 1:
        kept = bits if len(field) == 2 else None  # no one needs the rank of the final's winner
        field = [
            select(_exceeds(levels, second[bits:], first[bits:], ZERO, title), first[:kept], second[:kept])
            for first, second in zip(field[::2], field[1::2], strict=False)
        ] + field[len(field) // 2 * 2 :]
    return field[0][:bits]


def _later_wins(levels: Levels, counts: Sequence[Word], tables: Sequence[np.ndarray], title: str) -> Bit:
    if min(map(len, tables)) == 1:  # one score is fixed, so the other count decides, mostly by one comparison
        wins, count = tables[1] > tables[0], counts[len(tables[1]) > 1]
        changes = (np.flatnonzero(np.diff(wins)) + 1).tolist()
        if len(changes) != 1 or ZERO in count or ONE in count:
            return levels.lookup(count, wins, 1, title)[0]
        return levels.lut(integer_thresholds(levels, Number(count), changes), 0b01 if wins[0] else 0b10, title)
    # Where the later table rises, its rank is its count and takes no LUT.
    scores = np.unique(tables[1])
    bits = len(scores).bit_length()
    least = levels.lookup(counts[0], np.searchsorted(scores, tables[0], "right"), bits, f"{title}: the rank that wins")
    rank = levels.lookup(counts[1], np.searchsorted(scores, tables[1]), bits, f"{title}: a rank")
    return _exceeds(levels, rank, least, ONE, title)


def _exceeds(levels: Levels, a: Word, b: Word, tie: Bit, title: str) -> Bit:
    """Compare from the lowest bits up, as many to a LUT as fit beside the result so far."""
    while a:
        size = min(len(a), (levels.lut_inputs - bool(tie.bus)) // 2)
        table = truth_table(2 * size + 1, lambda address: address % (2 << size) > 2 * (address >> size + 1))  # noqa: B023
        tie, a, b = levels.lut([tie, *a[:size], *b[:size]], table, f"{title}: a comparison"), a[size:], b[size:]
    return tie
