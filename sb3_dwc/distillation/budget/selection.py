"""Choosing the columns that are worth their tolls."""

import numpy as np

from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.tolls import Tolls

_SAMPLES = 4096
_LASTING = 0.75  # the share of the loss from dropping a column that is left once the draft has adapted
_MEMORY = 0.5  # of the estimates, from one look to the next


def most_telling(known: np.ndarray, candidates: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the candidates that add most to a straight line from the known columns to the labels.

    All are ``[states, columns]``.
    """
    rows = np.flatnonzero(np.isfinite(labels).all(axis=1))
    rows = rows[:: len(rows) // _SAMPLES + 1]
    basis = np.linalg.qr(np.c_[np.ones(len(rows)), known[rows]])[0]
    news, unexplained = (own - basis @ (basis.T @ own) for own in (candidates[rows], labels[rows]))
    gains = np.square(unexplained.T @ news).sum(axis=0) / (np.square(news).sum(axis=0) + 1e-30)
    return np.argsort(-gains)[:count]


class Selection:
    """It measures the loss without each column, once the sums have made up for it as far as they can."""

    def __init__(self, draft: Draft, tolls: Tolls) -> None:
        self._draft, self._tolls = draft, tolls
        self._costs: dict[int, float] = {}

    def _loss(self, batch: Batch) -> float:
        logits = self._draft.logits(self._draft.addresses(self._draft.levels(batch.codes)))
        return float((batch.weights * (np.tanh(logits) - batch.targets) ** 2).mean(axis=1).sum())

    def prune(self, batch: Batch, lut_worth: float, most: float) -> None:
        """Drop the column that is missed least for its toll if it does not pay, and more while tolls pass ``most``."""
        sums, batch = self._draft.sums, Batch(*(np.ascontiguousarray(part[:, :_SAMPLES]) for part in batch))
        bits = sums.bits_read(np.unique(self._draft.owners))
        if not (total := self._tolls.luts(bits)):
            return
        alone = np.eye(len(bits), dtype=bool)
        saved = {code: total - self._tolls.luts(bits * ~alone[code]) for code in np.flatnonzero(bits).tolist()}
        codes = np.array([code for code, luts in saved.items() if luts > 0], np.int64)
        weights, before = sums.weights, self._loss(batch)
        for code, lacking in zip(codes.tolist(), sums.without(codes, bits > 0), strict=True):
            sums.weights = lacking
            cost = (self._loss(batch) - before) / saved[code]
            self._costs[code] = _MEMORY * self._costs.get(code, cost) + (1 - _MEMORY) * cost
        sums.weights = weights
        for turn, code in enumerate(sorted(codes.tolist(), key=self._costs.__getitem__)):
            if (total <= most and (turn or _LASTING * self._costs[code] > lut_worth)) or np.count_nonzero(bits) == 1:
                break
            bits[code], total = 0, total - saved[code]
            for index, own in enumerate(sums.without(np.array([code]), bits > 0)[0]):
                sums.set_weights(index, own)
