"""A first look at the plant, under random actions: its pace, its episodes, and what moves its sensors."""

import math
import time
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv

from hw_export.sources.envs.tasks import ENDLESS_STEPS
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.run_folder import as_json
from sb3_dwc.designing.bench import Actor, Bench, Episode, Trace, score_of
from sb3_dwc.designing.crew import Station
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.plant import Terms
from sb3_dwc.wrappers import changing_wrappers

MOST_STEPS = 10_000  # of any episode
_ENDLESS = 1000  # steps, where an episode is cut that does not end by itself
_WANTED, _LEAST_EPISODES, _LEAST_HORIZON = 200, 50, 30  # episodes that the time should and must allow, and their steps
_TWINS, _MOST_TWINS, _ROWS = 8, 96, 2000
_HOLDS, _REACHES = (0.005, 0.02, 0.05, 0.2), (1, 1, 0.5, 0.3, 0.1, 0.01)  # shares of an episode and of a range
_RUNAWAY = 20  # times as far as at half the time, which only an unstable plant gets
_STILL = 0.8  # the share of steps in which a set point stays as it is
_TOLD = 0.1  # the share of a sensor's next change that only the past tells, if the plant needs memory


class Glance(NamedTuple):
    """
    :param step: The seconds that one takes, and ``reset`` likewise.
    :param length: The time limit, or else the longest episode that ended by itself, or 0.
    """

    observation_space: spaces.Space
    action_space: spaces.Space
    step: float
    reset: float
    length: int
    has_limit: bool
    wrappers: list[str]
    task: dict[str, Any]

    def horizon(self, seconds: float) -> int:
        """Return where episodes are cut, if all cores together have that much time."""
        if (least := _LEAST_EPISODES * (self.reset + _LEAST_HORIZON * self.step)) > seconds:
            call, own = ("reset", self.reset) if self.reset > _LEAST_HORIZON * self.step else ("step", self.step)
            raise ValueError(
                f"A {call} of the environment takes {own:.2g} s, and even the roughest design would need "
                f"{least / seconds:.3g} times the time. Allow more minutes, or give a faster model of the plant."
            )
        whole = self.length if self.has_limit else max(self.length, _ENDLESS)
        # An episode that is shorter than its reset would save nothing.
        return min(whole, MOST_STEPS, max(int(max(seconds / _WANTED, self.reset) / self.step), _LEAST_HORIZON))


def glance(station: Station, seconds: float) -> Glance:
    """Time the calls, and see whether an episode without a time limit ends."""
    (plant,) = station.plants(1, Terms(ENDLESS_STEPS, ENDLESS_STEPS))
    plant.reset(seed=0)  # The first may load or compile something.
    actions, length, until = plant.action_space, 0, time.monotonic() + seconds
    times, resets = list[float](), list[float]()
    actions.seed(0)
    while not times or (len(times) < 100 and time.monotonic() < until):
        start = time.monotonic()
        plant.reset(seed=len(times))
        resets.append(time.monotonic() - start)
        for step in count(1):
            action, start = actions.sample(), time.monotonic()
            _, _, terminated, truncated, _ = plant.step(action)
            times.append(time.monotonic() - start)
            if terminated or truncated:
                length = max(length, step * (step < ENDLESS_STEPS and not plant.fault))
            if terminated or truncated or time.monotonic() > until or (plant.limit and step == 100):
                break
    alone, paces = DummyVecEnv([lambda: plant.env]), (float(np.median(times)) + 1e-6, min(resets))
    notes = changing_wrappers(alone), as_json(LiveRun(Path(), venv=alone).task) or {}
    return Glance(plant.observation_space, actions, *paces, plant.limit or length, bool(plant.limit), *notes)


def _wander(harness: Harness, steps: int, scripts: list[int]) -> Actor:
    """Each lane holds random actions for a time of its own, within a range of its own."""
    rngs, (low, high), age = list(map(np.random.default_rng, scripts)), harness.ends, count()
    holds = np.array([math.ceil(min(steps, 400) * rng.choice(_HOLDS)) for rng in rngs])
    middles = np.array([[rng.uniform(low, high), (low + high) / 2, harness.rest][rng.integers(3)] for rng in rngs])
    reaches = np.array([np.maximum(rng.choice(_REACHES) * harness.ranges / 2, _grain(harness)) for rng in rngs])
    actions = middles.copy()

    def act(*_: np.ndarray) -> np.ndarray:
        for lane in np.flatnonzero(next(age) % holds == 0):
            least, most = np.clip([middles[lane] - reaches[lane], middles[lane] + reaches[lane]], low, high)
            actions[lane] = rngs[lane].uniform(least, most)
        return actions

    return harness.actor(act, len(scripts))


