"""The search for the best circuit within a budget of LUTs."""

from collections.abc import Callable

import numpy as np

from sb3_dwc.distillation.budget.codes import BITS
from sb3_dwc.distillation.budget.descent import BATCH, Descent
from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.encoder import Encoder
from sb3_dwc.distillation.budget.groups import Groups
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.selection import Selection
from sb3_dwc.distillation.budget.sums import Sums
from sb3_dwc.distillation.budget.tolls import Tolls

_SAMPLES = 64 * BATCH  # in a step
_ENCODER_SHARE = 0.46  # of the budget; a tenth more or less changes the loss by a few percent
_FIRST_THRESHOLDS = 14  # on each sum
_LUT_WORTH = 0.6  # the share of the loss that the whole budget again would save, at the margin
_MOST_TOLLS, _FEW_TOLLS = 0.35, 60  # a share of the budget; but a small one may spend half, up to so many LUTs
_TOLL_SHARE = 0.2  # of the tolls, which comes off the encoder's share
_BETWEEN_LOOKS = 0.008  # at the columns, as a share of the search
# The stages, as shares of the search. From _SETTLED on, nothing changes the size.
_CHOOSING, _PRUNING, _ROUNDING, _HARDENING, _SETTLED = (0.08, 0.3), (0.08, 0.5), (0.5, 0.62), (0.3, 0.85), 0.7


def _through(stage: tuple[float, float], progress: float) -> float:
    return min(max((progress - stage[0]) / (stage[1] - stage[0]), 0.0), 1.0)


def least_luts(prices: Prices, groups: Groups) -> int:
    """The smallest budget: one threshold on one sensor, and a LUT for each group."""
    threshold = max(prices.comparators([(BITS, 1)], [limit]) for limit in range(1, 2**BITS))
    return prices.fixed + threshold + groups.least


def _first_sums(budget: int, sensors: int) -> int:
    """Each sensor gets one if the budget allows: a sensor that hardly moves the action can still prevent a fall."""
    return int(np.clip(max(0.2 * budget**0.7, min(1.34 * sensors, budget / 12)), 3, 200))


class Search:
    """It starts from a draft that is too large and has real tables, and ends with a circuit that fits.

    :param sample: Draws that many labelled states.
    """

    def __init__(
        self,
        budget: int,
        prices: Prices,
        groups: Groups,
        tolls: Tolls,
        sample: Callable[[int], Batch],
        rng: np.random.Generator,
    ) -> None:
        self._budget, self._fixed, self._groups, self._sample = budget - prices.fixed, prices.fixed, groups, sample
        spare = budget - least_luts(prices, groups)
        self._most_tolls = max(_MOST_TOLLS * spare, min(spare / 2, _FEW_TOLLS))
        self._share = self._budget - groups.least - (1 - _ENCODER_SHARE) * spare
        self._needs, self._loss = np.ones(len(groups.used)), 0.0
        first = sample(_SAMPLES)
        sums = Sums(_first_sums(budget, len(first.codes)), first.codes.T, first.targets.T, tolls.idle, rng)
        sizes = groups.share(self._budget - self._share, self._needs)
        self.draft = Draft(sums, _FIRST_THRESHOLDS, sizes, prices.lut_inputs, rng)
        # Start each head at the teacher's scale, which can be a small part of the action's bounds.
        self.draft.log_steps += np.log(np.clip(2 * first.targets.std(axis=1), 1e-4, 1))
        self.draft.bias += np.arctanh(first.targets.mean(axis=1).clip(-0.9, 0.9)) * groups.used
        self._encoder, self._descent = Encoder(self.draft, prices, tolls), Descent(self.draft)
        self._selection = Selection(self.draft, tolls)
        self._first_luts = max(self._encoder.luts() - self._encoder.tolls(), self._share)
        self._first_tolls = max(self._encoder.tolls(), self._most_tolls)
        self._steps, self._progress, self._chosen, self._settled = 0, 0.0, 0.0, False
        self.finished = False  # whether the draft is a circuit within the budget

    def luts(self) -> int:
        return round(self._fixed + self._encoder.luts() + self._groups.luts(self.draft.sizes))

    def step(self, progress: float) -> None:
        """:param progress: From 0 to 1. Too short a time cannot make it skip a stage."""
        self._progress = progress = min(progress, self._progress + 0.05, 1)
        draft, hardness = self.draft, _through(_HARDENING, progress)
        # Late on, it is the noise in the samples that holds the loss up.
        batch = self._sample(int(_SAMPLES * (1 + 5 * _through((_ROUNDING[1], 1), progress))))
        if progress > 0 and self._steps >= 2 and not self._settled:
            self._shape(batch, progress)
        losses = draft.refit(batch, draft.levels(batch.codes), hardness)
        self._needs += (0.2 if self._steps else 1) * (Groups.needs(losses, draft.sizes) - self._needs)
        self._descent.run(self._sample(_SAMPLES), hardness, min(1, 1.5 * (1 - progress)))
        self._steps, self._loss, self.finished = self._steps + 1, float(losses.sum()), self._settled and hardness == 1

    def _shape(self, batch: Batch, progress: float) -> None:
        draft, encoder, pruned = self.draft, self._encoder, _through(_PRUNING, progress)
        lut_worth = _LUT_WORTH * self._loss / self._budget + 1e-30
        if _CHOOSING[0] <= progress < _ROUNDING[0] and progress >= self._chosen + _BETWEEN_LOOKS:
            self._chosen, left = progress, 1 - _through(_CHOOSING, progress)
            self._selection.prune(batch, lut_worth, left * self._first_tolls + (1 - left) * self._most_tolls)
        tolls = encoder.tolls()
        share = self._share - _TOLL_SHARE * min(tolls, self._most_tolls)
        room = max(share, self._budget - self._groups.luts(draft.sizes) - tolls)
        limit = tolls + self._first_luts * (room / self._first_luts) ** (1 - (1 - pruned) ** 1.5)
        encoder.shrink(batch, limit, move=self._steps)
        for _ in range(20):  # One look drops only so much, and rounding needs the terms to be few.
            if pruned == 1 and encoder.luts() > 1.1 * limit + 5:
                encoder.shrink(batch, limit)
        if progress < _SETTLED - 0.03:  # Prices come in steps, so pruning and rounding can leave room.
            encoder.grow(limit - encoder.luts())
        encoder.round_sums(_through(_ROUNDING, progress), lut_worth)
        self._settled = progress >= _SETTLED
        while self._settled and encoder.luts() > self._budget - self._groups.least:
            if len(draft.cuts) > 1:
                encoder.shrink(batch, limit)
            else:
                encoder.drop_term()
        if self._settled or self._steps % 5 == 0:
            left = self._budget - (encoder.luts() if self._settled else share + min(tolls, self._most_tolls))
            draft.resize(self._groups.share(left, self._needs))
