"""The figures of all episodes: how each reading follows its set point, and what that takes of each action."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, SupportsFloat

import numpy as np

from hw_export.sources.envs.labels import Label
from zoo_plugins.tracking.pairs import Pair
from zoo_plugins.tracking.recording import Tape
from zoo_plugins.tracking.responses import Response, find_responses

_AT_AN_END = 0.005  # of the range: tanh never quite gets there


@dataclass(frozen=True)
class Figure:
    """Over the episodes or the responses. Both are None if there were none, and a time that never comes is infinite."""

    median: float | None
    worst: float | None

    @classmethod
    def of(cls, values: Iterable[SupportsFloat | None]) -> "Figure":
        known = [abs(float(value)) for value in values if value is not None]
        return cls(float(np.median(known)), max(known)) if known else cls(None, None)


@dataclass(frozen=True)
class Following:
    """How one reading follows its set point. The manual's page on tracking defines each figure.

    :param noise: The standard deviation of the white noise in the reading.
    :param common_upsets: The steps at which every episode is taken to be upset.
    """

    reading: str
    set_point: str | float
    unit: str
    mean_error: Figure
    offset: Figure
    ripple: Figure
    rise_time: Figure
    overshoot: Figure
    settling_time: Figure
    upset_peak: Figure
    recovery_time: Figure
    noise: float
    common_upsets: list[int]
    responses: list[Response] = field(repr=False)

    def after(self, cause: str) -> list[Response]:
        """The responses to a "step" or to an "upset"."""
        return [own for own in self.responses if own.cause == cause]


@dataclass(frozen=True)
class Effort:
    """What one action does.

    :param movement: Its mean change in a step. For a discrete action, the share of steps on which it changes.
    :param saturated: The share of steps at an end of its range.
    """

    action: str
    unit: str
    discrete: bool
    movement: Figure
    largest_move: Figure
    saturated: Figure


@dataclass(frozen=True, eq=False)
class Trace:
    """One episode, with a row for each step and a column for each pair or action."""

    seed: int
    readings: np.ndarray
    set_points: np.ndarray
    actions: np.ndarray


@dataclass(frozen=True)
class Tracking:
    """What ``track`` measured.

    :param dt: The seconds in a step. If it is None, times are in steps.
    :param band: The settling band, in percent of a step.
    :param ended_early: How many episodes the plant ended before their time, or left with a reading that is no number.
    """

    pairs: list[Following]
    actions: list[Effort]
    dt: float | None
    band: float
    ended_early: int
    traces: list[Trace] = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """Plain JSON values, with the first episode's trace. An infinite time is the text "inf"."""
        parts = {"pairs": list(map(asdict, self.pairs)), "actions": list(map(asdict, self.actions))}
        trace = {name: np.asarray(value).T.tolist() for name, value in vars(self.traces[0]).items()}
        return finite({"dt": self.dt, "band": self.band, "ended_early": self.ended_early, **parts, "trace": trace})


def finite(value: Any) -> Any:
    """Write each number that JSON cannot hold as text."""
    if isinstance(value, dict):
        return {str(key): finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Tracker:
    """What is to be measured on one plant.

    :param ends: The range of each action, or None for a discrete one.
    :param limit: The steps that an episode may last, if that is known.
    """

    pairs: list[Pair]
    sensors: list[Label]
    actions: list[Label]
    ends: list[tuple[float, float] | None]
    dt: float | None
    limit: int | None
    band: float
    upset_at: Sequence[int] | None

    @property
    def columns(self) -> list[int]:
        """The sensors to record: the readings, and then the set points."""
        return [own.reading for own in self.pairs] + [own.set_point or 0 for own in self.pairs]

    def measure(self, tapes: dict[int, Tape]) -> Tracking:
        traces = [self._trace(seed, tape) for seed, tape in tapes.items()]
        full = self.limit or max(len(tape.actions) for tape in tapes.values())
        early = sum(
            len(trace.actions) < (full if tape.terminated else len(tape.actions))
            for trace, tape in zip(traces, tapes.values(), strict=True)
        )
        pairs = [self._following(index, traces) for index in range(len(self.pairs))]
        actions = [self._effort(index, traces) for index in range(len(self.actions))]
        return Tracking(pairs, actions, self.dt, self.band, early, traces)

    def informed(self, tracking: Tracking, others: Iterable[Tracking]) -> Tracking:
        """A reading that is still moving hides an upset, which one of the ``others`` on this plant may have shown."""
        pairs = list(tracking.pairs)
        for other in others:
            for index, pair in enumerate(other.pairs):
                if pair.common_upsets and not pairs[index].common_upsets:
                    pairs[index] = self._following(index, tracking.traces, pair.common_upsets)
        return replace(tracking, pairs=pairs)

    def _trace(self, seed: int, tape: Tape) -> Trace:
        """It ends where the plant has run away to what is no number."""
        readings, sensed = np.split(tape.sensors, 2, axis=1)
        is_constant, constants = zip(*((own.set_point is None, own.constant) for own in self.pairs), strict=True)
        set_points = np.where(is_constant, constants, sensed)
        end = int(np.argmin([*(np.abs(readings - set_points) < 1e100).all(axis=1), False]))
        if not end:
            raise ValueError(f"With seed {seed}, a sensor of --track starts as NaN or infinite. Mend the environment.")
        return Trace(seed, readings[:end], set_points[:end], tape.actions[:end])

    def _following(self, index: int, traces: list[Trace], likely: Sequence[int] = ()) -> Following:
        pair, episodes = self.pairs[index], {t.seed: (t.readings[:, index], t.set_points[:, index]) for t in traces}
        responses, noise, common = find_responses(episodes, self.band / 100, self.dt or 1, self.upset_at, likely)
        steps, upsets = ([own for own in responses if own.cause == cause] for cause in ("step", "upset"))
        return Following(
            reading=self.sensors[pair.reading].name,
            set_point=pair.constant if pair.set_point is None else self.sensors[pair.set_point].name,
            unit=self.sensors[pair.reading].unit,
            mean_error=Figure.of(np.abs(readings - set_points).mean() for readings, set_points in episodes.values()),
            offset=Figure.of(own.offset for own in responses),
            ripple=Figure.of(own.ripple for own in responses),
            rise_time=Figure.of(own.rise_time for own in steps),
            overshoot=Figure.of(own.overshoot for own in steps),
            settling_time=Figure.of(own.settling_time for own in steps),
            upset_peak=Figure.of(own.peak for own in upsets),
            recovery_time=Figure.of(own.settling_time for own in upsets),
            noise=noise,
            common_upsets=common,
            responses=responses,
        )

    def _effort(self, index: int, traces: list[Trace]) -> Effort:
        label, actions, none = self.actions[index], [trace.actions[:, index] for trace in traces], Figure(None, None)
        moves = [np.abs(np.diff(own)) for own in actions if len(own) > 1]
        if (ends := self.ends[index]) is None:
            return Effort(label.name, label.unit, True, Figure.of(np.mean(own > 0) for own in moves), none, none)
        low, high = ends
        margin = _AT_AN_END * (high - low) if math.isfinite(high - low) else 0.0
        saturated = Figure.of(np.mean((own <= low + margin) | (own >= high - margin)) for own in actions)
        movement, largest = (Figure.of(map(of, moves)) for of in (np.mean, np.max))
        return Effort(label.name, label.unit, False, movement, largest, saturated)
