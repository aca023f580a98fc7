"""A circuit in the making: sums, thresholds on them, one layer of LUTs and a head."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from sb3_dwc.distillation.budget import kernels
from sb3_dwc.distillation.budget.sums import LEVELS, SPREAD, Sums

_OFFERS = 3  # sums on which a LUT tries every threshold, in each refit


class Batch(NamedTuple):
    """States as ``[feature, sample]``. The loss is ``weights * (tanh(logits) - targets)**2``."""

    codes: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Draft:
    """Bit i is ``sum owners[i] >= cuts[i]``, in rising order. A table entry is a share from 0 to 1 until it hardens.

    A group's logit is ``bias + step * (table entry - 1/2)``, added over its LUTs.

    :param sizes: The LUTs of each group.
    """

    def __init__(self, sums: Sums, thresholds: int, sizes: np.ndarray, pins: int, rng: np.random.Generator) -> None:
        self.sums, self._rng = sums, rng
        ladder = [1.2 * SPREAD * NormalDist().inv_cdf((i + 0.5) / thresholds) for i in range(thresholds)]
        cuts = np.unique(np.round(LEVELS / 2 + np.array(ladder)).astype(np.int64))
        self.owners, self.cuts = np.repeat(np.arange(len(sums)), len(cuts)), np.tile(cuts, len(sums))
        self.pins, self.groups = np.zeros((0, pins), np.int64), np.zeros(0, np.int64)
        self.tables, self.masses = np.zeros((2, 0, 2**pins), np.float32)
        self.log_steps = np.log(6 / np.maximum(sizes, 3)).astype(np.float32)
        self.bias = np.zeros(len(sizes), np.float32)
        self.resize(sizes)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups, minlength=len(self.bias))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """What the kernels take."""
        return self.owners, self.pins, self.tables, self.groups, np.exp(self.log_steps)[self.groups]

    def levels(self, codes: np.ndarray) -> np.ndarray:
        return self.sums.values(codes).astype(np.uint8)

    def addresses(self, levels: np.ndarray) -> np.ndarray:
        return kernels.addresses_of(levels, self.owners, self.cuts, self.pins)

    def logits(self, addresses: np.ndarray) -> np.ndarray:
        return kernels.logits_of(addresses, *self.arrays[2:], self.bias)

    def refit(self, batch: Batch, levels: np.ndarray, hardness: float, prior: float = 10.0) -> np.ndarray:
        """Refit every LUT once, and return each group's loss."""
        first = np.searchsorted(self.owners, np.arange(len(self.sums) + 1))
        ranks = np.empty_like(levels)
        for index in np.unique(self.owners):
            reached = np.searchsorted(self.cuts[first[index] : first[index + 1]], np.arange(LEVELS), side="right")
            reached.astype(np.uint8).take(levels[index], out=ranks[index])
        order, offered = self._rng.permutation(len(self.pins)), self._rng.choice(self.owners, (len(self.pins), _OFFERS))
        logits = self.logits(self.addresses(levels))
        cuts, loss = np.arange(len(self.cuts)) - first[self.owners] + 1, (logits, *batch[1:])
        kernels.refit_luts(
            order, offered, ranks, first, cuts, self.arrays, loss, self.masses, np.float32(hardness), prior
        )
        return (batch.weights * (np.tanh(logits) - batch.targets) ** 2).mean(axis=1)

    def resize(self, sizes: np.ndarray) -> None:
        """Drop the LUTs that say least, or add ones that say nothing yet, until the groups have these sizes."""
        means = (self.masses * self.tables).sum(axis=1) / (self.masses.sum(axis=1) + 1e-30)
        worth = (self.masses * (self.tables - means[:, None]) ** 2).sum(axis=1)
        kept = np.ones(len(self.groups), bool)
        for group, size in enumerate(sizes):
            own = np.flatnonzero(self.groups == group)
            dropped = own[np.argsort(-worth[own])[size:]]
            kept[dropped] = False
            self.bias[group] += np.exp(self.log_steps[group]) * (means[dropped] - 0.5).sum()
        new = np.repeat(np.arange(len(sizes)), np.maximum(sizes - self.sizes, 0))
        blank = np.zeros((len(new), self.tables.shape[1]), np.float32)
        self.pins = np.concatenate([self.pins[kept], self._any_bits((len(new), self.pins.shape[1]))])
        self.tables = np.concatenate([self.tables[kept], blank + np.float32(0.5)])
        self.masses = np.concatenate([self.masses[kept], blank])
        self.groups = np.concatenate([self.groups[kept], new])

    def bands(self) -> np.ndarray:
        """For each threshold, the cuts of its two neighbours on the same sum, or the ends of the levels."""
        same = self.owners[1:] == self.owners[:-1]
        below, above = np.where(same, self.cuts[:-1], 0), np.where(same, self.cuts[1:], LEVELS)
        return np.stack([np.r_[0, below], np.r_[above, LEVELS]], axis=1)

    def shift_costs(self, batch: Batch) -> np.ndarray:
        """``[bit, cut]``: what the loss gains if a threshold moves there, as far as its neighbours."""
        levels, costs = self.levels(batch.codes), np.zeros((len(self.cuts), LEVELS))
        addresses = self.addresses(levels)
        kernels.flip_costs(levels, self.bands(), addresses, self.arrays, (self.logits(addresses), *batch[1:]), costs)
        passed, cuts = np.cumsum(np.pad(costs, ((0, 0), (1, 0))), axis=1), self.cuts[:, None]
        return np.sign(np.arange(LEVELS + 1) - cuts) * (passed - np.take_along_axis(passed, cuts, axis=1))

    def drop_thresholds(self, dropped: dict[int, bool]) -> None:
        """Send each one's readers to the threshold above (True) or below, which must stay, or to a constant."""
        addresses, kept = np.arange(self.tables.shape[1]), np.ones(len(self.cuts), bool)
        for bit, upwards in dropped.items():
            kept[bit], heir = False, bit + (1 if upwards else -1)
            if 0 <= heir < len(kept) and self.owners[heir] == self.owners[bit]:
                self.pins[self.pins == bit] = heir
            for lut, pin in zip(*np.nonzero(self.pins == bit), strict=True):
                self.tables[lut] = self.tables[lut, addresses & ~(1 << pin) if upwards else addresses | 1 << pin]
        self.owners, self.cuts = self.owners[kept], self.cuts[kept]
        self.pins = np.where(kept[self.pins], np.cumsum(kept)[self.pins] - 1, self._any_bits(self.pins.shape))

    def split_threshold(self, bit: int, cut: int) -> None:
        """Add a threshold at ``cut``, next to ``bit``, and give it about half of that one's readers."""
        place = bit + (cut > self.cuts[bit])
        moved = (self.pins == bit) & (self._rng.random(self.pins.shape) < 0.5)
        self.pins = np.where(moved, place, self.pins + (self.pins >= place))
        self.owners, self.cuts = np.insert(self.owners, place, self.owners[bit]), np.insert(self.cuts, place, cut)

    def _any_bits(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._rng.integers(len(self.cuts), size=shape)
