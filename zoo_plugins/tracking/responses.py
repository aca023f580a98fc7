"""Cutting episodes into responses to one event each, and measuring those as python-control's `step_info` does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from zoo_plugins.tracking.upsets import find_upsets, with_common

SHORTEST = 10  # steps of a response that is measured


@dataclass(frozen=True)
class Response:
    """The reading from one event to the next, under one set point. A time that never comes is infinite.

    :param cause: A step of the set point, an upset, or neither: a step that is too small, or the end of a ramp.
    :param start: In steps, as is ``end``.
    :param offset: The mean of the reading minus the set point, over the last fifth.
    :param ripple: From the lowest reading to the highest there.
    :param peak: The largest error.
    :param overshoot: In percent of the way from the first reading to the final value.
    :param settling_time: For an upset, the time to recover.
    :param band: How near to its final value the reading had to stay, in its own units.
    :param widened: That band in percent of the way, if noise made it wider than was asked.
    """

    seed: int
    cause: Literal["step", "upset", "neither"]
    start: int
    end: int
    offset: float
    ripple: float
    peak: float
    rise_time: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    band: float | None = None
    widened: float | None = None


@dataclass(frozen=True)
class _Hold:
    """A time for which the set point stands still, after a ``step`` of it."""

    start: int
    readings: np.ndarray
    set_point: float
    step: float


def find_responses(
    episodes: dict[int, tuple[np.ndarray, np.ndarray]],
    band: float,
    dt: float,
    upset_at: Sequence[int] | None,
    likely: Sequence[int] = (),
) -> tuple[list[Response], float, list[int]]:
    """Return the responses, the deviation of the reading's noise, and the steps at which all episodes are upset.

    :param episodes: The readings and the set points of each seed.
    :param band: As a share of the step.
    :param likely: Where the same plant upset another controller.
    """
    holds = [_holds(*own) for own in episodes.values()]
    noise = _noise([hold for own in holds for hold in own])
    typical = float(np.median([abs(hold.step) for own in holds for hold in own if hold.step] or [0.0]))
    if upset_at is None:
        floor = max(band * typical / 4, 4 * noise, 2.5 * _resolution(episodes))
        upsets, common = with_common([[step for hold in own for step in _upsets(hold, floor)] for own in holds], likely)
    else:
        upsets, common = [sorted(upset_at)] * len(holds), sorted(upset_at)
    responses: list[Response] = []
    for seed, own, steps in zip(episodes, holds, upsets, strict=True):
        for hold in own:
            end = hold.start + len(hold.readings)
            for start, stop in pairwise([hold.start, *(step for step in steps if hold.start < step < end), end]):
                if len(errors := hold.readings[start - hold.start : stop - hold.start] - hold.set_point) < SHORTEST:
                    continue
                tail, peak = _tail(errors), float(np.abs(errors).max())
                found = Response(seed, "neither", start, stop, float(tail.mean()), float(np.ptp(tail)), peak)
                if start > hold.start:
                    rest = responses[-1].offset if responses and responses[-1].end == start else 0.0
                    found = _of_upset(found, errors, rest, band * max(typical, peak), noise, dt)
                elif abs(hold.step) > typical / 10 and max(abs(hold.step), np.abs(tail).max()) > 10 * noise:
                    found = _of_step(found, errors, hold.step, band, noise, dt)
                responses.append(found)
    return responses, noise, common


def _holds(readings: np.ndarray, set_points: np.ndarray) -> list[_Hold]:
    """At an episode's start, the step is from where the reading stands."""
    holds, before = [], np.append(readings[:1], set_points)
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(set_points)) + 1).tolist(), len(readings)]):
        if end - start >= SHORTEST:
            was_moving = start > 1 and set_points[start - 2] != set_points[start - 1]
            step = 0.0 if was_moving else float(set_points[start] - before[start])
            holds.append(_Hold(start, readings[start:end], float(set_points[start]), step))
    return holds


def _upsets(hold: _Hold, floor: float) -> list[int]:
    floor = max(floor, 1e-6 * abs(hold.set_point))  # the rounding of float32
    step = hold.step if abs(hold.step) > 2 * floor else 0.0
    return [hold.start + position for position in find_upsets(hold.readings - hold.set_point, floor, step)]


