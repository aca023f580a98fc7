"""Sharing the rest of the budget between the popcount groups."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hw_export.ports.io_file import Channel
from hw_export.ports.layout import DEFAULT_BITS
from sb3_dwc.distillation.budget.prices import Prices

_FALL = 0.35  # a group's loss falls about as its size to this power
_LARGEST = 1023


class Groups:
    """
    :param channels: Of the actions.
    :param choices: Of each discrete action; empty for continuous actions.
    """

    def __init__(self, prices: Prices, channels: Sequence[Channel], choices: list[int]) -> None:
        self._prices, self.choices, count = prices, choices, sum(choices) or len(channels)
        self._bits = [0] * count if choices else [channel.bits or DEFAULT_BITS for channel in channels]
        # An argmax is priced for words that count its choices. Others can differ in every bit, at every match.
        self._spelling = sum(
            (n - 1) * min(channel.bits or DEFAULT_BITS, 2 ** min(n, 6) - 3)
            for channel, n in zip(channels, choices, strict=False)
            if channel.scale is not None and n > 1
        )
        # Of two choices, one needs no LUTs: the other's score says it all.
        self.used = np.concatenate([[n > 2] + [True] * (n - 1) for n in choices]) if choices else np.ones(count, bool)
        self.used[0] |= not self.used.any()
        self._own = cache(self._luts_of)
        self.stops: dict[int, int] = {}  # the guards' limits on some groups, each of which is one more bit to look up

    @property
    def least(self) -> int:
        return self.luts(self.used.astype(np.int64))

    def _luts_of(self, size: int, bits: int) -> int:
        return size + self._prices.popcount(size) + (bits and self._prices.table(size, bits))

    def luts(self, sizes: np.ndarray) -> int:
        """Of the layer, the popcounts and the head."""
        actions = np.split(sizes, np.cumsum(self.choices))[:-1] if self.choices else []
        stops = sum(count * self._prices.table(int(sizes[group]), 1) for group, count in self.stops.items())
        argmaxes = sum(self._prices.argmax(action.tolist()) for action in actions)
        return sum(map(self._own, sizes.tolist(), self._bits)) + argmaxes + self._spelling + stops

    def share(self, limit: float, needs: np.ndarray) -> np.ndarray:
        """Return the sizes within ``limit`` LUTs with the least loss, if group g's is ``needs[g]`` at size 1."""
        sizes = np.arange(1, int(min(limit, _LARGEST)) + 2)
        luts = np.array([[self._own(size, bits) for size in sizes.tolist()] for bits in self._bits])
        losses = np.outer(needs / (needs.max() + 1e-30), sizes**-_FALL)
        low, high, best = 1e-9, 1.0, self.used.astype(np.int64)
        for _ in range(24):  # for the price of a LUT
            price = np.sqrt(low * high)
            chosen = sizes[(losses + price * luts).argmin(axis=1)] * self.used
            low, high, best = (low, price, chosen) if self.luts(chosen) <= limit else (price, high, best)
        while True:  # Prices come in steps, so LUTs are left over.
            for group in np.argsort(-needs * np.maximum(best, 1.0) ** (-1 - _FALL)):
                grown = best + (np.arange(len(best)) == group)
                if self.used[group] and grown[group] <= _LARGEST and self.luts(grown) <= limit:
                    best = grown
                    break
            else:
                return best

    @staticmethod
    def needs(losses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return losses * sizes**_FALL
