"""Gradient steps on what the exact refits leave alone: the sums' weights and the head."""

import numpy as np

from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.kernels import sum_gradients
from sb3_dwc.distillation.budget.sums import SPREAD
from sb3_dwc.kernels.backward import lut_backward
from sb3_dwc.kernels.vectors import LANES

BATCH = 256
_WEIGHT_RATE, _OFFSET_RATE, _HEAD_RATE = 0.008 * SPREAD, 0.002 * SPREAD, 3e-3
_REACH = 0.5 * SPREAD  # how far from a threshold a sample still moves its sum
_WHITENED = 64  # sensors, at most; with more it costs too much time
_NO_BITS, _NO_CANDIDATES = np.zeros((1, BATCH // LANES), np.uint16), np.empty((0, 0), np.int32)


class _Adam:
    """A row shares its second moment, so that a sum's weights move along its gradient and not along its sign."""

    def __init__(self, like: np.ndarray) -> None:
        self._mean, self._square, self._steps = np.zeros_like(like), np.zeros(len(like), np.float32), 0

    def move(self, grad: np.ndarray, rate: float, squares: np.ndarray | None = None) -> np.ndarray:
        self._steps += 1
        self._mean += 0.1 * (grad - self._mean)
        squares = grad * grad if squares is None else squares
        self._square += max(0.01, 1 / self._steps) * (squares - self._square)
        return (self._mean.T * (-rate / (np.sqrt(self._square) + 1e-20))).T


class Descent:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._adams = [_Adam(x) for x in (draft.sums.weights, draft.sums.offsets, draft.log_steps, draft.bias)]

    def run(self, batch: Batch, hardness: float, rate: float) -> None:
        """Take a step on each run of ``BATCH`` samples."""
        draft, sums = self._draft, self._draft.sums
        weights, offsets, log_steps, bias = self._adams
        sources, terms = draft.pins.ravel().astype(np.int32), sums.live.sum(axis=1)
        # A sum of many sensors would otherwise move further in a step than one of few.
        pace = (np.minimum(np.sqrt(16 / np.maximum(terms, 1)), 1) * rate).astype(np.float32)
        rounding = 2 * hardness * (draft.masses * draft.tables * (1 - draft.tables)).sum(axis=1)
        whitening = sums.whitening() if terms.any() and len(sums.mean) <= _WHITENED else None
        for start in range(0, batch.codes.shape[1] - BATCH + 1, BATCH):
            codes, targets, stakes = (np.ascontiguousarray(part[:, start : start + BATCH]) for part in batch)
            standard = sums.standardise(codes) if terms.any() else None
            values = sums.values(codes, standard)
            addresses = draft.addresses(values.astype(np.uint8))
            actions = np.tanh(draft.logits(addresses))
            grad = (2 / BATCH) * stakes * (actions - targets) * (1 - actions * actions)
            grad_luts = (grad * np.exp(draft.log_steps)[:, None])[draft.groups]
            # With no smoothing, the kernel's slope is a pin's plain finite difference.
            rows = len(draft.cuts) * (standard is not None)
            grad_tables, _, grad_bits = lut_backward(
                _NO_BITS, addresses, draft.tables, _NO_CANDIDATES, sources, rows, grad_luts, 1.0, 0.0
            )
            grad_steps = (grad_tables * (draft.tables - 0.5)).sum(axis=1) + rounding
            draft.log_steps += log_steps.move(np.bincount(draft.groups, grad_steps, len(grad)), _HEAD_RATE * rate)
            draft.bias += bias.move(grad.sum(axis=1), _HEAD_RATE * rate)
            if standard is not None:
                grad_sums = sum_gradients(values, draft.owners, draft.cuts, grad_bits, _REACH)
                grad_weights = grad_sums @ standard.T * sums.live
                step = grad_weights if whitening is None else (whitening @ grad_weights[:, :, None])[:, :, 0]
                move = weights.move(
                    step, _WEIGHT_RATE, np.abs((step * grad_weights).sum(axis=1)) / np.maximum(terms, 1)
                )
                sums.weights += move * sums.live * pace[:, None]
                sums.offsets += offsets.move(grad_sums.sum(axis=1), _OFFSET_RATE * rate) * (terms > 0)
