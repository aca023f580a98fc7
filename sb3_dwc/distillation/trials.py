"""What every distillation has: a clock, episodes, and the best students so far."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv
from tqdm import tqdm

from sb3_dwc.distillation.rollouts import Round, States, roll_out
from sb3_dwc.distillation.teacher import Teacher

# Maps flat observations to actions, as ``Teacher`` scales them.
Student = Callable[[th.Tensor], th.Tensor]

_FINALISTS = 5
_FINAL_SHARE = 0.2  # of the time, at most
_TEACHER_NOISE = 0.5  # at most, in the first round, to show states beside the teacher's path


@dataclass
class Finalist:
    state: Any
    returns: np.ndarray

    @property
    def score(self) -> float:
        return float(self.returns.mean())


class Trials:
    def __init__(self, teacher: Teacher, env: VecEnv, seconds: float, bar: tqdm) -> None:
        self.teacher, self._env, self._seconds, self._bar = teacher, env, seconds, bar
        self._start = time.monotonic()
        self.finalists: list[Finalist] = []

    def progress(self) -> float:
        """The share of the time that has passed. Asking moves the progress bar."""
        elapsed = time.monotonic() - self._start
        self._bar.update(int(min(elapsed, self._seconds)) - self._bar.n)
        return elapsed / self._seconds

    @staticmethod
    def end_of_training(rollout_time: float) -> float:
        """Where ``choose`` has to start, if a round of episodes takes that share of the time."""
        return 1 - min(_FINAL_SHARE, 4 * _FINALISTS * rollout_time)

    def demonstrate(self) -> States:
        """Let the teacher drive, with noise."""
        deadline = self._start + self._seconds / 4
        return roll_out(
            self._env, self.teacher, lambda _, labels: self.teacher.disturb(labels, _TEACHER_NOISE), deadline
        ).states

    def play(self, student: Student, noise: float = 0.0) -> Round:
        def drive(values: th.Tensor, _: th.Tensor) -> th.Tensor:
            self.progress()
            return self.teacher.disturb(student(values), noise) if noise else student(values)

        return roll_out(self._env, self.teacher, drive, self._start + self._seconds)

    def enter(self, state: Any, returns: np.ndarray) -> None:
        if len(returns):
            self.finalists.append(Finalist(state, returns))
            self._rank()

    def _rank(self) -> None:
        self.finalists = sorted(self.finalists, key=lambda finalist: -finalist.score)[:_FINALISTS]
        self._bar.set_postfix_str(f"best return {self.finalists[0].score:,.0f}")

    def choose(self, restored: Callable[[Any], Student]) -> None:
        """Give the leader more episodes until time is up: the best of many short trials is mostly the luckiest."""
        while len(self.finalists) > 1 and self.progress() < 1:
            leader = self.finalists[0]
            if len(leader.returns) >= 4 * self._env.num_envs:
                leader = min(self.finalists, key=lambda finalist: len(finalist.returns))
            leader.returns = np.concatenate([leader.returns, self.play(restored(leader.state)).returns])
            self._rank()

    def best(self) -> Finalist:
        """The best finalist, once each mean is drawn towards the field's as if by one more round."""
        field, weight = np.mean([finalist.score for finalist in self.finalists]), self._env.num_envs
        return max(self.finalists, key=lambda f: (f.returns.sum() + weight * field) / (len(f.returns) + weight))
