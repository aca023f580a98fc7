"""A table of words that rises or falls almost evenly, as a line that adders can make and the little that it misses."""

from typing import NamedTuple

import numpy as np

_FINEST = 26  # bits under a word's lowest, so that every product fits an int64
_TABLE_BITS = 5  # a table takes about one LUT for this many address bits, where no entry is 0


class Ramp(NamedTuple):
    """Entry i is ``((gain * i + constant) >> shift) + extra[i]``. No extra is negative, and most often all are 0."""

    gain: int
    constant: int
    shift: int
    extra: np.ndarray


def fit_ramp(words: np.ndarray) -> Ramp:
    """Return the ramp of these entries that should take the least logic."""
    places = np.arange(len(words))
    inner = slice(1, -1) if len(words) > 8 else slice(None)  # an end may be where the words saturate
    slope = np.polyfit(places[inner], words[inner] - words[0], 1)[0] if len(words) > 1 else 0.0
    ramps = []
    for shift in range(_FINEST):
        for gain in {int(np.floor(slope * 2**shift)), int(np.ceil(slope * 2**shift))}:
            if gain % 2 or not shift:
                # Entry i is right from this constant on, for 2**shift constants.
                least = (words << shift) - gain * places
                most = int(least.min()) + (1 << shift) - 1
                first = int(least[least <= most].max())
                constant = next(own for zeros in range(64, -1, -1) if (own := most >> zeros << zeros) >= first)
                ramps.append(Ramp(gain, constant, shift, words - ((gain * places + constant) >> shift)))
    return min(ramps, key=_cost)


def _cost(ramp: Ramp) -> float:
    """A guess at the LUTs: a row of adders for each further digit of the gain, and a table for each bit of extra."""
    size, gain = len(ramp.extra), abs(ramp.gain)
    luts = ((gain ^ 3 * gain).bit_count() - 1 + bool(ramp.extra.any())) * size.bit_length()
    for bit in range(int(ramp.extra.max()).bit_length()):
        column = ramp.extra >> bit & 1
        repeats = ramp.shift <= _TABLE_BITS and np.array_equal(column[2 << ramp.shift :], column[: -(2 << ramp.shift)])
        luts += 1 if repeats else min(3 * int(np.count_nonzero(np.diff(column))), 1 + (size >> _TABLE_BITS))
    return luts + ramp.shift / _FINEST
