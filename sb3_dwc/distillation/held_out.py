"""Trials on a log: nothing drives, and a student is judged on rows that it has not learnt from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv
from tqdm import tqdm

from hw_export.circuit.memory import Rule
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.comparison import SEEDS, SHARE, Comparison
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.rollouts import Round, States
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.distillation.teachers.log_file import Log
from sb3_dwc.distillation.trials import Student, Trials

# Neighbouring rows are alike, so whole episodes are held out, or long stretches where there are few.
_MIN_EPISODES, _STRETCHES = 20, 50
_MAX_CHOOSING, _PARTS = 8192, 8
_CLOSE_ERROR = 1e-4  # of the actions' variance


class HeldOut(Trials):
    """A tenth of the log chooses among students, and another tenth judges the one that was chosen.

    There is no register of the last action: a student would copy the log's, and then its own errors.

    :param env: Where the finished student drives a few episodes, which choose nothing.
    """

    is_log = True

    def __init__(
        self,
        teacher: Teacher,
        readings: Readings,
        log: Log,
        env: VecEnv | None,
        seconds: float,
        bar: tqdm,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(teacher, readings, seconds, bar)
        self._env, self._seed = env, int(rng.integers(*SEEDS))
        known, rows = np.isfinite(log.actions).all(axis=1), np.arange(len(log.starts))
        teacher.skipped, self._actions = log.lost + int(np.sum(~known)), np.nan_to_num(log.actions)
        if teacher.choices:
            if (wrong := ((self._actions % 1 != 0) | (self._actions < 0) | (self._actions >= teacher.choices))).any():
                raise ValueError(
                    f"{log.path} has the action {self._actions[wrong][0]:g}, which is no choice of this environment. "
                    "Name the one that the log is from."
                )
            self._actions = self._actions.astype(np.int64)
        else:
            teacher.fit_scale(self._actions[known], self._actions[:0])
            self._actions = self._actions.clip(*np.array([(own[0], own[-1]) for _, own in teacher.actuation.knots]).T)
        groups = np.unique(log.starts.cumsum()[known], return_inverse=True)[1]
        if groups[-1] + 1 < _MIN_EPISODES or np.bincount(groups).max() > len(groups) / 10:
            groups = np.arange(len(groups)) * _STRETCHES // len(groups)
        self._choosing, self._judging = rows[known][groups % 10 == 4], rows[known][groups % 10 == 9]
        self._learning = np.isin(rows, rows[known][groups % 5 != 4])
        self._choosing = self._choosing[:: len(self._choosing) // _MAX_CHOOSING + 1]
        labels, shown = teacher.labels(self._actions), np.where(self._learning[:, None], self._actions, np.nan)
        self.demonstration = Round(
            np.zeros(_PARTS), len(rows), False, False, log.starts[:, None], self._actions[:, None], shown[:, None]
        )
        sensors = readings.on_words(log.sensors)
        self._all = States(*(own[:, None] for own in (th.from_numpy(sensors), labels, teacher.stakes(None, labels))))
        if readings.has_memory:
            readings.offer(sensors[:, None], log.starts[:, None], ())
        self.remember(())
        self._seconds *= 1 - SHARE * bool(env)

    def remember(self, rules: Sequence[Rule]) -> None:
        super().remember(rules)
        self._all = self.recalled(self._all, self.demonstration)
        self._latest = States(*(column[th.from_numpy(self._learning)] for column in self._all))

    def demonstrate(self) -> States:
        return self._all._replace(
            labels=self._all.labels.masked_fill(th.from_numpy(~self._learning)[:, None, None], th.nan)
        )

    @th.no_grad()
    def play(
        self,
        student: Student | None,
        noise: float = 0,
        until: float = 1,
        seed: int | None = None,
        labelled: bool = True,
    ) -> tuple[States, Round]:
        """There are no new states. The returns are minus the errors on parts of the rows that choose."""
        errors = np.zeros(_PARTS)
        if student and not noise:
            actions = self.teacher.to_environment(student(self._all.values[self._choosing, 0]))
            errors = self.teacher.errors(actions, self._actions[self._choosing])
        returns = -np.array([part.mean() for part in np.array_split(errors, min(_PARTS, len(self._choosing)))])
        nothing = Round(returns, 0, False, False, *(own[:0] for own in self.demonstration[4:]))
        return States(*(column[:0] for column in self._all)), nothing

    def matches(self, student: Student) -> bool:
        return bool(-self.play(student)[1].returns.mean() <= _CLOSE_ERROR)

    def judge(self, student: Controller) -> dict[str, Any]:
        act, rows = self.finished(student), self._judging
        error = float(self.teacher.errors(act(self._all.values[rows, 0].numpy()), self._actions[rows]).mean())
        found: dict[str, Any] = {
            "held_out_rows": len(rows),
            "held_out_error": error if self.teacher.choices else error**0.5,
        }
        if self._env:
            played = Comparison(
                self._env, self.readings.actor(act, student.actuation), self._seed, SHARE * self._seconds
            )
            found |= {"student_returns": played.teacher_returns.tolist(), "cut_after": played.cut_after}
        return found
