"""A linear law that keeps the limits from many states. Guards need only fall back on it, which takes few sums."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.gauges import Gauges
from hw_export.plant.guards.levers import Levers
from hw_export.plant.guards.shape import Shape
from hw_export.rules.sat.solver import Deadline

MARGIN = 0.002  # of a row's width, in each stride
_DIRECTIONS, _TRIES = 800, 400


@dataclass(frozen=True)
class Law:
    """The actions that the plant uses are ``gains @ point + offsets``, give or take ``play``.

    :param slopes: Of the plant's move under it.
    :param pace: The share that a row takes of the stride that would calm it most.
    """

    gains: np.ndarray
    offsets: np.ndarray
    play: np.ndarray
    slopes: np.ndarray
    pace: float

    def tries(self, points: np.ndarray, levers: Levers) -> np.ndarray:
        """Return the extremes of all actions, as ``[points, tries, actions]``."""
        signs = np.array(list(itertools.product((-1, 1), repeat=len(self.play))))
        found = np.tile(levers.idle, (len(points), len(signs), 1))
        found[:, :, levers.used] = (points @ self.gains.T + self.offsets)[:, None] + signs * self.play
        return found

    def strides(self, rows: np.ndarray) -> np.ndarray:
        """A longer stride than this would stir up a fast mode, or take all damping from a slow one."""
        bends = (speeds := rows @ self.slopes) @ self.slopes
        return np.maximum(-self.pace * (speeds * bends).sum(axis=1) / ((bends * bends).sum(axis=1) + 1e-300), 1)


class Lawmaker:
    """Tunes a law on the plant's linear part, by the very cuts that will make its set.

    :param limits: The states that keep the limits.
    :param gap: The share of each action's range in which the law leaves it free.
    :param rows: About the most that the set may have.
    """

    def __init__(
        self, frame: Frame, levers: Levers, gauges: Gauges, limits: Shape, gap: float, pace: float, rows: int
    ) -> None:
        self._gauges, self._limits, self._pace, count = gauges, limits, pace, frame.count
        self._sizes = np.ptp(levers.reach, axis=1).clip(min=1e-30)
        self._play = np.maximum(gap, levers.coarseness) * self._sizes / 2
        low, high = np.array([own[[0, -1]] for own in levers.targets]).T
        self._ends = np.append(high + self._play, self._play - low)
        near = (limits.corners.mean(axis=0) + frame.start.mean(axis=0)) / 2
        self._point, self._action = _rest(frame, levers, near, (low + high) / 2)
        self._free, push = np.hsplit(frame.slopes(self._point, levers.whole(self._action)), [count])
        self._push, self._start = push[:, levers.used], frame.start - self._point
        self._shocks = frame.moves(self._point[None], levers.whole(self._action)[None])[0, 0]
        bounding = ~frame.pending(limits)
        self._rows, self._room = limits.rows[bounding], (limits.limits - limits.rows @ self._point)[bounding]
        self._rng = np.random.default_rng(0)
        self._directions, self._generations = self._rng.standard_normal((count, _DIRECTIONS)), rows // 8

    def best(self, deadline: Deadline) -> tuple[Law, Shape | None]:
        """Return the law, and the states within the limits at which the actions can follow it."""

        def regulator(weights: np.ndarray) -> np.ndarray:
            free, costs = np.eye(len(self._free)) + self._free, np.split(np.exp(weights), [len(self._free)])
            return self._sizes[:, None] * _regulator(free, self._push * self._sizes, *costs)

        gains = regulator(self._climb(regulator, np.zeros(sum(self._push.shape)), 3.0, deadline))
        scales = np.abs(gains) + 0.05 * np.abs(gains).max(axis=1, keepdims=True)
        law = self._law(gains + scales * self._climb(lambda own: gains + scales * own, 0 * gains, 0.2, deadline))
        shape: Shape | None = self._limits
        for row, limit in zip(
            np.vstack([law.gains, -law.gains]), self._ends - np.append(law.offsets, -law.offsets), strict=True
        ):
            shape = shape and shape.cut(row, limit)
        return law, shape

    def _climb(
        self, gains: Callable[[np.ndarray], np.ndarray], best: np.ndarray, step: float, deadline: Deadline
    ) -> np.ndarray:
        highest = self._score(self._law(gains(best)))
        for size in np.geomspace(step, step / 15, _TRIES):
            deadline.check()
            other = best + size * self._rng.standard_normal(best.shape)
            if (score := self._score(self._law(gains(other)))) > highest:
                best, highest = other, score
        return best

    def _law(self, gains: np.ndarray) -> Law:
        seen = self._gauges.seen(gains)
        play = self._play + self._gauges.blur(seen, self._limits)
        return Law(seen, self._action - seen @ self._point, play, self._free + self._push @ seen, self._pace)

    def _score(self, law: Law) -> float:
        """The size of the set that the law keeps, which counts for little until it holds the start."""
        if not (slowest := np.abs(1 + np.linalg.eigvals(law.slopes)).max()) < 1 - 1e-9:
            return -1e9 * slowest
        rows = [np.vstack([self._rows, law.gains, -law.gains])]
        rooms = [np.append(self._room, self._ends - np.append(self._action, -self._action))]
        for _ in range(self._generations):
            own, strides = rows[-1], law.strides(rows[-1])
            shocks = (own @ self._shocks.T).max(axis=1) + np.abs(own @ self._push) @ law.play
            rows.append(own + strides[:, None] * (own @ law.slopes))
            rooms.append(rooms[-1] - strides * shocks)
        shares = np.array(rooms) / np.abs(rooms[0]).clip(min=1e-9) - 0.1
        if not (least := shares.min()) > 0:
            return -1e3 + max(float(np.nan_to_num(least, nan=-1e5)), -1e5)
        scaled = (np.array(rows) / (shares * rooms[0])[:, :, None]).reshape(-1, len(self._point))
        reach = np.maximum(scaled * self._start[0], scaled * self._start[1]).sum(axis=1).max() * 0.9
        heights = scaled @ self._directions
        outline = heights.max(axis=0).clip(min=1e-3)
        # The last rows must be far from cutting, or the set would need yet more.
        unfinished = (heights[-len(rows[0]) :].max(axis=0) / outline).max()
        return float(np.log(np.mean(outline**-3.0)) - 10 * np.log(max(reach, 0.85)) - 10 * max(unfinished - 0.5, 0))


def _rest(frame: Frame, levers: Levers, point: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a point and actions, close to those given, at which the plant stands still."""
    count, near = frame.count, np.append(point, actions)
    columns = [*range(count), *(count + action for action in levers.used)]
    sizes = np.append(np.ones(count), np.ptp(levers.reach, axis=1) / 2)
    for _ in range(10):
        slopes = frame.slopes(point, levers.whole(actions))[:, columns]
        move = frame.moves(point[None], levers.whole(actions)[None], usual=True).ravel()
        change = np.linalg.lstsq(slopes * sizes, slopes @ (np.append(point, actions) - near) - move, rcond=1e-9)[0]
        point, actions = np.split(near + sizes * change, [count])
        point = point.clip(-0.99, 0.99)
    return point, actions


def _regulator(free: np.ndarray, push: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return the LQR's gains for these weights. Each round of the Riccati equation doubles the horizon."""
    power, reach, cost = free, push / actions @ push.T, np.diag(states)
    for _ in range(24):
        inverse = np.linalg.pinv(np.eye(len(free)) + reach @ cost)
        reach, cost = reach + power @ inverse @ reach @ power.T, cost + power.T @ cost @ inverse @ power
        if not 1e-6 < np.abs(power := power @ inverse @ power).max() < 1e9:
            break
    return -np.linalg.pinv(np.diag(actions) + push.T @ cost @ push) @ push.T @ cost @ free
