"""The plant as the search sees it: the states that matter, scaled from -1 to 1, under its worst unknowns."""

import itertools

import numpy as np

from hw_export.plant.guards.shape import Shape
from hw_export.plant.model import Plant
from hw_export.plant.polytope import Polytope

NUDGE = 1e-5
_MOST_CORNERS, _DRAWS, _CHUNK = 256, 64, 1 << 21


class Frame:
    """:param closed: bool ``[states, 2]``, the ends of ``window`` that bound the set. A state with none is free."""

    def __init__(self, plant: Plant, window: np.ndarray, closed: np.ndarray) -> None:
        self.plant, self.window, self.active = plant, window, np.flatnonzero(closed.any(axis=1))
        self.ends, self.closed, self.count = closed, closed[self.active], len(self.active)
        self.centre, half = window[self.active].mean(axis=1), np.ptp(window[self.active], axis=1) / 2
        self.half = np.where(half > 0, half, 1.0)
        self.box = Shape.box(-half / self.half, half / self.half)
        self.start = self.scaled(plant.start.T.clip(*window.T))

        rng, first = np.random.default_rng(0), len(plant.states) + len(plant.actions)
        read = {*plant.stepping.inputs, *plant.sensing.inputs, *plant.limited.inputs}
        ends = [np.unique(own) if first + i in read else own[:1] for i, own in enumerate(plant.unknown)]
        if np.prod(list(map(len, ends))) <= _MOST_CORNERS:
            corners = np.array(list(itertools.product(*ends)))
        else:
            corners = np.where(rng.random((_MOST_CORNERS, len(ends))) < 0.5, *plant.unknown.T)
        # The worst value of a state that is left free, such as an angle, can lie anywhere.
        free = any(state in read for state in range(len(window)) if state not in self.active)
        corners = corners[np.arange(max(len(corners), _DRAWS * free)) % len(corners)]
        self._unknowns = np.vstack([plant.unknown.mean(axis=1), corners]) if corners.size or free else corners
        shares = np.linspace(0, 1, len(self._unknowns))
        self._states = window[:, 0] + np.ptp(window, axis=1) * np.array([rng.permutation(shares) for _ in window]).T

    def scaled(self, states: np.ndarray) -> np.ndarray:
        return (states[:, self.active] - self.centre) / self.half

    def states(self, points: np.ndarray) -> np.ndarray:
        found = np.tile(self._states[0], (len(points), 1))
        found[:, self.active] = self.centre + self.half * points
        return found.clip(*self.plant.keep.T)

    def moves(self, points: np.ndarray, actions: np.ndarray, usual: bool = False) -> np.ndarray:
        """Return the change in one step as ``[points, actions, cases, axes]``. The ``usual`` case is one alone."""
        states, unknowns = self._cases(points, 1 if usual else None)
        shape = len(points), actions.shape[-2], states.shape[1]
        parts = states[:, None], actions[..., None, :], unknowns[:, None]
        inputs = [np.broadcast_to(own, (*shape, own.shape[-1])).reshape(np.prod(shape), -1) for own in parts]
        with np.errstate(all="ignore"):
            change = (self.plant.advance(*inputs) - inputs[0])[:, self.active] / self.half
        return np.nan_to_num(change, nan=1e9, posinf=1e9, neginf=-1e9).reshape(*shape, -1)

    def rises(self, points: np.ndarray, actions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the most that each row can rise in one step from each point, as ``[points, rows]``."""
        actions = np.broadcast_to(actions, (len(points), *actions.shape[-2:]))
        size = max(_CHUNK // (actions.shape[1] * len(self._unknowns) * max(len(rows), self.count)), 1)
        parts = (self.moves(points[at : at + size], actions[at : at + size]) for at in range(0, len(points), size))
        return np.vstack(
            [(own.reshape(-1, self.count) @ rows.T).reshape(len(own), -1, len(rows)).max(1) for own in parts]
        )

    def slopes(self, point: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return those of the usual move by each axis and then by each action."""
        nudges = NUDGE * np.append(np.ones(self.count), np.ptp(self.plant.actions, axis=1).clip(min=1e-30))
        near = np.append(point, actions) + np.vstack([np.diag(nudges), -np.diag(nudges)])
        moves = self.moves(near[:, : self.count], near[:, None, self.count :], usual=True).reshape(2, len(nudges), -1)
        return (moves[0] - moves[1]).T / (2 * nudges)

    def pending(self, shape: Shape) -> np.ndarray:
        """Return whether each row is an end of an action that is under way, which holds by itself."""
        return (shape.faces >= 0) & np.isin(self.active[shape.faces // 2], list(self.plant.pending))

    def sensed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that the sensors can give, followed by the states themselves."""
        states, unknowns = (own.reshape(len(points) * own.shape[1], -1) for own in self._cases(points))
        with np.errstate(all="ignore"):
            values = np.hstack([self.plant.sense(states, unknowns), states]).reshape(len(points), len(self._states), -1)
        noise = np.append(self.plant.noise, np.zeros(states.shape[1]))
        return values.min(axis=1) - noise, values.max(axis=1) + noise

    def excess(self, points: np.ndarray) -> np.ndarray:
        """Return by how much each finite end of the limits on other values than states can be passed."""
        states, unknowns = (own.reshape(len(points) * own.shape[1], -1) for own in self._cases(points))
        values = self.plant.watched(states, unknowns)[:, states.shape[1] :].reshape(len(points), len(self._states), -1)
        low, high = self.plant.limits.T
        return np.hstack([low - values.min(axis=1), values.max(axis=1) - high])[:, np.isfinite(np.append(low, high))]

    def real(self, shape: Shape) -> np.ndarray:
        """Return whether each row bounds the set, and not just the window."""
        return (shape.faces < 0) | self.closed.ravel()[shape.faces]

    def polytope(self, shape: Shape) -> Polytope:
        box, cuts = np.tile([-np.inf, np.inf], (len(self.window), 1)), shape.faces < 0
        around = (self.centre + self.half * np.array([shape.corners.min(0) - 1e-6, shape.corners.max(0) + 1e-6])).T
        box[self.active] = np.where(self.closed, around.clip(*self.window[self.active].T[..., None]), box[self.active])
        rows = np.zeros((cuts.sum(), len(self.window)))
        rows[:, self.active] = shape.rows[cuts] / self.half
        return Polytope(box[:, 0], box[:, 1], rows, shape.limits[cuts] + rows[:, self.active] @ self.centre)

    def _cases(self, points: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the unknowns, as ``[points, cases, columns]``."""
        states, unknowns = np.tile(self._states[:count], (len(points), 1, 1)), self._unknowns[:count]
        states[:, :, self.active] = self.states(points)[:, None, self.active]
        return states, np.broadcast_to(unknowns, (len(points), *unknowns.shape))
