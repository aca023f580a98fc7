"""Distillation with DAgger: the student acts, the teacher labels, and the best student is kept."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize
from tqdm import tqdm

from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.run_folder import as_json
from sb3_dwc.checks import number
from sb3_dwc.controller import find_controller
from sb3_dwc.distillation.budget.training import BudgetedCourse
from sb3_dwc.distillation.closed_loop import ClosedLoop
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.shaped import ShapedCourse
from sb3_dwc.distillation.student import settle
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.wrappers import record_wrappers

ENVIRONMENTS = 16
_FAR_WORSE = 0.4  # the gap between the two returns, as a share of the one that is further from 0


@dataclass(frozen=True)
class Distilled:
    """
    :param model: The student: SAC, or PPO for discrete actions. Give it an environment to go on learning.
    :param selection_return: Its mean return on the episodes that chose it, so on the high side. NaN if none ended.
    :param interrupted: Whether Ctrl-C cut the run short.
    :param luts: With ``max_luts``, the most LUTs that the student's default export takes, guards included.
    :param teacher_returns: The teacher's returns on a few episodes that chose nothing.
    :param student_returns: The student's, on the same seeds. Both are empty after a second Ctrl-C.
    :param cut_after: The steps after which those episodes were cut, if some had not ended in the time there was.
    :param skipped_labels: The states that were passed over, since the teacher's action there was NaN or infinite.
    """

    model: SAC | PPO
    selection_return: float
    interrupted: bool
    luts: int | None = None
    teacher_returns: list[float] = field(default_factory=list)
    student_returns: list[float] = field(default_factory=list)
    cut_after: int | None = None
    skipped_labels: int = 0

    @property
    def teacher_return(self) -> float:
        """The mean of ``teacher_returns``."""
        return float(np.mean(self.teacher_returns or math.nan))

    @property
    def student_return(self) -> float:
        """The mean of ``student_returns``."""
        return float(np.mean(self.student_returns or math.nan))

    @property
    def far_worse(self) -> bool:
        """Whether the student lost over 40% of the teacher's return, or over 40% of its cost is its own."""
        ours, theirs = self.student_return, self.teacher_return
        return ours < theirs - _FAR_WORSE * max(abs(ours), abs(theirs))


def _raw_task(teacher: Any, env: str | VecEnv) -> tuple[Any, VecEnv, Callable[[Any], Any]]:
    """Return the teacher's model, an environment with raw observations, and the map between the two."""
    if not isinstance(env, str | VecEnv):
        raise ValueError(f"env must be an environment's id or a VecEnv, such as make_vec_env(..., {ENVIRONMENTS}).")
    vec_env = Task(env).make_vec_env(ENVIRONMENTS) if isinstance(env, str) else env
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


def _record_task(student: Any, env: VecEnv) -> None:
    """An environment that a ``Task`` made knows it. Of another, only the id and the arguments can be told."""
    controller = student.policy.controller
    own, controller.memory = controller.memory, {}
    record_wrappers(controller, env)
    controller.memory = own or controller.memory
    task = getattr(env, "task", None)
    record = task.as_record() if isinstance(task, Task) else as_json(LiveRun(Path(), venv=env).task)
    if record:
        student.dwc_task = record | ({"frame_stack": controller.frame_stack} if controller.frame_stack > 1 else {})