def _noise(holds: list[_Hold]) -> float:
    """Take it from the floor of the spectrum, late in each hold, so that an oscillation does not pass for noise."""
    powers = []
    for hold in holds:
        if (size := min(32, half := len(hold.readings) // 2)) >= 12:
            blocks, window = hold.readings[-(half // size) * size :].reshape(-1, size), np.hanning(size)
            spectra = np.abs(np.fft.rfft((blocks - blocks.mean(axis=1, keepdims=True)) * window)) ** 2
            powers += list(np.median(spectra[:, 2:], axis=1) / np.square(window).sum())
    return math.sqrt(np.median(powers) / math.log(2)) if powers else 0.0


def _resolution(episodes: dict[int, tuple[np.ndarray, np.ndarray]]) -> float:
    """A coarse sensor moves in jumps of this size, which are no upsets."""
    levels = np.unique(np.concatenate([readings for readings, _ in episodes.values()]))
    return float(np.diff(levels).min()) if len(levels) > 4 else 0.0


def _tail(values: np.ndarray) -> np.ndarray:
    return values[-(len(values) // 5) :]


def _finals(errors: np.ndarray) -> list[float]:
    """The errors on which it may have come to rest. None but 0 is likely while it creeps on towards the set point."""
    tail = _tail(errors)
    early, late = (float(half.mean()) for half in np.array_split(tail, 2))
    return [0.0] if abs(late) <= 4 * (abs(early) - abs(late)) else [float(tail.mean()), 0.0]


def _of_step(found: Response, errors: np.ndarray, step: float, band: float, noise: float, dt: float) -> Response:
    found = replace(found, cause="step", rise_time=math.inf, settling_time=math.inf)
    for final in _finals(errors):
        if (way := final - float(errors[0])) / step < 0.1:  # Standing still is no way to settle.
            continue
        smooth, width = _smoothed(errors, _rise((errors - errors[0]) / way) / 2, band * abs(way), noise)
        shares, settling = (smooth - errors[0]) / way, _settling(errors - final, smooth - final, width, noise)
        found = replace(
            found,
            rise_time=_rise(shares) * dt,
            overshoot=100 * max(0.0, float(shares.max()) - 1),
            settling_time=settling * dt,
            band=width,
            widened=100 * width / abs(way) if width > band * abs(way) else None,
        )
        if settling < math.inf:
            break
    return found


def _of_upset(found: Response, errors: np.ndarray, rest: float, band: float, noise: float, dt: float) -> Response:
    """To recover is to come back to the set point, or to the error at which it had come to ``rest``."""
    smooth, width = _smoothed(errors, int(np.abs(errors).argmax()) / 2, band, noise)
    settling = min(_settling(errors - final, smooth - final, width, noise) for final in (0.0, rest))
    return replace(found, cause="upset", settling_time=settling * dt, band=width)


def _smoothed(errors: np.ndarray, most: float, band: float, noise: float) -> tuple[np.ndarray, float]:
    """Average as many readings as the band needs, up to ``most``. Return them, and a band that the rest fits in."""
    side = int(min(most, len(errors) / 10, (20 * noise / band) ** 2 if band else 0) / 2)
    count = 2 * side + 1
    smooth = np.convolve(np.pad(errors, side, mode="symmetric"), np.full(count, 1 / count), mode="valid")
    return smooth, float(max(band, 6 * noise / math.sqrt(count)))


def _rise(shares: np.ndarray) -> float:
    return int(np.argmax(shares >= 0.9) - np.argmax(shares >= 0.1)) if shares.max() >= 0.9 else math.inf


def _settling(distances: np.ndarray, smooth: np.ndarray, band: float, noise: float) -> float:
    """A response has settled only if it stays in the band through its last fifth. Averaging hides no chatter."""
    outside = np.flatnonzero((np.abs(smooth) > band) | (np.abs(distances) > band + 5 * noise))
    steps = int(outside[-1]) + 1 if len(outside) else 0
    return steps if steps <= len(distances) - len(_tail(distances)) else math.inf
