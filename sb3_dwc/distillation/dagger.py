"""The distillation loop: act, have the teacher label, learn, and keep the best student."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize
from tqdm import tqdm

from sb3_dwc.architecture import number
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.imitation import Imitation
from sb3_dwc.distillation.rollouts import roll_out
from sb3_dwc.distillation.student import fit_encoder, make_student, settle
from sb3_dwc.distillation.teacher import Teacher

ENVIRONMENTS = 16
_TEACHER_NOISE = 0.5  # at most, in the first round, to show states beside the teacher's path
_TRAINING_PER_ROLLOUT = 2.5  # in time
_STATES_PER_LUT, _MIN_STATES = 300, 200_000  # a wider student needs more rare states not to memorise them
_GRADIENT_SHARE = 0.45  # of the time; exact refits follow
_FINALISTS = 5
_FINAL_SHARE = 0.2  # of the time, at most


@dataclass
class _Snapshot:
    state: dict[str, Any]
    returns: np.ndarray

    @property
    def score(self) -> float:
        return float(self.returns.mean())


@dataclass(frozen=True)
class Distilled:
    """
    :param model: The student. Give it an environment to go on learning.
    :param selection_return: Its mean return on the episodes that chose it, so on the high side. NaN if none ended.
    :param interrupted: Whether Ctrl-C cut the run short.
    """

    model: SAC
    selection_return: float
    interrupted: bool


class _Run:
    def __init__(self, controller: Controller, teacher: Teacher, env: VecEnv, seconds: float, bar: tqdm) -> None:
        self.controller, self.teacher, self.env, self.seconds, self.bar = controller, teacher, env, seconds, bar
        self.start = time.monotonic()
        self.deadline = self.start + seconds
        self.finalists: list[_Snapshot] = []

    def _act(self, values: th.Tensor, _: th.Tensor) -> th.Tensor:
        self._show()
        return self.controller(self.controller.normalizer(values)).tanh()

    def _show(self) -> float:
        now = time.monotonic()
        self.bar.update(int(min(now - self.start, self.seconds)) - self.bar.n)
        return now

    def _rank(self) -> None:
        self.finalists = sorted(self.finalists, key=lambda snapshot: -snapshot.score)[:_FINALISTS]
        self.bar.set_postfix_str(f"best return {self.finalists[0].score:,.0f}")

    def train(self) -> None:
        noise = th.linspace(0, _TEACHER_NOISE, self.env.num_envs)[:, None]
        states, _, _ = roll_out(
            self.env,
            self.teacher,
            lambda _, labels: (labels + noise * th.randn_like(labels)).clamp(-1, 1),
            self.start + self.seconds / 4,
        )
        capacity = _STATES_PER_LUT * sum(self.controller.architecture.lut_layers)
        dataset, imitation = Dataset(states, max(capacity, _MIN_STATES)), Imitation(self.controller, self.teacher)
        fit_encoder(self.controller, dataset.states.values)
        now = time.monotonic()
        rollout_time, switch = now - self.start, self.start + _GRADIENT_SHARE * self.seconds
        end = self.deadline - min(_FINAL_SHARE * self.seconds, 4 * _FINALISTS * rollout_time)
        while now < switch:
            pause = min(now + _TRAINING_PER_ROLLOUT * rollout_time, switch)
            while (now := time.monotonic()) < pause:
                imitation.step(dataset, (now - self.start) / (switch - self.start))
                self._show()
            self._try_out(dataset, imitation, rounds=1)
            rollout_time, now = time.monotonic() - now, time.monotonic()
        while now < end:
            imitation.polish(dataset, lambda: self._show() < end)
            rounds = (time.monotonic() - now) / (_TRAINING_PER_ROLLOUT * rollout_time)
            self._try_out(dataset, imitation, rounds=min(math.ceil(rounds), 4))
            now = time.monotonic()

    def _try_out(self, dataset: Dataset, imitation: Imitation, rounds: int) -> None:
        """Let the student drive: the same episodes give new states and its score."""
        results = [roll_out(self.env, self.teacher, self._act, self.deadline) for _ in range(rounds)]
        for result in results:
            dataset.add(result.states)
            imitation.can_fall |= result.terminated
        returns = np.concatenate([result.returns for result in results])
        if len(returns):
            self.finalists.append(_Snapshot(copy.deepcopy(self.controller.state_dict()), returns))
            self._rank()

    def choose(self) -> None:
        """Give the leader more episodes until time is up: the best of many short trials is mostly the luckiest."""
        while len(self.finalists) > 1 and time.monotonic() < self.deadline:
            leader = self.finalists[0]
            if len(leader.returns) >= 4 * self.env.num_envs:
                leader = min(self.finalists, key=lambda snapshot: len(snapshot.returns))
            self.controller.load_state_dict(leader.state)
            returns = roll_out(self.env, self.teacher, self._act, self.deadline).returns
            leader.returns = np.concatenate([leader.returns, returns])
            self._rank()

    def best(self) -> _Snapshot:
        """The best finalist, once each mean is drawn towards the field's as if by one more round."""
        field, weight = np.mean([snapshot.score for snapshot in self.finalists]), self.env.num_envs
        return max(self.finalists, key=lambda s: (s.returns.sum() + weight * field) / (len(s.returns) + weight))


