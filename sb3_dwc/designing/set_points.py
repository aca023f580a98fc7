"""Finding from the rewards alone which sensors are readings, and what each is meant to be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sb3_dwc.designing.bench import Trace
from sb3_dwc.designing.survey import Survey, standard

_ROWS, _MOST_PAIRS, _FITTED = 1200, 600, 4
_GAIN = 0.8  # An error counts if it leaves less than this share of what the others leave of the reward.
_EXPLAINED = 2e-3  # and no more are sought once only this share is left
_PLAIN = 1.15  # times the best fit's residual, for round numbers to be taken


class Error(NamedTuple):
    """``sensors[reading] - gain * sensors[set_point] - offset``. With a gain of 0, the set point is built in.

    :param is_plain: Whether the gain and the offset are round numbers, which no search should move.
    """

    reading: int
    set_point: int
    gain: float
    offset: float
    is_plain: bool = False

    def of(self, sensors: np.ndarray) -> np.ndarray:
        return sensors[..., self.reading] - self.gain * sensors[..., self.set_point] - self.offset


class _Fit:
    """The reward as a sum of a peak in each error, and of costs of the actions."""

    def __init__(self, traces: Sequence[Trace], given: np.ndarray, is_late: bool) -> None:
        parts = []
        for sensors, actions, rewards, alive in traces:
            rows = np.nonzero(alive[1:-1] & alive[2:])  # A last reward may hold a penalty.
            some = np.random.default_rng(0).permutation(len(rows[0]))[: _ROWS // len(traces)]
            step, episode = rows[0][some] + 1, rows[1][some]
            # A reward may hold the new reading against the new set point, or against the one that the action was for.
            seen = np.where(given & is_late, sensors[step, episode], sensors[step + 1, episode])
            moves = actions[step, episode] - actions[step - 1, episode]
            parts.append((seen, actions[step, episode], moves, rewards[step, episode]))
        self.sensors, actions, moves, self._rewards = map(np.concatenate, zip(*parts, strict=True))
        if len(actions) < 50 or not np.ptp(self._rewards):
            self.whole = 0.0
            return
        regrets = self._rewards.max() - self._rewards
        self._trust = 1 / (regrets + np.quantile(regrets, 0.5) + 1e-3 * regrets.mean())[:, None]
        costs = standard(np.c_[actions, actions**2, np.abs(actions), np.abs(moves), moves**2])
        self.use([], np.c_[np.ones(len(actions)), costs])
        self.whole = self.left

    def _shapes(self, error: Error) -> np.ndarray:
        size = np.abs(error.of(self.sensors)) / (self.sensors[:, error.reading].std() + 1e-300)
        return np.c_[size, size**2, -np.exp(-4 * size)] * self._trust

    def use(self, errors: Sequence[Error], costs: np.ndarray | None = None) -> None:
        """Take these errors as known."""
        if costs is not None:
            self._costs = costs * self._trust
        basis, sizes, _ = np.linalg.svd(np.hstack([self._costs, *map(self._shapes, errors)]), full_matrices=False)
        self._basis = basis[:, sizes > 1e-9 * sizes[0]]
        self._target = self._beyond(self._rewards * self._trust[:, 0])
        self.left = float(self._target @ self._target)

    def _beyond(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)

    def _residuals(self, error: Error) -> np.ndarray:
        shapes = self._beyond(self._shapes(error))
        weights = np.linalg.lstsq(shapes, self._target, rcond=None)[0]
        is_peak = weights @ [0.5, 0.25, 1 - np.exp(-2)] < 0
        return self._target - is_peak * shapes @ weights

    def loss(self, error: Error) -> float:
        return float(np.square(self._residuals(error)).sum())

    def guess(self, reading: int, set_point: int | None) -> Error:
        """The line through the states with the best rewards."""
        best = self.sensors[self._rewards >= np.quantile(self._rewards, 0.85)]
        if set_point is None or not np.ptp(best[:, set_point]):
            return Error(reading, reading, 0.0, float(np.median(best[:, reading])))
        gain = np.cov(best[:, set_point], best[:, reading])[0, 1] / best[:, set_point].var(ddof=1)
        return Error(reading, set_point, float(gain), float(np.mean(best[:, reading] - gain * best[:, set_point])))

    def refined(self, error: Error) -> Error:
        readings, set_points = self.sensors[:, error.reading], self.sensors[:, error.set_point]
        size, is_free = float(error.of(self.sensors).std()), bool(error.gain and np.ptp(set_points))

        def moved(steps: np.ndarray) -> Error:
            gain = float(steps[-1] * size / set_points.std()) if is_free else 0.0
            offset = error.offset + float(steps[0] * size - gain * set_points.mean())
            return Error(error.reading, error.set_point, error.gain + gain, offset)

        start, scale = np.zeros(1 + is_free), self.left**0.5 + 1e-300
        best = moved(least_squares(lambda x: self._residuals(moved(x)) / scale, start, max_nfev=15).x)
        # A reward that only rises with a sensor has no set point.
        return best if np.abs(best.of(self.sensors)).min() < np.ptp(readings) else error

    def plainest(self, error: Error, identities: Sequence[Error]) -> Error:
        size, own = self.sensors[:, error.reading].std(), [one for one in identities if one.reading == error.reading]
        if not error.gain:
            rounded = [0.0, *(float(f"{error.offset:.{digits}g}") for digits in (1, 2, 3))]
            own += [error._replace(offset=x, is_plain=True) for x in rounded if abs(x - error.offset) < 0.03 * size]
        allowed = _PLAIN * self.loss(error) + 1e-5 * self.whole
        return next((one for one in own if self.loss(one) <= allowed), error)


def find_errors(survey: Survey, traces: Sequence[Trace] = ()) -> tuple[Error, ...]:
    """Return the errors that the reward punishes, the weightiest first.

    :param traces: Of controllers, whose states lie nearer to the set points than the survey's.
    """
    fits = [_Fit([survey.trace, *traces], survey.given & ~survey.driven, is_late) for is_late in (False, True)]
    found = [_greedy(fit, survey) for fit in fits[: 1 + (survey.moving & ~survey.driven).any()] if fit.whole]
    return min(found, key=lambda own: own[0], default=(0, ()))[1]


def _greedy(fit: _Fit, survey: Survey) -> tuple[float, tuple[Error, ...]]:
    readings, given = np.flatnonzero(survey.driven & survey.varying).tolist(), np.flatnonzero(survey.given).tolist()
    pairs = [(i, j) for j in [None, *given] for i in readings if i != j][:_MOST_PAIRS]
    identities = [Error(i, j, 1.0, 0.0, True) for i, j in pairs if j is not None]
    zeros = [Error(i, i, 0.0, 0.0) for i in readings]
    guesses, errors = list(dict.fromkeys([*identities, *zeros, *(fit.guess(*pair) for pair in pairs)])), list[Error]()

    def best_beside(others: list[Error], tried: list[Error]) -> Error | None:
        fit.use(others)
        taken = {own.reading for own in others}
        free = [own for own in tried if own.reading not in taken and not (own.gain and own.set_point in taken)]
        leaders = sorted(free, key=fit.loss)[:_FITTED]
        # A set point has to earn its place beside a constant.
        best = min(map(fit.refined, leaders), key=lambda e: fit.loss(e) * _PLAIN ** bool(e.gain), default=None)
        return best if best and fit.loss(best) < (_GAIN + 0.15 * (not others)) * fit.left else None

    while len(errors) <= survey.trace.actions.shape[2] and (best := best_beside(errors, guesses)):
        errors.append(best)
        if fit.loss(best) < _EXPLAINED * fit.whole:
            break
    for turn in range(2):  # Each was fitted while the later ones were still noise.
        for error in list(errors):
            others = [own for own in errors if own != error]
            best = best_beside(others, [error, *(own for own in guesses if not turn or own.is_plain)])
            if best and turn:
                best = fit.plainest(best, identities)
            errors = [best if own == error else own for own in errors] if best else others
    fit.use(errors)
    return fit.left / fit.whole, tuple(errors)
