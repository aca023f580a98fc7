"""Playing many controllers on the same seeds, on all cores, and ranking them."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from sb3_dwc.designing.crew import Crew, OutOfTime, Station
from sb3_dwc.designing.plant import Plant, Terms
from sb3_dwc.distillation.comparison import SEEDS

# Maps flat ``[lanes, sensors]`` to ``[lanes, actions]``, for one episode in each lane.
Actor = Callable[[np.ndarray], np.ndarray]
# Makes the actor for a controller in each lane. It is sent to the workers.
Drive = Callable[[list[Any]], Actor]

_LANES, _BATCH_SECONDS = 32, 3e-3  # Side by side, episodes share the cost of NumPy's calls.
_OVERHEAD = 6e-6  # seconds that a step takes outside the environment
_SIZE, _NOISE = 0.01, 0.005  # what it is worth to be e times smaller or quieter, as shares of the cost
_STILL = 1e-3  # an action's mean move, as a share of its range, below which none is quieter
_REGULATES = 0.25  # the share of random actions' regret that a regulator leaves at most
_ALIKE = 8  # episodes that must agree to show that the seed changes nothing
CHECKS, MOST_CHECKS = 16, 64


class Trace(NamedTuple):
    """Episodes as ``[step, episode]``. ``sensors`` has a step more, and ``alive`` says which steps were taken."""

    sensors: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    alive: np.ndarray

    @classmethod
    def of(cls, episodes: Sequence["Episode"]) -> "Trace":
        lengths = np.array([own.length for own in episodes])

        def padded(parts: Sequence[np.ndarray], steps: int) -> np.ndarray:
            return np.stack([part[np.arange(steps).clip(max=len(part) - 1)] for part in parts], axis=1)

        steps, parts = max(lengths.max(), 1), zip(*(own.steps for own in episodes), strict=True)
        sensors, actions, rewards = map(padded, parts, (steps + 1, steps, steps))
        return cls(sensors.astype(np.float64), actions, rewards, np.arange(steps)[:, None] < lengths)


class Episode(NamedTuple):
    """
    :param score: The return, with any charge for a failure.
    :param top: The best reward, but for the last, which may hold a prize.
    :param moves: How far each action moved in a step, on average.
    :param steps: The sensors, actions and rewards, if they were recorded.
    """

    score: float
    total: float
    length: int
    top: float
    moves: np.ndarray
    has_failed: bool
    fault: str
    steps: tuple[np.ndarray, ...]


def by_controller(controllers: list[Any]) -> list[tuple[Any, slice]]:
    """Return each controller with its run of lanes."""
    runs = [list(run) for _, run in groupby(range(len(controllers)), lambda lane: id(controllers[lane]))]
    return [(controllers[run[0]], slice(run[0], run[-1] + 1)) for run in runs]


def _side_by_side(plants: list[Plant], act: Actor, seeds: Sequence[int], record: bool, until: float) -> list[Episode]:
    space = plants[0].action_space
    for plant, seed in zip(plants, seeds, strict=True):
        plant.reset(seed=seed)
    seen, driven, scores = [np.stack([plant.sensors for plant in plants])], [], [0.0] * len(plants)
    running, shape = list(range(len(plants))), (len(plants), *(space.shape or ()))
    while running:
        if time.monotonic() > until:
            raise OutOfTime
        driven.append(act(seen[-1]))
        actions, playing, running = driven[-1].astype(space.dtype).reshape(shape), running, []
        for lane in playing:
            _, reward, terminated, truncated, _ = plants[lane].step(actions[lane])
            scores[lane] += reward
            if not (terminated or truncated):
                running.append(lane)
        seen.append(np.array([plant.sensors for plant in plants]))
    episodes, all_sensors, all_actions = [], np.stack(seen), np.stack(driven).astype(np.float64)
    for lane, (plant, score) in enumerate(zip(plants, scores, strict=True)):
        length, rewards = len(plant.rewards), np.array(plant.rewards or [0.0])
        actions, top = all_actions[: max(length, 1), lane], max(plant.rewards[:-1] or rewards)
        moves = np.abs(np.diff(actions, axis=0)).sum(axis=0) / len(actions)
        steps = (all_sensors[: length + 1, lane], actions, rewards) if record else ()
        episodes.append(Episode(score, float(rewards.sum()), length, top, moves, plant.has_failed, plant.fault, steps))
    return episodes


def _play(station: Station, drive: Drive, pairs: list[Any], lanes: int, terms: Terms, *options: Any) -> list[Episode]:
    episodes = []
    for rows in np.array_split(range(len(pairs)), math.ceil(len(pairs) / lanes)):
        controllers, seeds = zip(*(pairs[row] for row in rows), strict=True)
        episodes += _side_by_side(station.plants(len(rows), terms), drive(list(controllers)), seeds, *options)
    return episodes


class Bench:
    """``until`` is the share of the time at which playing raises ``OutOfTime``.

    :param copies: The most that a worker may make of the environment.
    :param step: The seconds that one takes.
    """

    ranges: np.ndarray  # of the actions
    chance: float  # the score of random actions

    def __init__(
        self, crew: Crew, cores: int, copies: float, terms: Terms, step: float, has_limit: bool, seed: int
    ) -> None:
        self.crew, self.clock, self.terms, self.rng = crew, crew.clock, terms, np.random.default_rng(seed)
        self._cores, self._step, self._pace, self._has_limit = cores, step, step / cores, has_limit
        self._lanes = int(np.clip(_BATCH_SECONDS / step, 1, min(_LANES, copies)))
        self.has_spare_worker = copies > 1
        self._longest, self._top, self._has_goal = 0, -math.inf, False
        self.until, self.steps, self.is_fixed = 1.0, 0, False
        self._checks, self._hardness = self.seeds(max(self.affordable(MOST_CHECKS, 0.015), 2)), np.zeros(0)

    def affordable(self, episodes: int, share: float = 1.0) -> int:
        """Return so many episodes, or fewer if those would take more than a share of the stage's time."""
        each = self._pace * self.terms.end
        return int(np.clip(share * self.clock.left(self.until) / each, 1, episodes))

    def steps_in(self, seconds: float) -> int:
        """About the steps that a free core takes in that time. It is rounded, so that runs of one seed agree."""
        return int(2 ** round(math.log2(seconds / (self._step + _OVERHEAD))))

    def seeds(self, count: int) -> list[int]:
        return self.rng.integers(*SEEDS, 1 if self.is_fixed else count).tolist()

    def play(
        self, drive: Drive, controllers: Sequence[Any], seeds: Sequence[int], record: bool = False
    ) -> list[list[Episode]]:
        """Return each controller's episodes."""
        episodes = self.play_pairs(drive, [(own, seed) for own in controllers for seed in seeds], record)
        played = [episodes[first : first + len(seeds)] for first in range(0, len(episodes), len(seeds))]
        if len(seeds) >= _ALIKE and any(own[0].moves.any() for own in played):
            self.is_fixed = all(len({(one.score, *one.moves) for one in own}) == 1 for own in played) and any(
                own[0].score % 1
                for own in played  # Whole returns can agree by chance.
            )
        return played

    def check(self, drive: Drive, controller: Any, first: int = 0, count: int = CHECKS) -> list[Episode]:
        """Record some of the episodes that show whether a stage still gains. Their seeds stay the same."""
        seeds = self._checks[first : 1 if self.is_fixed else count]
        return self.play(drive, [controller], seeds, record=True)[0] if seeds else []

    def stress(self, scores: np.ndarray) -> None:
        """Take a good controller's scores on the first checks, which tell ``play_hard`` the hard episodes."""
        regrets = np.maximum(self._ideal - scores, 0)
        self._hardness = regrets + 0.25 * regrets.mean() + 1e-300

    def play_hard(self, drive: Drive, controllers: Sequence[Any], count: int) -> list[list[Episode]]:
        """Play a few checks, drawn by their cost and weighed to make up for that.

        Ranks on a few random episodes would overlook the rare one in which a high gain is unstable.
        """
        if self.is_fixed or 2 * count > len(self._hardness):
            return self.play(drive, controllers, self.seeds(count))
        drawn = self.rng.choice(len(self._hardness), count, replace=False, p=self._hardness / self._hardness.sum())
        ideal, weights = self._ideal, self._hardness.mean() / self._hardness[drawn]
        return [
            [own._replace(score=ideal - w * (ideal - own.score)) for own, w in zip(row, weights, strict=True)]
            for row in self.play(drive, controllers, [self._checks[index] for index in drawn])
        ]

    def play_pairs(self, drive: Drive, pairs: list[tuple[Any, int]], record: bool = False) -> list[Episode]:
        start, options = time.monotonic(), (self._lanes, self.terms, record, self.clock.at(self.until))
        shares = np.array_split(range(len(pairs)), min(self._cores, len(pairs)))
        jobs = [self.crew.submit(_play, drive, [pairs[row] for row in rows], *options) for rows in shares]
        episodes = [episode for share in self.crew.results(jobs) for episode in share]
        steps = sum(own.length for own in episodes)
        self._pace += (len(shares) / self._cores * (time.monotonic() - start) / (steps + len(pairs)) - self._pace) / 4
        self._notice(episodes, len({id(controller) for controller, _ in pairs}))
        self.steps += steps
        return episodes

    def _notice(self, episodes: list[Episode], controllers: int) -> None:
        """Learn the best reward, and the length at which unlike controllers all find that their episodes end."""
        lengths, terms = {own.length for own in episodes if not own.fault}, self.terms
        self._longest, self._top = max([self._longest, *lengths]), max(self._top, *(own.top for own in episodes))
        if lengths == {self._longest} and controllers >= 4 and not (self._has_limit and self.steps):
            self.terms = terms._replace(end=self._longest)
        elif self._longest > terms.end:
            self.terms = terms._replace(end=terms.horizon)
        self._has_goal |= any(own.length < self.terms.end and not own.has_failed for own in episodes)

    @property
    def _ideal(self) -> float:
        """The score of the best reward at every step, or of reaching a goal at once."""
        return self.terms.end * (max(self._top, 0) if self._has_goal else self._top)

    def left(self, score: float) -> float:
        """The share of the way from random actions to the ideal that a score has yet to go."""
        if score <= self.chance:
            return 1.0
        return max(self._ideal - score, 0) / (max(self._ideal, score) - self.chance)

    def regulates(self, score: float) -> bool:
        return self.left(score) < _REGULATES

    def is_perfect(self, score: float) -> bool:
        return self._top > 0 and score > self.chance and math.isclose(score, self._ideal)

    def cost(self, score: float) -> float:
        """The size of a score, of which gains and ties are shares. An offset of all rewards does not inflate it."""
        regret = self._ideal - score
        return max(min(regret, abs(score)) if regret >= 0 else abs(score), 1e-6 * abs(score), 1e-300)

    def moves(self, episodes: Sequence[Episode]) -> float:
        """The actions' mean move in a step, as a share of their ranges."""
        return float(np.mean([own.moves for own in episodes] / (self.ranges + 1e-300)))

    def merits(self, played: Sequence[Sequence[Episode]], sizes: Any = 1.0) -> np.ndarray:
        """The mean scores, less a little for noise and size, which so decide among equals."""
        scores, moves = np.array([score_of(own) for own in played]), np.array([self.moves(own) for own in played])
        return scores - self.cost(scores.max()) * (_NOISE * np.log1p(moves / _STILL) + _SIZE * np.log(sizes))

    def race(
        self, drive: Drive, controllers: Sequence[Any], heats: Sequence[tuple[int, int]], sizes: Any = None
    ) -> list[tuple[Any, list[Episode]]]:
        """Return the controllers with their episodes, the best first. If time runs out, the heats so far decide.

        :param heats: Each has the number of leaders that go on to it, and of the episodes that they then play.
        """
        sizes, order = np.ones(len(controllers)) if sizes is None else np.array(sizes), np.arange(len(controllers))
        played: list[list[Episode]] = [[] for _ in controllers]
        for turn, (count, episodes) in enumerate(heats):
            field = order[:count]
            episodes = max(self.affordable(episodes * len(field), 0.5) // len(field), 1)
            runners, is_last = [controllers[index] for index in field.tolist()], turn == len(heats) - 1
            try:
                found = (
                    self.play(drive, runners, self.seeds(episodes))
                    if is_last
                    else self.play_hard(drive, runners, episodes)
                )
            except OutOfTime:
                if not turn:
                    raise
                break
            for index, own in zip(field, found, strict=True):
                played[index] += own
            order[:count] = field[np.argsort(-self.merits([played[i] for i in field], sizes[field]), kind="stable")]
            if self.is_fixed:
                break
        return [(controllers[index], played[index]) for index in order.tolist()]


def score_of(episodes: Sequence[Episode]) -> float:
    return float(np.mean([own.score for own in episodes]))
