"""Fitting a straight line to a teacher's action, whatever it does where it saturates or bends."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_ROWS = 8192  # of each kind, in a fit
_ROUNDS, _RIDGE = 12, 1e-10
_EXACT = 1e-4  # a residual with this share of the action's spread is as good as none
_AT_END = 1e-6  # of the action's range


class Tape(NamedTuple):
    """Episodes as ``[step, environment]``: the columns, the teacher's actions or NaN, and whether an episode starts."""

    values: np.ndarray
    actions: np.ndarray
    starts: np.ndarray

    def then(self, later: "Tape") -> "Tape":
        return Tape(*map(np.concatenate, zip(self, later, strict=True)))

    def sides(self, action: int, ends: Sequence[float]) -> np.ndarray:
        """Return -1 or 1 where the action is at an end of its range, 0 between them, and NaN where there is none."""
        own, near = self.actions[:, :, action], _AT_END * (ends[1] - ends[0])
        return (own >= ends[1] - near).astype(float) - (own <= ends[0] + near) + 0 * own

    def spans(self, free: np.ndarray, steps: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Return the first and last places of some runs of so many steps in one episode, whose ends are ``free``."""
        episodes = self.starts.cumsum(axis=0)
        first, env = some(free[steps:] & free[:-steps] & (episodes[steps:] == episodes[:-steps]))
        return (first, env), (first + steps, env)


class Line(NamedTuple):
    """The action ``weights @ columns + offset``, and what it costs to stray from it.

    :param metric: Weights that are off by ``e`` lose ``e @ metric @ e``, where 1 is the loss of a constant action.
    :param jitter: How far the action moves in a quiet step. Rounding errors hide below it.
    :param misfit: The share of the teacher's variance that the line leaves, once it is clipped.
    """

    weights: np.ndarray
    offset: float
    metric: np.ndarray
    jitter: float = 0.0
    misfit: float = 0.0


def some(where: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the places at which a mask holds, or a fair sample of them."""
    places = np.flatnonzero(where)
    return np.unravel_index(np.random.default_rng(0).permutation(places)[:_ROWS], where.shape)


def robust_fit(blocks: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit one set of weights to blocks of rows, each with a noise of its own. Rows that no line suits count little.

    :param blocks: Standardised inputs, targets, and ``sides``: a target at an end is met by anything beyond it.
    :return: The weights, the Gram matrix of the weighed rows, and their squared error.
    """
    trust = [(sides == 0) / (targets.var() + 1e-300) for _, targets, sides in blocks]
    for _ in range(_ROUNDS):
        weighed = [inputs.T * own for (inputs, _, _), own in zip(blocks, trust, strict=True)]
        gram = np.sum([own @ block[0] for own, block in zip(weighed, blocks, strict=True)], axis=0)
        gram = gram + (_RIDGE * np.trace(gram) / len(gram) + 1e-300) * np.eye(len(gram))
        weights = np.linalg.solve(gram, sum(own @ block[1] for own, block in zip(weighed, blocks, strict=True)))
        errors = [targets - inputs @ weights for inputs, targets, _ in blocks]
        loss = sum(own @ error**2 for own, error in zip(trust, errors, strict=True))
        for index, ((_, targets, sides), error) in enumerate(zip(blocks, errors, strict=True)):
            noise = 3 * np.median(np.abs(error[sides == 0])) + _EXACT * targets.std() + 1e-100
            trust[index] = (sides * error >= 0) / (noise**2 + error**2)
    return weights, gram, float(loss)


def fit_line(tape: Tape, action: int, ends: Sequence[float], readable: np.ndarray) -> Line | None:
    """Fit the action and its increments at once. Those still tell the gains if the teacher's state is not ours."""
    sides, actions = tape.sides(action, ends), tape.actions[:, :, action].astype(np.float64)
    rows, (before, after) = some(~np.isnan(sides)), tape.spans(sides == 0, 1)
    values, free = tape.values[rows].astype(np.float64), sides[rows] == 0
    columns = np.flatnonzero(readable & (np.ptp(values, axis=0) > 0)) if len(values) else ()
    if not len(columns) or free.sum() < 4 * len(columns) + 8 or not np.ptp(actions[rows][free]):
        return None
    mean, std = values.mean(axis=0)[columns], values.std(axis=0)[columns]
    blocks = [(np.c_[(values[:, columns] - mean) / std, np.ones(len(values))], actions[rows], sides[rows])]
    if len(moves := actions[after] - actions[before]) > 4 * len(columns) and moves.any():
        steps = (tape.values[after][:, columns].astype(np.float64) - tape.values[before][:, columns]) / std
        blocks.append((np.c_[steps, np.zeros(len(steps))], moves, np.zeros(len(steps))))
    fitted = robust_fit(blocks)[0]
    weights, metric = np.zeros(len(readable)), np.zeros((len(readable),) * 2)
    weights[columns] = fitted[:-1] / std
    for inputs, targets, own in blocks:
        share = np.atleast_2d(np.cov(inputs[own == 0, :-1].T)) / (targets[own == 0].var() + 1e-300) / len(blocks)
        metric[np.ix_(columns, columns)] += share * np.outer(std, std)
    misfit = np.square((blocks[0][0] @ fitted).clip(*ends) - actions[rows]).mean() / actions[rows].var()
    jitter = float(np.quantile(np.abs(moves), 0.25)) if len(moves) else 0.0
    return Line(weights, float(fitted[-1] - weights[columns] @ mean), metric, jitter, float(misfit))


class Simplifier:
    """Holds the weights of a quadratic loss to further and further conditions. The others make up for each."""

    def __init__(self, weights: np.ndarray, gram: np.ndarray) -> None:
        self.weights, self.live = weights.copy(), np.ones(len(weights), bool)
        self._inverse = np.linalg.inv(gram + _RIDGE * 100 * np.diag(gram.diagonal()))

    def cost(self, direction: np.ndarray) -> float:
        """What it adds to the loss if the weights must be 0 along a direction."""
        return float((self.weights @ direction) ** 2 / max(direction @ self._inverse @ direction, 1e-300))

    def forbid(self, direction: np.ndarray) -> None:
        pull = self._inverse @ direction
        self.weights = (self.weights - pull * (self.weights @ direction) / (pull @ direction)) * self.live
        self._inverse = self._inverse - np.outer(pull, pull) / (pull @ direction)

    def drops(self, prices: np.ndarray, least: float) -> Iterator[tuple[int, float]]:
        """Yield the weight that is least missed for its price, with that loss, and drop it if asked for another.

        :param least: A loss that is as good as none, so that of two columns which tell the same, the dearer goes.
        """
        while self.live.any():
            losses = self.weights**2 / np.maximum(self._inverse.diagonal(), 1e-300)
            index = int(np.where(self.live, (losses + least) / prices, np.inf).argmin())
            yield index, float(losses[index])
            self.live[index] = False
            self.forbid(np.eye(len(prices))[index])
