"""Trials on the plant: a student drives, and the teacher says what it would have done."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv
from tqdm import tqdm

from hw_export.circuit.memory import Rule
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.comparison import SEEDS, SHARE, Comparison
from sb3_dwc.distillation.ends import far_states, instructive, needs_far_states
from sb3_dwc.distillation.plant import observation_of
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.rollouts import Round, States, roll_out
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.distillation.trials import Student, Trials

_FIRST_SHARE = 0.25  # of the time, at most
_MIN_STATES = 4000  # per round, so that short episodes still give enough
_TEACHER_NOISE = 0.5  # at most, in the first round, to show states beside the teacher's path
# A student has matched its teacher if its squared error is this share of the labels' variance, and it then loses this
# share of the return on so many episodes that both play.
_CLOSE_ERROR, _CLOSE_RETURN, _PAIRS = 0.01, 0.01, 32


class ClosedLoop(Trials):
    """Making one lets the teacher play, which settles the scale of the labels and the time left for training."""

    def __init__(
        self, teacher: Teacher, readings: Readings, env: VecEnv, seconds: float, bar: tqdm, rng: np.random.Generator
    ) -> None:
        super().__init__(teacher, readings, seconds, bar)
        self._env, self._rng, self.round_size = env, rng, env.num_envs
        self._teachers_returns: dict[int, Any] = dict.fromkeys(
            rng.integers(*SEEDS, math.ceil(_PAIRS / env.num_envs)).tolist()
        )
        met, answers = list[tuple[np.ndarray, np.ndarray]](), list[tuple[Any, np.ndarray]]()

        def act(values: np.ndarray, observation: Any, starts: np.ndarray) -> np.ndarray:
            actions, usable = teacher.act(observation, starts)
            met.append((values[usable, : len(readings.sensors)], actions[usable]))
            if len(met).bit_count() == 1:  # early and late in episodes
                answers.append((teacher.seen, np.where(usable, actions.T, np.nan).T))
            return actions

        seed, share = int(rng.integers(*SEEDS)), SHARE * seconds
        self.comparison = Comparison(env, teacher.driving(readings.actor(act, teacher.actuation, False)), seed, share)
        values, actions = map(np.concatenate, zip(*met, strict=True))
        if not len(values):
            raise teacher.failure()
        teacher.notice_state(answers[1:])
        far = None if teacher.choices else self._probe(values, actions, share)
        # In a made-up state, nothing that the student reads tells of the sensors that it lacks.
        is_useful = far is not None and readings.readable.all()
        self._far = far if is_useful and needs_far_states(values, actions, teacher.actuation.knots) else None
        self._start = time.monotonic()
        self._seconds = max(self.deadline - self._start - self.comparison.seconds, seconds / 4)

    def _first_sight(self, values: np.ndarray) -> Any:
        return self.teacher.first_sight(observation_of(self._env.observation_space, values))

    def _probe(self, values: np.ndarray, met: np.ndarray, seconds: float) -> States | None:
        """Ask the teacher about far states, with no step of the plant, and fit the labels' scale to all its actions."""
        teacher, size, answers = self.teacher, self._env.num_envs, [(values[:0], met[:0])]
        states, deadline = far_states(values, self.readings.sensors, self._rng), time.monotonic() + seconds
        for batch in self.readings.on_words(states[: len(states) // size * size]).reshape(-1, size, states.shape[1]):
            with suppress(Exception):  # No plant was in these states, so a teacher may well refuse them.
                actions, usable, _ = teacher.ask(self._first_sight(batch), None, np.ones(size, bool))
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
        stakes = teacher.stakes(self._first_sight(states), labels)
        known = stakes.isfinite().all(dim=1)
        return States(th.from_numpy(states)[known], labels[known], stakes[known]) if known.any() else None

    def demonstrate(self) -> States:
        """The teacher drives with noise."""
        teacher, readings = self.teacher, self.readings
        states, self.demonstration = self.play(None, _TEACHER_NOISE, _FIRST_SHARE)
        if not th.cat([states.labels, states.stakes], dim=2).isfinite().all(dim=2).any():
            raise teacher.failure(of_cost=not states.labels.isnan().all())
        self._latest, self._latest_round = states, self.demonstration
        if readings.has_memory is None:
            readings.has_memory = teacher.has_state
        if readings.has_memory:
            readings.feed_back(teacher.actuation.knots)
            readings.offer(
                states.values[..., : len(readings.sensors)].numpy(), self.demonstration.starts, teacher.rules
            )
            self._latest = self.recalled(states, self.demonstration)
        return self._latest

    def remember(self, rules: Sequence[Rule]) -> None:
        super().remember(rules)
        self._latest = self.recalled(self._latest, self._latest_round)

    def play(
        self,
        student: Student | None,
        noise: float = 0,
        until: float = 1,
        seed: int | None = None,
        labelled: bool = True,
    ) -> tuple[States, Round]:
        teacher, steps, taught, labelled = self.teacher, [], [], labelled or student is None
        unknown = th.full((self.round_size, teacher.groups), th.nan)

        @th.no_grad()
        def act(columns: np.ndarray, observation: Any, starts: np.ndarray) -> np.ndarray:
            self.progress()
            values, labels = th.from_numpy(columns), unknown
            if labelled:
                actions, usable = teacher.act(observation, starts)
                labels = teacher.labels(actions)
                known = labels.masked_fill(th.from_numpy(~usable)[:, None], th.nan)
                steps.append(States(values, known, teacher.stakes(teacher.seen, labels)))
                taught.append(np.where(usable[:, None], actions.reshape(len(usable), -1), np.nan))
            else:
                steps.append(States(values, unknown, unknown[:, :0]))
            outputs = student(values) if student else labels
            return teacher.to_environment(teacher.disturb(outputs, noise) if noise else outputs)

        self._env.seed(int(self._rng.integers(*SEEDS)) if seed is None else seed)
        actor, horizon = self.readings.actor(act, teacher.actuation), self.comparison.horizon
        deadline, least = self._start + until * self._seconds, _MIN_STATES * (seed is None)
        played = roll_out(self._env, teacher.driving(actor) if labelled else actor, horizon, deadline, least)
        played = played._replace(actions=np.stack(taught) if labelled else np.full(played.driven.shape, np.nan))
        states = States(*map(th.stack, zip(*steps, strict=True)))
        if played.unfinished and played.steps < horizon:
            return states, played._replace(returns=played.returns[:0])
        if labelled and student:
            self._latest, self._latest_round = states, played
        return states, played

    @th.no_grad()
    def matches(self, student: Student) -> bool:
        values, labels = self._latest.values.flatten(0, 1), self._latest.labels.flatten(0, 1)
        if not (known := labels.isfinite().all(dim=1)).any():
            return False
        values, labels = values[known], labels[known]
        if self.teacher.errors(*map(self.teacher.to_environment, (student(values), labels))).mean() > _CLOSE_ERROR:
            return False
        ours, theirs = [], self._teachers_returns
        for seed, returns in theirs.items():
            theirs[seed] = self.play(None, seed=seed)[1].returns if returns is None else returns
            ours.append(self.play(student, seed=seed, labelled=False)[1].returns)
            if not len(ours[-1]) or not len(theirs[seed]):
                return False
        goal = np.mean(list(theirs.values()))
        return bool(np.mean(ours) >= goal - _CLOSE_RETURN * abs(goal))

    def judge(self, student: Controller) -> dict[str, Any]:
        comparison = self.comparison
        returns = comparison.play(self.readings.actor(self.finished(student), student.actuation), self.deadline)
        theirs = comparison.teacher_returns[: len(returns)].tolist()
        return {"teacher_returns": theirs, "student_returns": returns.tolist(), "cut_after": comparison.cut_after}
