"""The coordinates in which a law is searched. A unit step in any of them changes its actions about equally."""

from dataclasses import replace

import numpy as np

from sb3_dwc.designing.bench import Trace
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.linear import Linear

_RIDGE = 0.03  # Without it, columns that nearly cancel would get huge weights.
_SATURATED = 0.1  # what a step counts in which the action is at an end
_LIMIT_STEP = 2.5  # of a limit's logarithm


class Frame:
    """Whitens the columns as they are in closed loop under the law, which is the origin.

    :param live: ``[actions, columns]``: the weights that may move.
    :param given: The sensors that no action moves.
    """

    def __init__(self, law: Linear, live: np.ndarray, given: np.ndarray, harness: Harness, trace: Trace) -> None:
        columns = law.columns(harness, trace)[trace.alive]
        self._sensors, totals = columns[:, law.blocks.sensors], columns[:, law.blocks.totals]
        # A limit that is never met has no slope to follow.
        reach = 1.5 * np.abs(totals).max(axis=0)[:, None] + 1e-300
        self._wide, self._law = law.limits, replace(law, limits=law.limits.clip(-reach, reach))
        outputs, self._bases = columns @ law.weights.T + law.bias, []
        for own, output, low, high in zip(live, outputs.T, *harness.ends, strict=True):
            trust = np.where((low < output) & (output < high), 1, _SATURATED)
            size = _spread(output.clip(3 * low - 2 * high, 3 * high - 2 * low), trust) or (high - low) / 4
            if not np.any((low < output) & (output < high)):
                size = max(size, np.abs(output - (low + high) / 2).min())
            outer = np.zeros(len(own), bool)
            outer[law.blocks.sensors] = given
            self._bases.append(size * _whitening(columns, trust, own, outer))
        self._totals = np.flatnonzero(live[:, law.blocks.totals].any(axis=0))
        loose = [i for i in self._totals if not law.errors[i].is_plain]
        self._tilts = [(i, False) for i in loose] + [(i, True) for i in loose if law.errors[i].gain]
        self._sizes = [float(np.median(np.abs(own.of(self._sensors)))) for own in law.errors]
        self.size = sum(basis.shape[1] for basis in self._bases) + 2 * len(self._totals) + len(self._tilts)

    def law(self, point: np.ndarray) -> Linear:
        law, ends = self._law, np.cumsum([basis.shape[1] for basis in self._bases] + [2 * len(self._totals)])
        *parts, stretches, tilts = np.split(point, ends)
        steps = np.array([basis @ part for basis, part in zip(self._bases, parts, strict=True)])
        limits, errors = law.limits.copy(), list(law.errors)
        limits[self._totals] *= np.exp((_LIMIT_STEP * stretches).clip(-20, 20)).reshape(-1, 2)
        for (index, is_gain), tilt in zip(self._tilts, tilts.tolist(), strict=True):
            own, set_points = errors[index], self._sensors[:, errors[index].set_point]
            step = tilt * self._sizes[index]
            gain = step / set_points.std() if is_gain and np.ptp(set_points) else 0.0
            offset = -gain * set_points.mean() if is_gain else step
            errors[index] = own._replace(gain=float(own.gain + gain), offset=float(own.offset + offset))
        return Linear(law.weights + steps[:, :-1], law.bias + steps[:, -1], tuple(errors), limits, law.ramps)


def _spread(values: np.ndarray, trust: np.ndarray) -> float:
    return float(np.cov(values, aweights=trust, ddof=0)) ** 0.5 if np.ptp(values) else 0.0


def _whitening(columns: np.ndarray, trust: np.ndarray, live: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Return ``[columns + 1, coordinates]``, with the bias last.

    The ``outer`` columns are first taken out of the others exactly, since a reading follows its set point closely.
    """
    live = live & (np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0))
    mean = np.average(columns, axis=0, weights=trust)
    rows, basis = (columns - mean) * np.sqrt(trust / trust.sum())[:, None], np.zeros((len(live), 0))
    for group in live & outer, live & ~outer:
        own = np.eye(len(live))[:, group]
        if basis.size and own.size:
            own = own - basis @ np.linalg.lstsq(rows @ basis, rows @ own, rcond=1e-3)[0]
        own = own / np.maximum(np.linalg.norm(rows @ own, axis=0), 1e-3 * np.linalg.norm(rows[:, group], axis=0))
        values, vectors = np.linalg.eigh((rows @ own).T @ (rows @ own))
        basis = np.c_[basis, own @ vectors / np.sqrt(values + _RIDGE) @ vectors.T]
    return np.block([[basis, np.zeros((len(basis), 1))], [-mean @ basis, np.ones(1)]])
