"""The distillation loop: act, have the teacher label, learn, and keep the best student."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize
from tqdm import tqdm

from sb3_dwc.checks import number
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.imitation import Imitation
from sb3_dwc.distillation.student import fit_encoder, make_student, settle
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.distillation.trials import FINALISTS, Trials

ENVIRONMENTS = 16
_TRAINING_PER_ROLLOUT = 2.5  # in time
_STATES_PER_LUT, _MIN_STATES = 300, 200_000  # a wider student needs more rare states not to memorise them
_GRADIENT_SHARE = 0.45  # of the time; exact refits follow
_FINAL_SHARE = 0.2  # of the time, at most


@dataclass(frozen=True)
class Distilled:
    """
    :param model: The student. Give it an environment to go on learning.
    :param selection_return: Its mean return on the episodes that chose it, so on the high side. NaN if none ended.
    :param interrupted: Whether Ctrl-C cut the run short.
    """

    model: SAC | PPO
    selection_return: float
    interrupted: bool


def _imitate(trials: Trials, controller: Controller) -> None:
    """Train a student of a given shape: gradient steps, then exact refits."""

    def try_out(rounds: int) -> None:
        """Let the student drive: the same episodes give new states and its score."""
        results = [trials.play(act) for _ in range(rounds)]
        for result in results:
            dataset.add(result.states)
            imitation.can_fall |= result.terminated
        trials.enter(copy.deepcopy(controller.state_dict()), np.concatenate([result.returns for result in results]))

    def act(values: th.Tensor) -> th.Tensor:
        return controller(controller.read(values)).tanh()

    def restored(state: dict[str, Any]) -> Callable[[th.Tensor], th.Tensor]:
        controller.load_state_dict(state)
        return act

    capacity = max(_STATES_PER_LUT * sum(controller.architecture.lut_layers), _MIN_STATES)
    dataset, imitation = Dataset(trials.demonstrate(), capacity), Imitation(controller, trials.teacher)
    fit_encoder(controller, dataset.states.values)
    rollout_time = now = trials.progress()
    end = 1 - min(_FINAL_SHARE, 4 * FINALISTS * rollout_time)
    while now < _GRADIENT_SHARE:
        pause = min(now + _TRAINING_PER_ROLLOUT * rollout_time, _GRADIENT_SHARE)
        while (now := trials.progress()) < pause:
            imitation.step(dataset, now / _GRADIENT_SHARE)
        try_out(1)
        rollout_time, now = trials.progress() - now, trials.progress()
    while now < end:
        imitation.polish(dataset, lambda: trials.progress() < end)
        try_out(min(math.ceil((trials.progress() - now) / (_TRAINING_PER_ROLLOUT * rollout_time)), 4))
        now = trials.progress()
    trials.choose(restored)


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
    # A circuit has its normalisation folded in.
    statistics = (statistics or teacher.get_vec_normalize_env()) if isinstance(teacher, BaseAlgorithm) else None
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
    """Train a DWC to imitate an agent. On Ctrl-C, return the best student so far.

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
            run = Trials(labeller, vec_env, seconds, bar)
            try:
                _imitate(run, controller)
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