def _warn(result: Distilled, teacher: Teacher, readings: Readings) -> None:
    if result.skipped_labels:
        warnings.warn(
            f"The teacher's action was NaN or infinite in {result.skipped_labels:,} states, which were passed over.",
            stacklevel=3,
        )
    if result.far_worse:
        remedy = (
            "The teacher keeps a state of its own, and the student has none: allow it memory."
            if teacher.has_state and not readings.has_memory
            else "Give it more minutes or more LUTs"
            + ", more sensors" * (not readings.readable.all())
            + (
                ", or a teacher that remembers less."
                if teacher.has_state
                else "."
                if readings.has_memory
                else ", or memory."
            )
        )
        warnings.warn(
            f"The student is far worse than its teacher, so do not use it as it is: it returned "
            f"{result.student_return:,.5g} where the teacher returned {result.teacher_return:,.5g}. {remedy}",
            stacklevel=3,
        )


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
    memory: bool | None = None,
    sensors: Sequence[int | str] | None = None,
    io: str | PathLike[str] | None = None,
) -> Distilled:
    """Train a DWC to imitate an agent. On Ctrl-C, return the best student so far.

    The student keeps its teacher's guards and records its task. A warning says if it is far worse than its teacher.

    :param teacher: An SB3 or sb3-contrib model, what ``zoo_plugins.load_agent`` returns, or a ``Circuit``.
    :param env: An id, or a VecEnv (16 environments work well). Under VecNormalize the teacher sees normalised
        observations, and the student learns from raw ones.
    :param minutes: Wall-clock time in all. It paces the rates, so one seed gives similar students, not identical ones.
    :param policy_kwargs: The student's, as for ``"DWCPolicy"``. The default is two layers of 256.
    :param max_luts: Choose the circuit's shape too, so that its whole default export takes at most this many LUTs.
    :param family: Whose LUTs ``max_luts`` counts: ``"7-series"``, ``"ECP5"`` or ``"iCE40"``.
    :param memory: Whether the student may have registers. By default it may if its teacher has a state.
    :param sensors: The only ones that the student may read, by number or name. The teacher sees all.
    :param io: An ``--io`` file, on whose words the student is made.
    """
    seconds = 60 * number("minutes", minutes, 1e-3, 1e6)
    model, vec_env, normalize = _raw_task(teacher, env)
    bar_format = "distilling {percentage:3.0f}%|{bar}| {n}/{total} s{postfix}"
    interrupted = False
    with th.random.fork_rng(devices=[]), closing(vec_env) if isinstance(env, str) else nullcontext():
        th.manual_seed(seed)
        rng = np.random.default_rng(seed)
        if max_luts is not None:  # The budgeted course cannot price these yet.
            if memory or sensors is not None or io is not None or getattr(model, "registers", ()):
                raise ValueError("A budget of LUTs does not take memory, sensors or io yet.")
            memory = False
        own = find_controller(model)
        record = own.memory if own and own.observation_space != vec_env.observation_space else None
        labeller, options = Teacher(model, vec_env, normalize, record), policy_kwargs or {}
        readings = Readings(vec_env, sensors, io, memory)
        if labeller.actuation.guards:
            readings.keep_guards(labeller.actuation.guard_circuit)
        course = (
            ShapedCourse(vec_env, options)
            if max_luts is None
            else BudgetedCourse(vec_env, options, max_luts, family, rng)
        )
        with tqdm(total=math.ceil(seconds), bar_format=bar_format, mininterval=1, disable=not progress_bar) as bar:
            trials = ClosedLoop(labeller, readings, vec_env, seconds, bar, rng)
            try:
                course.train(trials)
            except KeyboardInterrupt:
                if not course.has_learnt:
                    raise
                interrupted = True
        best, comparison, returns = trials.best() if trials.finalists else None, trials.comparison, np.zeros(0)
        student, luts = course.graduate(best.state if best else None)
        controller: Any = student.policy.controller
        controller.actuation = trials.actuation(controller)
        settle(controller)
        _record_task(student, vec_env)
        try:
            returns = trials.compare(controller)
        except KeyboardInterrupt:
            interrupted = True
    result = Distilled(
        student,
        best.score if best else math.nan,
        interrupted,
        luts,
        comparison.teacher_returns[: len(returns)].tolist(),
        returns.tolist(),
        comparison.horizon if comparison.is_cut else None,
        labeller.skipped,
    )
    _warn(result, labeller, readings)
    return result
