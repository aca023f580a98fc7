"""The episodes on which a student is compared with its teacher. They choose nothing."""

import math
import time

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.distillation.rollouts import Actor, roll_out

EPISODES = 16
SHARE = 0.08  # of the time, at most
SEEDS = 2**30, 2**31 - 2**20  # far from the small ones that evaluations use
MAX_STEPS = 10_000  # of an episode


class Comparison:
    """Making one lets the teacher play for at most ``seconds``.

    Its ``horizon`` is the steps that fit into that time. Episodes are cut there, since some never end.
    """

    def __init__(self, env: VecEnv, teacher: Actor, seed: int, seconds: float) -> None:
        self._env, self._seed = env, seed
        start, steps, self.teacher_returns, self.is_cut = time.monotonic(), 0, np.zeros(0), False
        while not steps or (len(self.teacher_returns) < EPISODES and time.monotonic() < start + seconds):
            env.seed(seed + len(self.teacher_returns))
            played = roll_out(env, teacher, MAX_STEPS, start + seconds)
            if not steps or not played.unfinished or played.steps == MAX_STEPS:
                self.teacher_returns = np.append(self.teacher_returns, played.returns)
                self.is_cut |= played.unfinished
            steps += played.steps
        self.seconds = time.monotonic() - start
        self.horizon = min(int(steps * max(seconds / (self.seconds + 1e-9), 1)), MAX_STEPS)

    @property
    def cut_after(self) -> int | None:
        return self.horizon if self.is_cut else None

    def play(self, student: Actor, deadline: float) -> np.ndarray:
        """Return the student's returns on the same episodes: the first round, and as many more as start in time."""
        returns = np.zeros(0)
        while not len(returns) or (len(returns) < len(self.teacher_returns) and time.monotonic() < deadline):
            self._env.seed(self._seed + len(returns))
            played = roll_out(self._env, student, self.horizon, math.inf)
            returns, self.is_cut = np.append(returns, played.returns), self.is_cut or played.unfinished
        return returns
