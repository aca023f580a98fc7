"""Opening any controller, and one to set beside another."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export import Circuit
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.observations import parts_of
from zoo_plugins.evaluation.subjects import Subject, name_of, open_subject
from zoo_plugins.tracking.recording import unstacked


def open_controller(
    source: Any,
    env_id: str | None,
    env_kwargs: Mapping[str, Any] | None,
    vecnormalize: str | PathLike[str] | None,
    gym_packages: Sequence[str],
    trust: bool,
) -> Subject:
    """Open what ``open_subject`` takes, or any other teacher that can act, for which torch has to be loaded."""
    options = env_id, env_kwargs, vecnormalize, gym_packages, trust
    if isinstance(source, Circuit) or (
        isinstance(source, str | PathLike) and (Path(source).is_dir() or Path(source).suffix in (".json", ".zip"))
    ):
        return open_subject(source, *options)
    from zoo_plugins.evaluation.scripted import open_scripted

    return open_scripted(source, *options)


def open_rival(source: Any, beside: Task, trust: bool) -> Subject:
    """Open a controller on the same plant. It brings its own wrappers, statistics and words."""
    rival = open_controller(source, beside.env_id, beside.env_kwargs, None, beside.gym_packages, trust)
    if extra := sorted(rival.task.env_kwargs.keys() - beside.env_kwargs.keys()):
        raise ValueError(
            f"{name_of(source)} records the argument {extra[0]}, so it would play another plant. Give both "
            f"controllers the same with --env-kwargs {extra[0]}:VALUE."
        )
    return rival


def spaces_of(task: Task) -> list[Any]:
    """The parts of one frame of the observation, and then the action's space."""
    with closing(env := unstacked(task).wrap(task.make_bare())):
        return [*parts_of(env.observation_space).values(), env.action_space]
