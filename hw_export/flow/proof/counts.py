"""Words of the design that are proved to stand for a number. What follows from one is proved with the word cut free."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hw_export.flow.proof.arithmetic import within
from hw_export.flow.proof.logic import FALSE, Logic, Word


class Count(NamedTuple):
    """The design's ``word`` plus ``offset`` is the number, which lies in ``values``."""

    word: Word
    offset: int
    values: range


def table(logic: Logic, count: Count, entries: np.ndarray, bits: int) -> Word:
    places = np.clip(np.arange(1 << len(count.word)) + count.offset, 0, len(entries) - 1)
    return [logic.lookup((entries[places] >> bit & 1).tolist(), count.word) for bit in range(bits)]


def never(logic: Logic, wrong: int, counts: Sequence[Count], guarded: bool = False) -> bool:
    for word, offset, values in counts:
        wrong = logic.both(wrong, within(logic, [*word, FALSE], values.start - offset, values.stop - 1 - offset))
    cut = {literal >> 1 for count in counts for literal in count.word}
    # In a tiny circuit a bit of a count can be a guard's comparison too, and cutting there would hide that.
    return logic.impossible(wrong, cut.__contains__) or (guarded and logic.impossible(wrong))
