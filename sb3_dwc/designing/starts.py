"""Laws for a search to start from. Gains may be of any size, so most come from a rough model of the plant."""

import numpy as np

from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.linear import Blocks, Linear
from sb3_dwc.designing.set_points import Error
from sb3_dwc.designing.survey import Survey

_RIDGE = 1e-3


class Starts:
    """Draws constants, random laws, PIDs, and laws that cancel the errors which they foresee some steps ahead."""

    def __init__(self, survey: Survey, harness: Harness, errors: tuple[Error, ...], rng: np.random.Generator) -> None:
        self._survey, self._harness, self._errors, self._rng = survey, harness, errors, rng
        sensors, actions, rewards, alive = survey.trace
        self._blocks = Blocks.of(sensors.shape[2], actions.shape[2], len(errors))
        self._columns = self._blank(harness.rest).columns(harness, survey.trace)
        good = alive & (rewards >= np.quantile(rewards[alive], 0.75))
        self._middle, self._usual = self._columns[good].mean(axis=0), actions[good].mean(axis=0)
        self._sizes = self._columns[alive].std(axis=0)
        self._read = np.zeros(len(self._sizes), bool)
        self._read[self._blocks.sensors], self._read[self._blocks.changes] = survey.varying, survey.driven
        self._read &= self._sizes > 0
        longest = np.quantile(alive.sum(axis=0), 0.75) / 3
        spans = [span for span in (2 ** np.arange(9)).tolist() if span == 1 or span <= longest]
        self._models = [(span, *model) for span in spans if errors and (model := self._model(span))]

    def _blank(self, bias: np.ndarray) -> Linear:
        weights, limits = np.zeros((len(bias), self._blocks.ramps.stop)), np.zeros((len(self._errors), 2))
        return Linear(weights, bias, self._errors, limits + np.array([-1.0, 1.0]))

    def _model(self, span: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Fit how far the readings move in so many steps, from the columns and the mean actions meanwhile."""
        sensors, actions, _, alive = self._survey.trace
        read, ranges, (step, episode) = self._read, self._harness.ranges, np.nonzero(alive[span - 1 :])
        if len(step) < 20:
            return None
        driven = np.concatenate([0 * actions[:1], actions]).cumsum(axis=0)
        means = ((driven[step + span, episode] - driven[step, episode]) / span - self._usual) / (ranges + 1e-300)
        past = (self._columns[step, episode] - self._middle)[:, read] / self._sizes[read]
        inputs, readings = np.c_[means, past, np.ones(len(step))], [own.reading for own in self._errors]
        moves = (sensors[step + span, episode] - sensors[step, episode])[:, readings]
        trust = 1 / (1 + np.square(past).sum(axis=1) / max(read.sum(), 1))
        gram = inputs.T * trust @ inputs
        fitted = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-12), inputs.T * trust @ moves).T
        free = np.zeros((len(readings), len(read)))
        free[:, read] = fitted[:, len(ranges) : -1] / self._sizes[read]
        return fitted[:, : len(ranges)], free, fitted[:, -1] - free @ self._middle

    def _between(self, low: float, high: float, size: int | tuple[int, ...] = ()) -> np.ndarray:
        return np.exp(self._rng.uniform(np.log(low), np.log(high), size))

    def draw(self) -> Linear:
        rng, (low, high) = self._rng, self._harness.ends
        bias = np.array([self._usual, self._usual, rng.uniform(low, high), self._harness.rest])[rng.integers(4)]
        law, kind = self._blank(bias.copy()), rng.random()
        if self._models and kind < 0.85:
            self._regulate(law, foresees=kind < 0.4)
        elif kind < 0.97:
            read = self._read & (rng.random() < 0.5 + (np.arange(len(self._read)) < self._blocks.changes.start))
            weights = rng.standard_normal((len(bias), read.sum())) * self._between(0.1, 10) / self._sizes[read]
            law.weights[:, read] = weights * self._harness.ranges[:, None] / 2 / max(read.sum(), 1) ** 0.5
            law.bias[:] = [bias, (low + high) / 2][rng.integers(2)] - law.weights @ self._middle * rng.integers(2)
        return law

    def _regulate(self, law: Linear, foresees: bool) -> None:
        rng, blocks, ranges = self._rng, self._blocks, self._harness.ranges
        span, response, free, drift = self._models[rng.integers(len(self._models))]
        readings = [own.reading for own in self._errors]
        # The lesser errors may count less, or not at all.
        stakes = np.where(np.arange(len(readings)), self._between(0.01, 2, len(readings)), 1) / self._sizes[readings]
        stakes = np.where([own.gain for own in self._errors], 1 / self._sizes[readings], stakes)
        response = response * stakes[:, None]
        gram = response.T @ response
        damping = (self._between(1e-3, 1) * np.trace(gram) + 1e-300) * np.eye(len(gram))
        gains = -ranges[:, None] * np.linalg.solve(gram + damping, response.T * stakes) * self._between(0.1, 4)
        gains *= 1 if rng.random() < 0.9 else -1  # A plant may first answer the wrong way.
        errors, offsets = np.zeros_like(free), np.array([-own.offset for own in self._errors])
        for row, own in zip(errors, self._errors, strict=True):
            row[own.set_point] -= own.gain
            row[own.reading] += 1
        if foresees:
            errors, offsets = errors + free, offsets + drift
            law.bias[:] = self._usual
        elif rng.random() < 0.7:
            errors[:, blocks.changes][range(len(readings)), readings] = span * self._between(0.1, 8)
        law.weights[:], law.bias[:] = gains @ errors, law.bias + gains @ offsets
        law.weights[:, blocks.totals] = totals = gains / span / self._between(0.7, 100)
        reach = (ranges[:, None] / (np.abs(totals) + 1e-100)).min(axis=0) * self._between(0.05, 1)
        law.limits[:] = np.outer(reach, [-1, 1])
