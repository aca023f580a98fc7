"""What is asked beyond the returns: set points to track, a controller to compare with, and arguments to vary."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export.files.atomic import write_file
from hw_export.sources.envs.tasks import Task
from zoo_plugins.evaluation.bench import Evaluation, Plant, check_whole
from zoo_plugins.evaluation.controllers import open_rival, spaces_of
from zoo_plugins.evaluation.subjects import Subject, name_of
from zoo_plugins.tracking.tracker import make_tracker, plant_facts

MAX_PLANTS = 100


@dataclass(frozen=True)
class Study:
    """:param plants: The usual one, and then one for each varied value.
    :param names: Of the subject and of the ``rival``.
    """

    plants: list[Plant] = field(default_factory=lambda: [Plant()])
    rival: Subject | None = None
    names: tuple[str, str] = ("", "")


def plan_study(
    subject: Subject,
    name: str,
    io: str | PathLike[str] | None,
    trust: bool,
    *,
    track: Any = None,
    against: Any = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    dt: float | None = None,
    band: float | None = None,
    upset_at: Sequence[int] | None = None,
) -> Study:
    """Check all that can be checked before an episode is played. The keywords are those of ``evaluate``."""
    tracker, task = None, subject.task
    if track:
        _check_between("dt", dt, math.inf, "the seconds in one step, such as 0.001")
        _check_between("band", band, 50, "a percentage of the step, above 0 and below 50")
        if upset_at is not None:
            upset_at = sorted({check_whole("--upset-at", step, 1) for step in _listed("upset_at", upset_at)})
        tracker = make_tracker(subject, track, io, float(band or 2), upset_at)
        if upset_at and tracker.limit and upset_at[-1] >= tracker.limit:
            raise ValueError(f"--upset-at is {upset_at[-1]}, but an episode has {tracker.limit} steps. Give a step.")
    elif (dt, band, upset_at) != (None, None, None):
        raise ValueError("--dt, --band and --upset-at say how --track measures. Give that too, or leave them out.")
    rival = None if against is None else open_rival(against, task, trust)
    if rival and tracker and spaces_of(rival.task) != spaces_of(task):
        raise ValueError(
            f"{name_of(against)} and {name} are played inside different wrappers, so their sensors and actions cannot "
            "be compared. Track each by itself."
        )
    plants = []
    for arguments in [{}, *_varied(vary or {})]:
        own = Plant(arguments).of(task)
        if arguments:
            _check_varied(own, task)
        facts: dict[str, Any] = plant_facts(own) | ({"dt": float(dt)} if dt else {}) if tracker else {}
        plants.append(Plant(arguments, tracker and replace(tracker, **facts)))
    names = (name, name_of(against)) if track or vary or rival else ("", "")
    return Study(plants, rival, names)


def check_plot(path: str | PathLike[str] | None, has_content: bool) -> None:
    if path is not None:
        if not has_content:
            raise ValueError("--plot draws what --track and --vary measure. Give one of those too.")
        from zoo_plugins.tracking.plot import format_of

        format_of(Path(path))


def save_plot(result: Evaluation, path: str | PathLike[str] | None) -> None:
    if path is not None:
        from zoo_plugins.tracking.plot import draw, format_of

        write_file(Path(path), draw(result, format_of(Path(path))))


def _check_between(name: str, value: Any, top: float, wanted: str) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < top):
        raise ValueError(f"--{name} is {value!r}. Give {wanted}.")


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise ValueError(f"{name} is {values!r:.80}. Give a list of values.")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _varied(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(vary, Mapping):
        raise ValueError(f"vary is {vary!r:.80}. Give each argument its values, as in {{'mass': [1, 2]}}.")
    found = [{key: value} for key, values in vary.items() for value in _listed(f"vary[{key!r}]", values)]
    if vary and not ({*vary} == {key for own in found for key in own} and len(found) <= MAX_PLANTS):
        raise ValueError(f"--vary takes at least one value for each argument, and at most {MAX_PLANTS} in all.")
    return found


def _check_varied(task: Task, usual: Task) -> None:
    """A plant often looks at its arguments only when it is reset."""
    try:
        shapes = [space.shape for space in spaces_of(task)]
        with closing(task.make_bare()) as env:
            env.reset(seed=0)
    except Exception as error:
        cause = error.__cause__ or error
        text = f"{type(cause).__name__}: {str(cause).partition(' was raised from the environment')[0].rstrip('.')}"
        raise ValueError(
            f"{task.env_id} fails with the arguments {dict(task.env_kwargs)}: {text}. Check --vary."
        ) from error
    if shapes != [space.shape for space in spaces_of(usual)]:
        raise ValueError(
            f"With the arguments {dict(task.env_kwargs)}, {task.env_id} has other sensors or actions. Vary another."
        )
