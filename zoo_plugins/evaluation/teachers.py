"""What `sb3-dwc distill` does around the distiller: opening any teacher, and comparing the student with it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stable_baselines3.common.vec_env import VecFrameStack

from hw_export import Circuit, load_circuit
from hw_export.sources.envs.lanes import StackedFrames
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.load import circuit_file
from hw_export.sources.models.run_folder import find_run
from zoo_plugins.agents import load_run
from zoo_plugins.evaluation.bench import Bench
from zoo_plugins.evaluation.subjects import Subject, open_subject

_EPISODES, _SEED = 20, 10_000


def open_teacher(
    path: Path, env_id: str | None, env_kwargs: Mapping[str, Any], vecnormalize: Path | None, packages: Sequence[str]
) -> tuple[Any, Subject]:
    """Return what labels the states, and the same teacher as it is evaluated."""
    subject = open_subject(path, env_id, env_kwargs, vecnormalize, packages)
    if not isinstance(subject.policy, Circuit) or circuit_file(path) or subject.task.padding:
        return subject.policy, subject
    with warnings.catch_warnings():  # they have been given once
        warnings.simplefilter("ignore")
        return load_run(find_run(path, vecnormalize), subject.task), subject  # a DWC's zip has its critics too


def note_frames(student: Any, task: Task) -> None:
    """Record the task's frame stack as SB3's, which it equals, so that the student's zip can be played alone."""
    if task.frames > 1 and not task.padding:
        ours, stock = (f"{cls.__module__}.{cls.__qualname__}" for cls in (StackedFrames, VecFrameStack))
        controller = student.policy.controller
        controller.frame_stack = task.frames
        controller.wrappers = [stock if name == ours else name for name in controller.wrappers]


def compare(teacher: Subject, student: Path, size: str) -> str:
    """A table of both sizes and returns. The student plays through the 12-bit words of its export."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = Bench(replace(teacher, policy=load_circuit(student), exported=None), workers=1, progress=True)
        through_words = ours.play(_EPISODES, _SEED, interface=ours.interface(12, 12))
    rows = [
        ("teacher", _size(teacher.policy), Bench(teacher, workers=1, progress=True).play(_EPISODES, _SEED)),
        ("student", size, through_words),
    ]
    width = max(len(size) for _, size, _ in rows)
    lines = [f"{'':8} {'size':<{width}}  return on {_EPISODES} fresh episodes (mean, median)"]
    lines += [f"{name:<8} {size:<{width}}  {result.mean:,.1f}, {result.median:,.1f}" for name, size, result in rows]
    return "\n".join(lines)


def _size(teacher: Any) -> str:
    if isinstance(teacher, Circuit):
        luts = sum(len(layer.tables) for layer in teacher.layers)
        return f"{luts:,} LUTs, without its encoder and head"
    policy = teacher.model.policy
    acting = next(
        (getattr(policy, name) for name in ("actor", "q_net", "quantile_net") if hasattr(policy, name)), policy
    )
    count = sum(p.numel() for name, p in acting.named_parameters() if "value_net" not in name and "critic" not in name)
    return f"{count:,} float parameters"
