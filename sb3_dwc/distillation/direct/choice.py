"""Which laws a student gets within its budget: the smallest that do as well as the teacher, or a base for its LUTs."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch as th

from hw_export.fpga.parts import Family
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.comparison import SEEDS
from sb3_dwc.distillation.direct.finder import Finder
from sb3_dwc.distillation.direct.paths import Paths
from sb3_dwc.distillation.trials import Finalist, Student, Trials

# The loss of laws that may stand for their line. Behind a log, no closed loop shows what more would do.
_FAITHFUL, _FAITHFUL_TO_LOGS = 5e-3, 3e-4
_BASE = 1e-3  # and of those that LUTs correct, which would copy a wrong gain dearly
_NEAR, _STRAIGHT = 0.05, 1e-4  # misfits at which laws alone may match, and at which LUTs have nothing to learn
_TRIES, _GROWTH = 6, 1.05  # laws that are played, each so much larger than the last
_LAWS_SHARE, _ROOM = 0.45, 0.7  # of the budget, at most, for laws that LUTs correct; and with that addition
_PAIRED_ROUNDS, _TIE, _FAR_LESS = 3, 0.01, 1.5
_TIME = 0.5  # of the training, at most, until it is settled what the LUTs are to learn


class Priced(NamedTuple):
    """:param luts: Of a student that has these paths and nothing else."""

    paths: Paths
    luts: int


def _is_level(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return bool(ours.mean() >= theirs.mean() - _TIE * abs(theirs.mean()))


class Choice:
    """``is_settled`` says that LUTs could add nothing to the laws that ``alone`` returned.

    :param price: Gives the LUTs of a student that has only these paths.
    """

    def __init__(self, trials: Trials, finder: Finder, columns: Columns, price: Callable[[Paths], int]) -> None:
        self._trials, self._finder, self._price = trials, finder, cache(price)
        self._roundings, self.is_settled = finder.roundings(columns) if any(finder.lines) else [], False
        self._misfit = max(line.misfit if line else np.inf for line in finder.lines)
        self._faithful = _FAITHFUL_TO_LOGS if trials.is_log else _FAITHFUL

    def _fitting(self, budget: float, loss: float) -> Iterator[Priced]:
        """Yield the smallest laws within a loss and larger ones, while they fit; or else the two largest that do."""
        faithful = [own for own in self._roundings if own.loss <= loss] or self._roundings[-1:]
        least = 0.0
        for rounding in faithful:
            if rounding.luts >= least:
                if (luts := self._price(rounding.paths)) > budget:
                    break
                least = _GROWTH * rounding.luts
                yield Priced(rounding.paths, luts)
        if not least:
            coarse = (own.paths for own in self._roundings[::-1] if own.luts < min(faithful[0].luts, 1.5 * budget))
            yield from islice((Priced(own, self._price(own)) for own in coarse if self._price(own) <= budget), 2)

    def alone(self, budget: int) -> Priced | None:
        """Return the smallest laws that match the teacher with no LUTs, or else the best that were tried."""
        trials, scores = self._trials, dict[Any, Any]()
        # A teacher's state can stray from ours where that does no harm, so only the returns can tell of such a match.
        has_state = trials.teacher.has_state and not trials.is_log and self._misfit < np.inf
        goal = self._returns([None], _PAIRED_ROUNDS, _TIME) if has_state and self._misfit > _STRAIGHT else np.zeros(0)
        tries = _TRIES if self._misfit < _NEAR or has_state else self._misfit < np.inf
        for priced in islice(self._fitting(budget, self._faithful), tries):
            is_match = trials.matches(priced.paths.labels)
            returns = self._returns([priced.paths.labels], 0 if is_match else _PAIRED_ROUNDS if goal.size else 1, _TIME)
            if is_match or (0 < goal.size == returns.size and np.ptp(goal) and _is_level(returns, goal)):
                trials.has_matched = self.is_settled = True
                return priced
            if scores and trials.progress() >= _TIME:  # It may have played fewer episodes than the others.
                break
            scores[priced] = returns.mean() if returns.size else -np.inf
        faithful = {own.paths for own in self._roundings if own.loss <= self._faithful}
        self.is_settled = self._misfit < _STRAIGHT and any(own.paths in faithful for own in scores)
        return max(scores, key=scores.__getitem__, default=None)

    def base(self, budget: int, family: Family) -> Priced | None:
        """Return laws that leave room for LUTs. Their price includes adding the corrections."""
        if (priced := next(self._fitting(_LAWS_SHARE * budget, min(self._faithful, _BASE)), None)) is None:
            return None
        paths = priced.paths.reaching(*self._labelled())
        luts = priced.luts + paths.correcting_luts(family)
        return Priced(paths, luts) if luts < _ROOM * budget else None

    def pays(self, corrected: Student | None, plain: Student | None) -> bool:
        """Whether laws that LUTs correct beat LUTs alone: in closed loop, or if that is in doubt, by their errors."""
        if not corrected or not plain:
            return self._misfit < _NEAR
        gains = np.subtract(*self._returns([corrected, plain], _PAIRED_ROUNDS, _TIME))
        if len(gains) and abs(gains.mean()) > 2 * gains.std() / len(gains) ** 0.5:
            return bool(gains.mean() > 0)
        return self._error(corrected) < self._error(plain)

    def enter(self, alone: Priced, rival: Student | None) -> bool:
        """Make the laws alone the only finalist, unless a student that fills the budget is better. Say if they won.

        Where the returns cannot tell the two apart, the better is one that errs far less.
        """
        students = [alone.paths.labels, *filter(None, [rival])]
        returns = self._returns(students, _PAIRED_ROUNDS if rival else 1, np.inf if self._trials.has_matched else 1)
        wins = self._error(students[0]) <= _FAR_LESS * self._error(students[-1])
        if returns.size:
            wins = _is_level(returns[0], returns[-1]) and (wins or not _is_level(returns[-1], returns[0]))
        if wins:
            self._trials.finalists = [Finalist(None, returns[0])] if returns.size else []
        return wins

    def _labelled(self) -> tuple[th.Tensor, th.Tensor]:
        values, labels = (th.cat([own[i].flatten(0, 1) for own, _ in self._finder.rounds]) for i in (0, 1))
        return values[known := labels.isfinite().all(dim=1)], labels[known]

    def _error(self, student: Student) -> float:
        values, labels = self._labelled()
        return float((student(values) - labels).square().mean())

    def _returns(self, students: Sequence[Student | None], rounds: int, until: float) -> np.ndarray:
        """Return ``[student, episode]`` for the same episodes, as many of them as all have played in time."""
        returns = np.zeros((len(students), 0))
        for seed in range(SEEDS[0], SEEDS[0] + 1000 * rounds, 1000):
            if self._trials.progress() < until:
                played = [self._trials.play(own, 0, until, seed, labelled=False)[1].returns for own in students]
                returns = np.c_[returns, played] if all(map(len, played)) else returns
        return returns
