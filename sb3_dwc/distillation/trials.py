"""What every distillation has: a clock, episodes, and the best students so far."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv
from tqdm import tqdm

from hw_export.sources.models.observations import joined, parts_of, unflatten
from sb3_dwc.actuation import Actuation
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.comparison import Comparison
from sb3_dwc.distillation.dataset import with_far
from sb3_dwc.distillation.ends import far_states, instructive, reach_ends
from sb3_dwc.distillation.rollouts import Round, States, roll_out
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.head import exact_tanh
from sb3_dwc.refinement.refit import all_logits

# Maps flat observations to labels, as ``Teacher`` scales them.
Student = Callable[[th.Tensor], th.Tensor]

_FINALISTS = 5
_COMPARISON_SHARE, _FIRST_SHARE, _FINAL_SHARE = 0.08, 0.25, 0.2  # of the time, at most
_MIN_STATES = 4000  # per round, so that short episodes still give enough
_TEACHER_NOISE = 0.5  # at most, in the first round, to show states beside the teacher's path
_NO_LABELS = "The teacher gave only NaN or infinite actions: mend it, or use the environment that it was made for."


@dataclass
class Finalist:
    state: Any
    returns: np.ndarray

    @property
    def score(self) -> float:
        return float(self.returns.mean())


class Trials:
    """Making one lets the teacher play, which settles the scale of the labels and the time that is left for training.

    ``far`` holds states beyond those met, with the teacher's labels.
    """

    def __init__(self, teacher: Teacher, env: VecEnv, seconds: float, bar: tqdm, rng: np.random.Generator) -> None:
        self.teacher, self._env, self._bar, self._first = teacher, env, bar, time.monotonic()
        self.deadline, self.finalists = self._first + seconds, list[Finalist]()
        met: list[tuple[np.ndarray, np.ndarray]] = []

        def act(observation: Any, starts: np.ndarray) -> np.ndarray:
            values, (actions, usable) = self._values(observation), teacher.act(observation, starts)
            met.append((values.numpy()[usable], actions[usable]))
            return teacher.actuation.guarded(observation, actions)

        seeds = rng.integers(2**30, 2**31 - 2**20, size=2).tolist()  # far from the small seeds that evaluations use
        self.comparison = Comparison(env, act, seeds[0], _COMPARISON_SHARE * seconds)
        values, actions = map(np.concatenate, zip(*met, strict=True))
        if not len(values):
            raise ValueError(_NO_LABELS)
        self.far = None if teacher.choices else self._probe(values, actions, seconds, rng)
        env.seed(seeds[1])
        self._start = time.monotonic()
        self._seconds = max(self.deadline - self._start - self.comparison.seconds, seconds / 4)

    def _values(self, observation: Any) -> th.Tensor:
        if not np.isfinite((values := self.teacher.sensors.flatten(observation).clone()).numpy()).all():
            raise ValueError("The environment gave a NaN or infinite observation: mend it; VecCheckNan shows the step.")
        return values

    def _observation(self, values: np.ndarray) -> Any:
        parts, spaces = parts_of(unflatten(self.teacher.sensors.shapes, values)), parts_of(self._env.observation_space)
        return joined({key: part.astype(spaces[key].dtype) for key, part in parts.items()})

    def _probe(self, values: np.ndarray, met: np.ndarray, seconds: float, rng: np.random.Generator) -> States | None:
        """Ask the teacher about far states, with no step of the plant, and fit the labels' scale to all its actions."""
        teacher, size, answers = self.teacher, self._env.num_envs, [(values[:0], met[:0])]
        states, deadline = far_states(values, teacher.sensors, rng), time.monotonic() + _COMPARISON_SHARE * seconds
        for batch in states[: len(states) // size * size].reshape(-1, size, states.shape[1]):
            with suppress(Exception):  # No plant was in these states, so a teacher may well refuse them.
                actions, usable, _ = teacher.ask(self._observation(batch), None, np.ones(size, bool))
                answers.append((batch[usable], actions[usable]))
            if time.monotonic() > deadline:
                break
        states, actions = map(np.concatenate, zip(*answers, strict=True))
        teacher.fit_scale(met, actions)
        labels = teacher.labels(actions)
        rows = instructive(states, labels.numpy(), values, teacher.actuation.knots)
        if not rows.any():
            return None
        states, labels = states[rows], labels[rows]
        return States(th.from_numpy(states), labels, teacher.stakes(self._observation(states), labels))

    def progress(self) -> float:
        """The share of the time for training that has passed. Asking moves the progress bar."""
        now = time.monotonic()
        self._bar.update(int(min(now, self.deadline) - self._first) - self._bar.n)
        return (now - self._start) / self._seconds

    @staticmethod
    def end_of_training(rollout_time: float) -> float:
        """Where ``choose`` has to start, if a round of episodes takes that share of the time."""
        return 1 - min(_FINAL_SHARE, 4 * _FINALISTS * rollout_time)

    def demonstrate(self) -> States:
        """Let the teacher drive, with noise."""
        self._latest = states = self.play(None, _TEACHER_NOISE, _FIRST_SHARE)[0]
        if states.labels.isnan().all():
            raise ValueError(_NO_LABELS)
        return states

    def play(self, student: Student | None, noise: float = 0.0, until: float = 1.0) -> tuple[States, Round]:
        """Return the states by ``[step, environment]``, with NaN for a label that the teacher failed to give.

        A round that runs out of time has no returns.
        """
        teacher, steps = self.teacher, []

        @th.no_grad()
        def act(observation: Any, starts: np.ndarray) -> np.ndarray:
            self.progress()
            values, (actions, usable) = self._values(observation), teacher.act(observation, starts)
            labels = teacher.labels(actions)
            known = labels.masked_fill(th.from_numpy(~usable)[:, None], th.nan)
            steps.append(States(values, known, teacher.stakes(observation, labels)))
            outputs = student(values) if student else labels
            return teacher.to_environment(observation, teacher.disturb(outputs, noise) if noise else outputs)

        played = roll_out(self._env, act, self.comparison.horizon, self._start + until * self._seconds, _MIN_STATES)
        states = States(*map(th.stack, zip(*steps, strict=True)))
        if played.unfinished and played.steps < self.comparison.horizon:
            return states, played._replace(returns=played.returns[:0])
        self._latest = states
        return states, played

    def enter(self, state: Any, returns: np.ndarray) -> None:
        if len(returns):
            self.finalists.insert(0, Finalist(state, returns))  # of equals, the later has learnt more
            self._rank()

    def _rank(self) -> None:
        self.finalists = sorted(self.finalists, key=lambda finalist: -finalist.score)[:_FINALISTS]
        self._bar.set_postfix_str(f"best return {self.finalists[0].score:,.5g}")

    def choose(self, restored: Callable[[Any], Student]) -> None:
        """Give the leader more episodes until time is up: the best of many short trials is mostly the luckiest."""
        while len(self.finalists) > 1 and self.progress() < 1:
            leader = self.finalists[0]
            if len(leader.returns) >= 4 * self._env.num_envs:
                leader = min(self.finalists, key=lambda finalist: len(finalist.returns))
            leader.returns = np.concatenate([leader.returns, self.play(restored(leader.state))[1].returns])
            self._rank()

    def best(self) -> Finalist:
        """The best finalist, once each mean is drawn towards the field's as if by one more round."""
        field, weight = np.mean([finalist.score for finalist in self.finalists]), self._env.num_envs
        return max(self.finalists, key=lambda f: (f.returns.sum() + weight * field) / (len(f.returns) + weight))

    def actuation(self, student: Controller) -> Actuation:
        """The finished student's: that of the trials, with its outermost levels at the teacher's ends."""
        own, met = self.teacher.actuation, States(*(column.flatten(0, 1) for column in self._latest))
        values, labels, _ = with_far(met, self.far)
        outputs = exact_tanh(all_logits(student, values))
        return replace(own, knots=list(map(reach_ends, own.knots, outputs.T.numpy(), labels.T.numpy())))
