"""The range of a student's actions: fine where its teacher usually acts, and reaching as far as its teacher does.

A space's bounds say little: they can be stand-ins, and a regulator at work stays well inside them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_dwc.sensors import Sensors

_PROBES, _FARTHEST = 2048, 30.0  # in standard deviations
_RARE = 0.005  # the share of the teacher's actions on each side of the usual ones
_NARROWEST = 1 / 32  # of the whole range, for the usual actions
_TAIL = 0.2  # of the usual actions' room on the head's scale, for all those on one side of them
_NEAR = 0.01  # of the whole range
# The tanh at which an end is reached. One that is met often suits the flat part, and a rare one should cost few levels.
_COMMON_END, _RARE_END = 0.96, 0.7
_LEVELS_OFF = 0.01  # the share of far states at an end
_MOST_OF_RANGE, _MANY_SENSORS = 0.8, 9
_MAJORITY = 2 / 3


def far_states(met: np.ndarray, sensors: Sensors, rng: np.random.Generator) -> np.ndarray:
    """Return states like those met, ``[states, sensors]``, in which a few sensors have strayed within their bounds."""
    states = met[rng.integers(len(met), size=_PROBES)]
    draws = rng.random(states.shape) + sensors.integer
    strays = (draws <= np.maximum(draws.min(axis=1, keepdims=True), 0.5 / len(sensors))) & ~sensors.integer
    steps = met.std(axis=0) * _FARTHEST ** rng.random((_PROBES, 1)) * rng.standard_normal(states.shape)
    low, high = np.minimum(sensors.low, met.min(axis=0)), np.maximum(sensors.high, met.max(axis=0))
    return (states + strays * steps).clip(low, high).astype(np.float32)


def instructive(states: np.ndarray, labels: np.ndarray, met: np.ndarray, knots: Sequence[Any]) -> np.ndarray:
    """Which far states to learn from: those in which the teacher acts outside its usual range.

    A student cannot tell apart the states past the range of those met. If the teacher levels off there, those on its
    way to the end would only keep the student short of it.
    """
    low, high = np.array([(places[0], places[-1]) for places, _ in knots]).T
    at_end = ((labels < low) | (labels > high)).any(axis=1)
    inside = ((states >= met.min(axis=0)) & (states <= met.max(axis=0))).all(axis=1)
    unusual = (np.abs(labels) > _RARE_END / (1 + 2 * _TAIL)).any(axis=1)
    return at_end | (unusual & (inside | (at_end.sum() < _LEVELS_OFF * len(labels))))


def needs_far_states(states: np.ndarray, actions: np.ndarray, knots: Sequence[Any]) -> bool:
    """Whether made-up states help, given the states met and the teacher's actions there.

    They do not where each action nears both of its ends anyway and the sensors are many, as in a gait. Such states are
    then unlike any that can occur, and yet they share their codes with the rare real ones that decide a fall.
    """
    least, most = np.array([(own[0], own[-1]) for _, own in knots]).T
    first, last = np.quantile(actions.reshape(-1, len(knots)), [_RARE, 1 - _RARE], axis=0)
    return states.shape[1] < _MANY_SENSORS or bool((last - first <= _MOST_OF_RANGE * (most - least)).any())


def fit_knots(met: np.ndarray, far: np.ndarray, low: float, high: float) -> list[list[float]]:
    """Return one action's ``Actuation.knots``, from its values in the states met and in far ones, and its bounds."""
    least, most = np.quantile(np.append(far, met[0]), [_RARE / 5, 1 - _RARE / 5])
    least, most = min(least, met.min()), max(most, met.max())
    span = most - least
    if not span:
        return [[0.0], [float(least)]]
    least, most = low if least - low < _NEAR * span else least, high if high - most < _NEAR * span else most
    first, last = np.quantile(met, [_RARE, 1 - _RARE])
    lacking = max(_NARROWEST * span - (last - first), 0)
    first, last = max(first - lacking, least), min(last + lacking, most)
    places, actions, reach, shares = [first, last], [first, last], [], np.linspace(0.25, 1, 4)
    for edge, end in (first, least), (last, most):
        room = np.clip(end - edge, _TAIL * (first - last), _TAIL * (last - first))
        if room:  # The steps grow by a steady factor, so a student that errs just past the edge errs little.
            places += list(edge + room * shares)
            actions += [*(edge + room * shares * ((end - edge) / room) ** shares)[:-1], end]
        reach.append(_COMMON_END if abs(end - edge) < 2 * _NEAR * span else _RARE_END)
    return [
        np.interp(sorted(places), (min(places), max(places)), (-reach[0], reach[1])).tolist(),
        np.sort(actions).tolist(),
    ]


def reach_ends(knots: Sequence[Sequence[float]], outputs: np.ndarray, labels: np.ndarray) -> list[list[float]]:
    """Return the knots, moved so that the outermost ``outputs`` give the ends, where the ``labels`` mostly are there.

    Least squares leaves each of a student's levels at the mean of its labels, and so always short of an end.
    """
    points = np.array(knots)
    for _ in range(2):  # the upper end, and then the lower one as a mirror image
        levels, level = np.unique(outputs, return_inverse=True)
        short = np.flatnonzero(np.bincount(level, labels > points[0, -1]) < _MAJORITY * np.bincount(level))
        if len(short) and short[-1] + 1 < len(levels) and levels[short[-1] + 1] < points[0, -1]:
            last, first = levels[short[-1] : short[-1] + 2]
            points = np.c_[points[:, points[0] < last], [last, np.interp(last, *points)], [first, points[1, -1]]]
        points, outputs, labels = -points[:, ::-1], -outputs, -labels
    return points.tolist()
