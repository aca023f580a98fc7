"""The direct search: CMA-ES moves a law's weights in closed loop, for as long as that gains."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from cmaes import CMA

from sb3_dwc.designing.bench import CHECKS, MOST_CHECKS, Bench, Episode, Trace, score_of
from sb3_dwc.designing.bends import with_ramps
from sb3_dwc.designing.frame import Frame
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.linear import Linear, drive_linear
from sb3_dwc.designing.set_points import Error, find_errors
from sb3_dwc.designing.starts import Starts
from sb3_dwc.designing.survey import Survey

_STARTS, _GENERATIONS, _SHRINK = 120, 9, 0.6
_SOUNDINGS, _FIRST_REACH, _MOST_REACH = 3, 0.1, 0.6
_COARSE, _FINE = 0.08, 0.04  # shares of the cost, by which a first step along one axis changes it
_THOROUGH = 25.0  # seconds of a core
_GAIN, _LEAP = 0.01, 0.3  # shares of the cost: a round that gains less has stalled, and more calls for a new frame
_FEW_SENSORS, _FEW_WEIGHTS = 8, 16
_RUNAWAY = 30  # times as far as most episodes stray


class Tuner:
    """``law`` is the best so far. Its ``episodes`` are on seeds that stay the same, and ``trace`` holds their steps.

    :param goes_on: Asked after each round.
    """

    law: Linear | None = None
    errors: tuple[Error, ...] = ()  # as the rewards show them, since the search may move the law's own

    def __init__(self, bench: Bench, harness: Harness, survey: Survey, goes_on: Callable[[], bool]) -> None:
        self._bench, self._harness, self._survey, self._goes_on = bench, harness, survey, goes_on
        self._drive, self.episodes = partial(drive_linear, harness), list[Episode]()

    @property
    def score(self) -> float:
        """On the episodes that all rivals play."""
        return score_of(self.episodes[:CHECKS]) if self.law else -np.inf

    @property
    def trace(self) -> Trace:
        """Without any episode that ran away, since that would set every scale."""
        sensors = Trace.of(self.episodes).sensors
        strays = np.abs(sensors - np.median(sensors[0], axis=0)).max(axis=0)
        usual = np.quantile(strays, 0.75, axis=0, method="higher")
        is_wild = ((strays > _RUNAWAY * usual) & (usual > 0)).any(axis=1)
        return Trace.of([own for own, wild in zip(self.episodes, is_wild, strict=True) if not wild] or self.episodes)

    @property
    def is_done(self) -> bool:
        return self._bench.is_perfect(score_of(self.episodes)) or not self._goes_on()

    def offer(self, law: Linear, slack: float = 0.0) -> float:
        """Take a law if it loses at most that share of the cost. Return the share that it gains."""
        bench, gain = self._bench, np.inf
        count = min(len(self.episodes) + CHECKS, MOST_CHECKS)  # The nearer the end, the finer the differences.
        episodes = bench.check(self._drive, law, 0, count)
        scores = np.array([own.score for own in episodes])
        if self.law:
            self.episodes = self.episodes[: len(episodes)] + bench.check(
                self._drive, self.law, len(self.episodes), count
            )
            gain = -np.subtract(*bench.merits([self.episodes, episodes])) / bench.cost(score_of(self.episodes))
            scores = scores if gain >= -slack else np.minimum(scores, [own.score for own in self.episodes])
        if gain >= -slack:
            self.law, self.episodes = law, episodes
        bench.stress(scores)
        self._bench.clock.show(f"searching for a law, best return {self.score:,.5g}")
        return float(gain)

    def search(self, errors: tuple[Error, ...]) -> None:
        """Find a first law, tune its plainest weights, and then all of them."""
        self._begin(errors)
        self.errors = errors
        if self.law and self._bench.is_perfect(self.score):
            self.offer(self.law)  # for more episodes
        for _ in range(3):
            self._tune(self._live(wide=False), _COARSE, [1], rounds=2)
            # Only now are there states near the set points.
            if self.is_done or not (again := find_errors(self._survey, [self.trace])):
                break
            if is_new := _pairs(again) != _pairs(errors):
                self._begin(errors := again)
            self.errors = again
            self.offer(self._with_errors(again), slack=0.1)
            if not is_new:
                break
        if self._live(wide=True).sum() > _FEW_WEIGHTS:
            self._tune(self._live(wide=False), _COARSE, [2])
        self._refine(self._live(wide=True), _FINE, [2, 3, 4])

    def bend(self) -> None:
        """Give the law ramps, and tune them with the weights that it has."""
        if self.law and not self.is_done:
            live = self.law.weights != 0
            self.law, allowed = with_ramps(self.law, self.trace)
            self._refine(np.c_[live, allowed], _FINE / 2, [2, 4])

    def _refine(self, live: np.ndarray, change: float, efforts: list[int]) -> None:
        """Where steps are cheap, a search that has stalled starts anew with more episodes, until that gains nothing."""
        bench = self._bench
        until = bench.steps + bench.steps_in(_THOROUGH)
        self._tune(live, change, efforts)
        while bench.steps < until and not self.is_done:
            before = score_of(self.episodes)
            self._tune(live, change, [4, 8])
            if score_of(self.episodes) < before + _GAIN * bench.cost(before):
                break

    def _begin(self, errors: tuple[Error, ...]) -> None:
        starts = Starts(self._survey, self._harness, errors, self._bench.rng)
        laws = [starts.draw() for _ in range(max(self._bench.affordable(_STARTS, 0.2), 4))]
        self._bench.clock.show("trying first laws")
        ranked = self._bench.race(
            self._drive, laws, [(len(laws), 1), (len(laws) // 4, 2), (max(len(laws) // 20, 1), 8)]
        )
        self.offer(ranked[0][0])

    def _with_errors(self, errors: tuple[Error, ...]) -> Linear:
        """The law with other errors. The total of one whose reading it had keeps its weights."""
        assert self.law
        law, start = self.law, self.law.blocks.totals.start
        places = {own.reading: place for place, own in enumerate(law.errors)}
        totals, limits = np.zeros((len(law.bias), len(errors))), np.tile([-1e30, 1e30], (len(errors), 1))
        for index, own in enumerate(errors):
            if (place := places.get(own.reading)) is not None:
                totals[:, index], limits[index] = law.weights[:, start + place], law.limits[place]
        return replace(law, weights=np.c_[law.weights[:, :start], totals], errors=errors, limits=limits)

    def _live(self, wide: bool) -> np.ndarray:
        assert self.law
        survey, blocks = self._survey, self.law.blocks
        readings, set_points = np.zeros((2, len(survey.driven)), bool)
        for own in self.law.errors:
            readings[own.reading] = True
            set_points[own.set_point] |= bool(own.gain)
        is_few, live = survey.driven.sum() <= _FEW_SENSORS, np.zeros(self.law.weights.shape, bool)
        live[:, blocks.sensors], live[:, blocks.totals] = survey.varying, True
        live[:, blocks.changes] = readings | (survey.driven & (is_few and (wide or survey.needs_memory)))
        if wide:
            live[:, blocks.changes] |= set_points & survey.moving
            live[:, blocks.lags], live[:, blocks.last] = readings, np.eye(len(live), dtype=bool) | (len(live) == 2)
        return live | (self.law.weights != 0)

    def _reaches(self, frame: Frame, change: float) -> np.ndarray:
        """Return the step along each axis that changes the cost by that share. Feedback forgives some far more."""
        bench, reaches = self._bench, np.full(frame.size, _FIRST_REACH)
        for _ in range(max(bench.affordable(_SOUNDINGS * 2 * frame.size, 0.1) // (2 * frame.size), 1)):
            points = [np.zeros(frame.size), *np.diag(reaches), *-np.diag(reaches)]
            merits = bench.merits(bench.play_hard(self._drive, list(map(frame.law, points)), 1))
            changes = np.abs(merits[1:] - merits[0]).reshape(2, -1).max(axis=0) / max(
                bench.cost(merits[0]), bench.cost(self.score) / 3
            )
            reaches = np.minimum(reaches * ((change / (changes + 1e-9)) ** 0.6).clip(0.2, 2.5), _MOST_REACH)
        return reaches

    def _tune(self, live: np.ndarray, change: float, efforts: list[int], rounds: int = 100) -> None:
        """:param efforts: The episodes that each candidate plays. Whenever a round stalls, the next applies."""
        bench, search, efforts = self._bench, None, [*efforts, *[1] * self._bench.is_fixed]
        while efforts and (rounds := rounds - 1) >= 0 and not self.is_done:
            assert self.law
            if search is None:
                frame = Frame(self.law, live, ~self._survey.driven, self._harness, self.trace)
                reaches, size, seed = (
                    self._reaches(frame, change),
                    2 * int(3 + 1.5 * np.log(frame.size)),
                    bench.seeds(1)[0],
                )
                search = CMA(np.zeros(frame.size), min(2.5 / frame.size**0.5, 1), seed=seed, population_size=size)
                origin = best = np.zeros(frame.size)
            means, generations = [], _GENERATIONS + frame.size // 3
            for _ in range(max(bench.affordable(generations * size * efforts[0], 0.3) // (size * efforts[0]), 1)):
                points = [search.ask() for _ in range(size)]
                played = bench.play_hard(self._drive, [frame.law(origin + reaches * x) for x in points], efforts[0])
                search.tell(list(zip(points, -bench.merits(played), strict=True)))
                means.append(origin + reaches * search.mean)
            # Each episode has its own best law. The mean wanders among those, so an average of its places is better.
            gain = self.offer(frame.law(place := np.mean(means[-1 if bench.is_fixed else len(means) // 2 :], axis=0)))
            best = place if gain >= 0 else best
            if gain > _LEAP:
                search = None
            elif gain < _GAIN:  # It goes on from the best in shorter steps, but keeps the shape that it has learnt.
                efforts, reaches = efforts[1:], reaches * _SHRINK
                origin = best - reaches * search.mean


def _pairs(errors: tuple[Error, ...]) -> set[tuple[int, int]]:
    return {(own.reading, own.set_point) for own in errors}
