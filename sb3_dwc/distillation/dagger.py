"""Distillation with DAgger: the student acts, the teacher labels, and the best student is kept."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext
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
from sb3_dwc.distillation.budget.training import BudgetedCourse
from sb3_dwc.distillation.shaped import ShapedCourse
from sb3_dwc.distillation.student import settle
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.distillation.trials import Trials
from sb3_dwc.wrappers import record_wrappers

ENVIRONMENTS = 16


@dataclass(frozen=True)
class Distilled:
    """
    :param model: The student: SAC, or PPO for discrete actions. Give it an environment to go on learning.
    :param selection_return: Its mean return on the episodes that chose it, so on the high side. NaN if none ended.
    :param interrupted: Whether Ctrl-C cut the run short.
    :param luts: With ``max_luts``, the most LUTs that the student's default export takes.
    """

    model: SAC | PPO
    selection_return: float
    interrupted: bool
    luts: int | None = None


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
    max_luts: int | None = None,
    family: str = "7-series",
) -> Distilled:
    """Train a DWC to imitate an agent. On Ctrl-C, return the best student so far.

    :param teacher: An SB3 or sb3-contrib model, what ``zoo_plugins.load_agent`` returns, or a ``Circuit``.
    :param env: An id, or a VecEnv (16 environments work well). Under VecNormalize the teacher sees normalised
        observations, and the student learns from raw ones.
    :param minutes: Wall-clock time. It paces the rates, so one seed gives similar students, not identical ones.
    :param policy_kwargs: The student's, as for ``"DWCPolicy"``. The default is two layers of 256.
    :param max_luts: Choose the circuit's shape too, so that its whole default export takes at most this many LUTs.
    :param family: Whose LUTs ``max_luts`` counts: ``"7-series"``, ``"ECP5"`` or ``"iCE40"``.
    """
    seconds = 60 * number("minutes", minutes, 1e-3, 1e6)
    model, vec_env, normalize = _raw_task(teacher, env)
    bar_format = "distilling {percentage:3.0f}%|{bar}| {n}/{total} s{postfix}"
    interrupted = False
    with th.random.fork_rng(devices=[]), closing(vec_env) if isinstance(env, str) else nullcontext():
        th.manual_seed(seed)
        rng = np.random.default_rng(seed)
        vec_env.seed(int(rng.integers(2**30, 2**31)))  # far from the small seeds that evaluations use
        labeller, options = Teacher(model, vec_env, normalize), policy_kwargs or {}
        course = (
            ShapedCourse(vec_env, options)
            if max_luts is None
            else BudgetedCourse(vec_env, options, max_luts, family, rng)
        )
        with tqdm(total=math.ceil(seconds), bar_format=bar_format, mininterval=1, disable=not progress_bar) as bar:
            trials = Trials(labeller, vec_env, seconds, bar)
            try:
                course.train(trials)
            except KeyboardInterrupt:
                if not course.has_learnt:
                    raise
                interrupted = True
        best = trials.best() if trials.finalists else None
        if best is None:
            warnings.warn("No episode ended in time, so the student is the last one and is untested.", stacklevel=2)
        student, luts = course.graduate(best.state if best else None)
        controller: Any = student.policy.controller
        settle(controller)
        record_wrappers(controller, vec_env)
    return Distilled(student, best.score if best else math.nan, interrupted, luts)
