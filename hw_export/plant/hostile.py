"""Searching for a start, disturbances and noise under which the plant breaks a limit.

Many episodes run side by side, in a team for each end of each limit. Now and then those that came nearest to their
team's end are copied over the others, and the copies go on with other luck.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from hw_export.circuit import FLOAT32_MAX
from hw_export.circuit.memory import Earlier, State
from hw_export.passes.dead import remove_dead
from hw_export.plant.loop import UNBOUNDED, Loop
from hw_export.plant.trajectory import BEYOND, Controller, Trajectory, read, replay
from hw_export.ports.readings import read_edges

_EPISODES, _HISTORY_VALUES = 512, 1 << 24
# The steps of a round, and after how many the best are copied. Each pass through them is longer than the last.
_ROUNDS = ((64, 64), (128, 4), (64, 1), (256, 16), (16, 16), (512, 48))
_SPAN_STEPS = 256  # a state without limits may drift for ever


class Hostile:
    """Its ``spans`` are the least and the most that each state and register has been, as ``[2, columns]``."""

    def __init__(self, loop: Loop, seed: int = 0) -> None:
        self._loop, self._plant, self._rng = loop, loop.plant, np.random.default_rng(seed)
        plant, lean = loop.plant, remove_dead(loop.circuit)
        self._quick, self._exact = Controller(lean, loop.interface), Controller(loop.circuit, loop.interface)
        self.spans = np.tile([[np.inf], [-np.inf]], len(plant.states) + len(loop.rules))
        ends = np.vstack([plant.keep, plant.limits])
        ends[list(plant.pending)] = np.inf
        self._teams = np.argwhere(np.isfinite(ends))  # what is watched, and which end
        self._size = max(_EPISODES // len(self._teams), 16)
        self._free = np.append(np.zeros(len(plant.unknown), dtype=bool), ~plant.sensed)
        self._whole = self._free & np.array([False] * len(plant.unknown) + [own.integer for own in lean.sensors])
        # A free sensor first keeps to its space, and later goes wherever the circuit can tell a difference.
        wide = np.array([_beyond(own) for own in read_edges(lean)[: len(lean.sensors)]])
        spaces = np.array([(own.low, own.high) for own in lean.sensors])
        usual = np.where(np.abs(spaces) < UNBOUNDED, spaces, wide.clip(spaces[:, :1], spaces[:, 1:]))
        free = usual, np.where(self._whole[len(plant.unknown) :, None], usual, wide)
        sensors = (np.where(plant.sensed[:, None], plant.noise[:, None] * [-1, 1], own) for own in free)
        self._lucks = [_tidy(np.vstack([plant.unknown, own])) for own in sensors]
        self._nearest = np.inf, np.zeros((1, len(plant.states))), np.zeros((1, len(plant.unknown)))
        self._best: np.ndarray | None = None  # the most promising start of each team

    def rounds(self) -> Iterator[Trajectory | None]:
        """Yield what each round finds."""
        for number in itertools.count():
            (steps, window), passes = _ROUNDS[number % len(_ROUNDS)], number // len(_ROUNDS)
            most = _HISTORY_VALUES // (len(self._teams) * self._size * len(self._free))
            steps = max(2, min(steps << 2 * min(passes, 3) * (steps > 200), most))
            with np.errstate(all="ignore"):
                found = self._round(steps, window, self._lucks[passes % 2])
            yield found

    @property
    def nearest(self) -> tuple[str, float] | None:
        """What came nearest to a limit, and its value then."""
        return self._plant.tightest(*self._nearest[1:]) if np.isfinite(self._nearest[0]) else None

    def _round(self, steps: int, window: int, ranges: np.ndarray) -> Trajectory | None:
        plant, rng, count = self._plant, self._rng, len(self._teams) * self._size
        (watched, side), episodes = self._teams.repeat(self._size, axis=0).T, np.arange(count)
        states = starts = self._starts(count)
        luck, memory, scores = self._draw(ranges, count), None, np.full(count, -np.inf)
        history, origins, record = [], episodes, np.full(count, -np.inf)
        for step in range(steps):
            self._loop.check_time()
            if step % window == 0:
                restless = rng.choice([0.0, 0.02, 0.1, 0.3, 1.0], (count, len(ranges)))
                parents = self._select(scores) if step else episodes
                states, luck, origins, scores[:] = states[parents], luck[parents], origins[parents], -np.inf
                memory = memory and State(*(part[parents] for part in memory))
                restless = np.where((parents == episodes)[:, None] & (window < 8), 0.0, restless)
            luck = np.where(rng.random(luck.shape) < restless, self._draw(ranges, count), luck)
            history.append((luck, parents if step % window == 0 else episodes))
            unknowns = luck[:, : len(plant.unknown)]
            slack = np.nan_to_num(plant.slack(states, unknowns), nan=np.inf)
            if slack[episode := int(slack.argmin())] < self._nearest[0]:
                self._nearest = slack[episode], states[episode, None], unknowns[episode, None]
            if slack[episode] < BEYOND:
                lucks = []
                for own, before in reversed(history):
                    lucks.append(own[episode])
                    episode = before[episode]
                return replay(plant, self._exact, starts[episode], np.array(lucks[::-1]))
            readings = read(plant, states, luck)
            actions, memory = self._quick.act(readings, memory)
            if step < _SPAN_STEPS:
                self._note(states, readings, memory)
            states = plant.advance(states, actions, unknowns)
            reached = plant.watched(states, unknowns)[episodes, watched] * (2 * side - 1)
            scores = np.fmax(scores, reached)
            np.fmax.at(record, origins, reached)
        self._best = starts[record.reshape(-1, self._size).argmax(axis=1) + episodes[:: self._size]]
        return None

    def _select(self, scores: np.ndarray) -> np.ndarray:
        """Return whose state each episode takes: the worse half of a team take that of one in its best quarter."""
        order = np.argsort(-scores.reshape(-1, self._size), axis=1) + np.arange(0, len(scores), self._size)[:, None]
        parents, losers = np.arange(len(scores)), order[:, self._size // 2 :]
        parents[losers] = np.take_along_axis(order, self._rng.integers(self._size // 4, size=losers.shape), axis=1)
        return parents

    def _starts(self, count: int) -> np.ndarray:
        plant, rng = self._plant, self._rng
        ends = np.abs(np.hstack([plant.start, plant.keep]))
        far = (np.where(np.isfinite(ends), ends, 0).max(axis=1, keepdims=True) + 1) * 10 ** rng.uniform(0.1, 2)
        ranges = _tidy(np.where(np.isfinite(plant.start), plant.start, far * [-1, 1]))
        starts = _between(ranges, _shares(rng, (count, len(ranges)), 0.5))
        if self._best is not None:
            near = rng.normal(size=starts.shape) * np.ptp(ranges, axis=1) * 10 ** rng.uniform(-3, -1, (count, 1))
            starts[::3] = (self._best.repeat(self._size, axis=0) + near)[::3].clip(*ranges.T)
        for state, (action, _) in plant.pending.items():
            if self._loop.circuit.actions[action].discrete:
                starts[:, state] = np.rint(starts[:, state]).clip(*ranges[state])
        return starts

    def _draw(self, ranges: np.ndarray, count: int) -> np.ndarray:
        luck = _between(ranges, _shares(self._rng, (count, len(ranges)), np.where(self._free, 0.3, 0.75)))
        return np.where(self._whole, np.rint(luck), luck)

    def _note(self, states: np.ndarray, readings: np.ndarray, memory: State | None) -> None:
        held = np.zeros((len(states), 0)) if memory is None else memory.held.astype(np.float64)
        for column, rule in zip(held.T, self._loop.rules.values(), strict=True):
            if isinstance(rule, Earlier):
                column[:] = readings[:, rule.sensor]
        values = np.hstack([states, held]).clip(-1e30, 1e30)
        self.spans = np.array([np.fmin(self.spans[0], values.min(axis=0)), np.fmax(self.spans[1], values.max(axis=0))])


def _shares(rng: np.random.Generator, shape: tuple[int, int], at_ends: float | np.ndarray) -> np.ndarray:
    shares = np.round(rng.random(shape), 4)
    return np.where(rng.random(shape) < at_ends, np.rint(shares), shares)


def _between(ranges: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return (ranges[:, 0] * (1 - shares) + ranges[:, 1] * shares).clip(*ranges.T)


def _tidy(ranges: np.ndarray) -> np.ndarray:
    """Undo the outward rounding of ends that were written as decimals."""
    return np.array([[float(f"{end:.15g}") for end in own] for own in ranges]).clip(ranges[:, :1], ranges[:, 1:])


def _beyond(edges: np.ndarray) -> tuple[float, float]:
    edges = edges[np.abs(edges) < FLOAT32_MAX]
    low, high = (edges.min(), edges.max()) if len(edges) else (0.0, 0.0)
    margin = (high - low) / 16 or max(abs(low), 1.0)
    return low - margin, high + margin
