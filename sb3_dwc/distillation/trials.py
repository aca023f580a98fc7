"""What every distillation has: a clock, a way to try students, and the best of them so far."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch as th
from tqdm import tqdm

from hw_export.circuit.memory import Rule
from hw_export.ports.remembered import record_of
from sb3_dwc.actuation import Actuation
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.dataset import with_far
from sb3_dwc.distillation.ends import reach_ends
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.rollouts import Round, States
from sb3_dwc.distillation.student import rules_of
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.head import exact_tanh
from sb3_dwc.refinement.refit import all_logits

# Maps the columns of ``Readings`` to labels, as ``Teacher`` scales them.
Student = Callable[[th.Tensor], th.Tensor]

_FINALISTS = 5
_FINAL_SHARE = 0.2  # of the time, at most


@dataclass
class Finalist:
    state: Any
    returns: np.ndarray

    @property
    def score(self) -> float:
        return float(self.returns.mean())


class Trials(ABC):
    """``has_matched`` says that a student is as good as its teacher, which ends the time for training."""

    demonstration: Round
    is_log, has_matched, round_size = False, False, 1
    _latest: States
    _far: States | None = None

    def __init__(self, teacher: Teacher, readings: Readings, seconds: float, bar: tqdm) -> None:
        self.teacher, self.readings, self._bar, self._seconds = teacher, readings, bar, seconds
        self._first = self._start = time.monotonic()
        self.deadline, self.finalists = self._first + seconds, list[Finalist]()

    @abstractmethod
    def demonstrate(self) -> States:
        """Return the teacher's own episodes, as ``play`` does. Only after this does ``readings`` have its registers."""

    @abstractmethod
    def play(
        self,
        student: Student | None,
        noise: float = 0,
        until: float = 1,
        seed: int | None = None,
        labelled: bool = True,
    ) -> tuple[States, Round]:
        """Return the states by ``[step, environment]``, with NaN for a label that the teacher failed to give.

        :param student: Who drives. None is the teacher.
        :param until: The ``progress`` at which the round is given up. It then has no returns.
        :param seed: Gives the same episodes each time.
        :param labelled: Whether to ask the teacher.
        """

    @abstractmethod
    def matches(self, student: Student) -> bool:
        """Whether a student is so like its teacher that it has nothing left to gain."""

    @abstractmethod
    def judge(self, student: Controller) -> dict[str, Any]:
        """Try a finished student on what has chosen nothing, and return the fields of ``Distilled`` that say how."""

    @property
    def far(self) -> States | None:
        """States beyond those met, with the teacher's labels. Each is the first of an episode."""
        if self._far is None:
            return None
        return self._far._replace(values=th.from_numpy(self.readings.step(self._far.values.numpy(), None, None)[0]))

    def remember(self, rules: Sequence[Rule]) -> None:
        """Give later rounds these registers too."""
        self.readings.add(rules)

    def recalled(self, states: States, played: Round) -> States:
        """Return an earlier round's states with all the registers that there are now."""
        sensors = states.values[..., : len(self.readings.sensors)].numpy()
        return states._replace(values=th.from_numpy(self.readings.replay(sensors, played.starts, played.driven)))

    def progress(self) -> float:
        """The share of the time for training that has passed. Asking moves the progress bar."""
        now = time.monotonic()
        self._bar.update(int(min(now, self.deadline) - self._first) - self._bar.n)
        return (now - self._start) / self._seconds + self.has_matched

    @staticmethod
    def end_of_training(rollout_time: float) -> float:
        """Where ``choose`` has to start, if a round of episodes takes that share of the time."""
        return 1 - min(_FINAL_SHARE, 4 * _FINALISTS * rollout_time)

    def enter(self, state: Any, returns: np.ndarray, student: Student | None = None) -> None:
        """:param student: What acts as ``state`` does. If it ``matches``, it has won."""
        if len(returns) and not self.has_matched:
            self.finalists.insert(0, entry := Finalist(state, returns))  # of equals, the later has learnt more
            self._rank()
            if student and any(own is entry for own in self.finalists) and self.matches(student):
                self.finalists, self.has_matched = [entry], True

    def _rank(self) -> None:
        self.finalists = sorted(self.finalists, key=lambda finalist: -finalist.score)[:_FINALISTS]
        score = self.finalists[0].score
        self._bar.set_postfix_str(
            f"least error {abs(score) ** (1 if self.teacher.choices else 0.5):.1%}"
            if self.is_log
            else f"best return {score:,.5g}"
        )

    def choose(self, restored: Callable[[Any], Student]) -> None:
        """Give the leader more episodes until time is up: the best of many short trials is mostly the luckiest."""
        while len(self.finalists) > 1 and not self.is_log and self.progress() < 1:
            leader = self.finalists[0]
            if len(leader.returns) >= 4 * self.round_size:
                leader = min(self.finalists, key=lambda finalist: len(finalist.returns))
            played = self.play(restored(leader.state), labelled=False)[1]
            leader.returns = np.concatenate([leader.returns, played.returns])
            self._rank()

    def best(self) -> Finalist:
        """The best finalist, once each mean is drawn towards the field's as if by one more round."""
        field, weight = np.mean([finalist.score for finalist in self.finalists]), 0 if self.is_log else self.round_size
        return max(self.finalists, key=lambda f: (f.returns.sum() + weight * field) / (len(f.returns) + weight))

    def actuation(self, student: Controller) -> Actuation:
        """The finished student's: that of the trials, with its outermost levels at the teacher's ends."""
        own, met = self.teacher.actuation, States(*(column.flatten(0, 1) for column in self._latest))
        values, labels, _ = with_far(met, self.far)
        outputs = exact_tanh(all_logits(student, values[:, self.readings.columns(rules_of(student))]))
        knots = list(map(reach_ends, own.knots, outputs.T.numpy(), labels.T.numpy()))
        return replace(own, knots=knots, io=student.actuation.io or record_of(*self.readings.channels))

    def finished(self, student: Controller) -> Callable[..., np.ndarray]:
        """Return what maps all columns to a finished student's actions, before guards. It ignores other arguments."""
        columns, shape = self.readings.columns(rules_of(student)), student.action_space.shape or ()
        return lambda values, *_: student.predict(values[:, columns]).reshape(-1, *shape)