def _raw_task(teacher: Any, env: str | VecEnv) -> tuple[Any, VecEnv, Callable[[Any], Any]]:
    """Return the teacher's model, an environment with raw observations, and the map between the two."""
    if not isinstance(env, str | VecEnv):
        raise ValueError(f"env must be an environment's id or a VecEnv, such as make_vec_env(..., {ENVIRONMENTS}).")
    vec_env = make_vec_env(env, ENVIRONMENTS) if isinstance(env, str) else env
    statistics = unwrap_vec_normalize(vec_env)
    if isinstance(vec_env, VecNormalize):
        vec_env = vec_env.venv
    elif statistics is not None:
        raise ValueError("VecNormalize must be the outermost wrapper of env, or give the Zoo run to `sb3-dwc distill`.")
    if hasattr(teacher, "normalize"):
        return teacher.model, vec_env, teacher.normalize
    statistics = statistics or teacher.get_vec_normalize_env()
    return teacher, vec_env, statistics.normalize_obs if statistics else lambda observation: observation


def distill(
    teacher: Any,
    env: str | VecEnv,
    *,
    minutes: float = 5.0,
    seed: int = 0,
    policy_kwargs: dict[str, Any] | None = None,
    progress_bar: bool = True,
) -> Distilled:
    """Train a DWC to imitate an agent with continuous actions. On Ctrl-C, return the best student so far.

    :param teacher: An SB3 or sb3-contrib model, or what ``zoo_plugins.load_agent`` returns.
    :param env: An id, or a VecEnv (16 environments work well). Under VecNormalize the teacher sees normalised
        observations, and the student learns from raw ones.
    :param minutes: Wall-clock time. It paces the rates, so one seed gives similar students, not identical ones.
    :param policy_kwargs: The student's, as for ``"DWCPolicy"``. The default is two layers of 256.
    """
    seconds = 60 * number("minutes", minutes, 1e-3, 1e6)
    model, vec_env, normalize = _raw_task(teacher, env)
    bar_format = "distilling {percentage:3.0f}%|{bar}| {n}/{total} s{postfix}"
    interrupted = False
    with th.random.fork_rng(devices=[]):
        th.manual_seed(seed)
        # Far from the small seeds that evaluations use.
        vec_env.seed(int(np.random.default_rng(seed).integers(2**30, 2**31)))
        labeller, student = Teacher(model, vec_env, normalize), make_student(vec_env, policy_kwargs or {})
        controller: Any = student.policy.controller
        with tqdm(total=math.ceil(seconds), bar_format=bar_format, mininterval=1, disable=not progress_bar) as bar:
            run = _Run(controller, labeller, vec_env, seconds, bar)
            try:
                run.train()
                run.choose()
            except KeyboardInterrupt:
                if not controller.updates:
                    raise
                interrupted = True
            finally:
                if isinstance(env, str):
                    vec_env.close()
    if run.finalists:
        controller.load_state_dict(run.best().state)
    else:
        warnings.warn("No episode ended in time, so the student is the last one and is untested.", stacklevel=2)
    settle(controller)
    return Distilled(student, run.best().score if run.finalists else math.nan, interrupted)