def _grain(harness: Harness) -> np.ndarray:
    return np.abs([word.scale for word in harness.actions])


@dataclass(frozen=True)
class Survey:
    """The masks have an entry for each sensor.

    :param driven: Those that the actions move.
    :param given: Those that could be set points, since the actions do not move them or they mostly stand still.
    """

    trace: Trace
    driven: np.ndarray
    given: np.ndarray

    @property
    def varying(self) -> np.ndarray:
        return np.ptp(self.trace.sensors[:-1][self.trace.alive], axis=0) > 0

    @property
    def moving(self) -> np.ndarray:
        """Those that change within an episode."""
        return np.diff(self.trace.sensors, axis=0)[self.trace.alive].any(axis=0)

    @property
    def needs_memory(self) -> bool:
        """Whether the last step tells of the next what the present does not."""
        sensors, actions, _, alive = self.trace
        changes, rows = np.diff(sensors, axis=0)[..., self.driven], alive[1:]
        if rows.sum() < 100 or not self.driven.any():
            return False
        now = standard(np.c_[sensors[1:-1][rows], actions[1:][rows]])
        first, second = np.triu_indices(now.shape[1] * (now.shape[1] <= 12))
        now = np.c_[np.ones(len(now)), now, now[:, first] * now[:, second]]
        targets, past = standard(changes[1:][rows]), standard(np.c_[changes[:-1][rows], actions[:-1][rows]])
        fits = [own @ np.linalg.lstsq(own, targets, rcond=None)[0] for own in (now, np.c_[now, past])]
        without, with_past = (np.square(targets - own).mean(axis=0) for own in fits)
        return bool((without - with_past).max() > _TOLD)


def standard(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-300) * (np.ptp(rows, axis=0) > 0)


def survey(bench: Bench, harness: Harness) -> Survey:
    """Twins share a seed and differ in their actions. This also settles how the bench scores."""
    episodes, bench.ranges = list[Episode](), harness.ranges
    while not episodes or (sum(own.length for own in episodes) < _ROWS and len(episodes) < 2 * _MOST_TWINS):
        seeds = bench.seeds(max(bench.affordable(2 * _TWINS, 0.3) // 2, 2))
        pairs = [(script, seed) for seed in seeds for script in bench.seeds(2)]
        drive = partial(_wander, harness, bench.terms.end)
        episodes += bench.play_pairs(drive, pairs, record=True)
        if bench.affordable(2 * _TWINS, 0.3) < 2 * _TWINS:
            break
    lengths = [own.length for own in episodes]
    if all(own.fault for own in episodes) and (max(lengths) < 3 or not np.ptp(lengths)):
        raise ValueError(
            f"In every episode, whatever the actions, the environment {episodes[0].fault} by step {max(lengths) + 1}. "
            "Mend that first."
        )
    sensors, actions, rewards, alive = Trace.of(episodes)
    shared = (alive[:, ::2] & alive[:, 1::2])[..., None]
    driven = ((sensors[1:, ::2] != sensors[1:, 1::2]) & shared).any(axis=(0, 1))
    still = (np.diff(sensors, axis=0)[alive] == 0).mean(axis=0) > _STILL
    alive = alive & (np.arange(len(alive))[:, None] < _calm_steps(sensors[..., driven], alive))
    usual, poor = np.quantile((rewards[:-1][alive[1:]] if alive[1:].any() else rewards[alive]), [0.5, 0.05])
    bench.terms = bench.terms._replace(usual=float(usual), charge=min(float(poor), 0.0))
    missed = np.mean([own.has_failed * (bench.terms.horizon - own.length) for own in episodes])
    bench.chance = min(
        score_of(episodes), float(np.mean([own.total for own in episodes]) + missed * bench.terms.charge)
    )
    return Survey(Trace(sensors, actions, rewards, alive), driven, ~driven | still)


def _calm_steps(sensors: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """The steps of each episode before an unstable plant runs away. Later ones would drown all else in any fit."""
    strayed, steps = np.maximum.accumulate(np.abs(sensors - sensors[0])), alive.sum(axis=0)
    for episode, own in enumerate(strayed.swapaxes(0, 1)):
        while (n := steps[episode]) > 8 and ((own[n] > _RUNAWAY * own[n // 2]) & (own[n // 2] > 0)).any():
            steps[episode] = n * 3 // 4
    # One episode may jump by chance, as when dead time has passed.
    return steps if (steps < alive.sum(axis=0)).mean() > 0.5 else alive.sum(axis=0)
