"""Distillation with DAgger: the student acts, the teacher labels, and the best student is kept."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv
from tqdm import tqdm

from hw_export.circuit.json_text import circuit_text
from hw_export.sources.envs.tasks import Task
from sb3_dwc.checks import number, switch
from sb3_dwc.distillation.budget.training import BudgetedCourse
from sb3_dwc.distillation.closed_loop import ClosedLoop
from sb3_dwc.distillation.held_out import HeldOut
from sb3_dwc.distillation.plant import Plant
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.result import Distilled
from sb3_dwc.distillation.shaped import ShapedCourse
from sb3_dwc.distillation.student import settle
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.distillation.teachers.log_file import read_log
from sb3_dwc.distillation.teachers.opening import is_log
from sb3_dwc.distillation.teachers.parallel import in_parallel
from sb3_dwc.distillation.trials import Trials

ENVIRONMENTS = 16


def _warn(result: Distilled, trials: Trials) -> None:
    teacher, readings = trials.teacher, trials.readings
    if skipped := result.skipped_labels:
        what = f"{skipped:,} rows of the log lack a value, and"
        what = (
            what if trials.is_log else f"The teacher's action was missing, NaN or infinite in {skipped:,} states, which"
        )
        why = f" It last raised {teacher.error}." * bool(teacher.error)
        warnings.warn(f"{what} were passed over.{why}", stacklevel=3)
    if result.far_worse:
        found = f"it returned {result.student_return:,.5g} where the teacher returned {result.teacher_return:,.5g}"
        found = f"its error on rows that were held out is {result.held_out_error:.0%}" if trials.is_log else found
        wants = ["sensors"] * (not readings.readable.all()) + ["rows"] * trials.is_log + ["minutes"]
        remedy = f"Give it more {', '.join(wants)} or LUTs{', or memory' * (not readings.has_memory)}."
        if teacher.has_state and not readings.has_memory:
            remedy = "The teacher keeps a state of its own, and the student has none: allow it memory."
        warnings.warn(
            f"The student is far worse than its teacher, so do not use it as it is: {found}. {remedy}", stacklevel=3
        )


def _graduate(course: ShapedCourse | BudgetedCourse, trials: Trials) -> Distilled:
    interrupted = False
    try:
        course.train(trials)
    except KeyboardInterrupt:
        if not course.has_learnt:
            raise
        interrupted = True
    best = trials.best() if trials.finalists else None
    student, luts = course.graduate(best.state if best else None)
    controller: Any = student.policy.controller
    controller.actuation = trials.actuation(controller)
    settle(controller)
    score = best.score if best and not trials.is_log else math.nan
    result = Distilled(
        student, score, interrupted, luts, skipped_labels=trials.teacher.skipped, matched=trials.has_matched
    )
    try:
        return replace(result, **trials.judge(controller))
    except KeyboardInterrupt:
        return replace(result, interrupted=True)


def distill(
    teacher: Any,
    env: str | VecEnv | None = None,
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
    direct: bool = True,
) -> Distilled:
    """Train a DWC to imitate a controller. On Ctrl-C, return the best student so far.

    The student keeps its teacher's guards and records its task. A warning says if it is far worse than its teacher.
    A teacher of your own acts in the environment's units, and is one of these:

    - A function of one observation.
    - An object with SB3's ``predict(observations, state, episode_start)``, which returns the actions and its state.
    - An object with ``predict(observation)``. It may keep a state in itself: each environment gets a copy, and an
      episode starts with its ``reset()``, or else with a new copy. A class is instantiated.
    - A torch module. A recurrent one takes ``(observations, state)``, with None at first, and returns a pair.
    - The path of an ONNX file, or of a log whose header names the sensors and actions (``obs_0``, ``action_0``).

    Where it returns None or NaN, or raises, the state is passed over. A slow one is asked in parallel. If it has a
    ``cost(observation, action)``, the student avoids most the errors that raise this.

    :param teacher: One of those, an SB3 or sb3-contrib model or policy, what ``zoo_plugins.load_agent`` returns, or a
        ``Circuit``.
    :param env: An id, or a VecEnv (16 environments work well). Under VecNormalize the teacher sees normalised
        observations, and the student learns from raw ones. A log needs none.
    :param minutes: Wall-clock time in all, or less once the student has matched its teacher. It paces the rates, so
        one seed gives similar students, not identical ones.
    :param policy_kwargs: The student's, as for ``"DWCPolicy"``. The default is two layers of 256.
    :param max_luts: Choose the circuit's shape too, so that its whole default export takes at most this many LUTs.
    :param family: Whose LUTs ``max_luts`` counts: ``"7-series"``, ``"ECP5"``, ``"iCE40"``, ``"Gowin"``,
        ``"Intel LE"`` or ``"Intel ALM"``.
    :param memory: Whether the student may have registers. By default it may if its teacher has a state.
    :param sensors: The only ones that the student may read, by number or name. The teacher sees all.
    :param io: An ``--io`` file, on whose words the student is made.
    :param direct: With ``max_luts``, whether actions get direct paths where those pay. Such a student cannot learn on.
    """
    seconds, options = 60 * number("minutes", minutes, 1e-3, 1e6), policy_kwargs or {}
    memory = None if memory is None else switch("memory", memory)
    if not isinstance(env, str | VecEnv) and not (env is None and is_log(teacher)):
        raise ValueError(f"env must be an environment's id or a VecEnv, such as make_vec_env(..., {ENVIRONMENTS}).")
    bar_format = "distilling {percentage:3.0f}%|{bar}| {n}/{total} s{postfix}"
    with th.random.fork_rng(devices=[]), ExitStack() as stack:
        th.manual_seed(seed)
        rng = np.random.default_rng(seed)
        if isinstance(env, str):
            env = stack.enter_context(closing(Task(env).make_vec_env(ENVIRONMENTS)))
        plant = None if env is None else Plant(None if is_log(teacher) else teacher, env)
        chosen = bool(memory) or sensors is not None or io is not None
        if plant and plant.model is not None and (chosen or max_luts is not None):
            plant.unstack()
        spaces: Any = plant.env if plant else read_log(Path(teacher))
        if plant and plant.stack:
            if chosen:
                raise ValueError(
                    "The student of this teacher reads a stack of frames, and so takes no memory, sensors or io. Give "
                    "its circuit and the environment without the stack, or leave those options out."
                )
            memory = False
        readings = Readings(spaces, sensors, io, memory)
        course = (
            ShapedCourse(spaces, options)
            if max_luts is None
            else BudgetedCourse(spaces, readings, options, max_luts, family, rng, switch("direct", direct))
        )
        if plant is None or plant.model is None:
            log = read_log(Path(teacher), readings.names, readings.measured) if plant else spaces
            begin: Any = partial(HeldOut, Teacher(None, spaces), readings, log, plant.env if plant else None)
        else:
            model = stack.enter_context(in_parallel(plant.model, plant.given))
            labeller = Teacher(model, plant.env, plant.normalize, plant.recall)
            if labeller.actuation.guards:
                guards = readings.keep_guards(labeller.actuation.guard_circuit)
                labeller.actuation = replace(labeller.actuation, guards=circuit_text(guards))
            begin = partial(ClosedLoop, labeller, readings, plant.env)
        with tqdm(total=math.ceil(seconds), bar_format=bar_format, mininterval=1, disable=not progress_bar) as bar:
            result = _graduate(course, trials := begin(seconds, bar, rng))
        if plant:
            plant.record(result.model)
    _warn(result, trials)
    return result
