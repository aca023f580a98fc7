"""Making a Tracker from the user's words and the plant."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym

from hw_export.circuit import Circuit
from hw_export.folder.exported import Exported
from hw_export.ports.io_file import Channel, read_channels
from hw_export.ports.names import Channels, channels_of
from hw_export.ports.remembered import with_remembered
from hw_export.sources.envs.labels import circuit_labels
from hw_export.sources.envs.tasks import Task, find_spec
from hw_export.sources.models.wrappers import configured_wrappers
from zoo_plugins.evaluation.subjects import Subject
from zoo_plugins.tracking.pairs import read_pairs
from zoo_plugins.tracking.recording import unstacked
from zoo_plugins.tracking.summary import Tracker


def plant_facts(task: Task) -> dict[str, Any]:
    """The fields of a Tracker that an argument of the environment may change."""
    with closing(env := unstacked(task).wrap(task.make_bare())):
        space, dt = env.action_space, getattr(env.unwrapped, "dt", None)
    ends: list[Any] = [None] * math.prod(space.shape or ())
    if isinstance(space, gym.spaces.Box):
        ends = list(zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True))
    # A run's wrapper may repeat each action, or end the episodes itself.
    if configured_wrappers(task.config):
        return {"ends": ends, "dt": None, "limit": None}
    dt = float(dt) if isinstance(dt, Real) and 0 < float(dt) < math.inf else None
    spec = find_spec(task.env_id, task.gym_packages)
    limit = None if task.is_endless else task.env_kwargs.get("max_episode_steps") or spec.max_episode_steps
    return {"ends": ends, "dt": dt, "limit": limit}


def make_tracker(
    subject: Subject, track: Any, io: str | PathLike[str] | None, band: float, upset_at: Sequence[int] | None
) -> Tracker:
    task, circuit = unstacked(subject.task), subject.policy
    if subject.task.frames > 1 or not isinstance(circuit, Circuit):
        from hw_export.sources.models.extract import blank_circuit

        with closing(env := task.wrap(task.make_bare())):
            circuit = blank_circuit(env.observation_space, env.action_space)
    # The words of a stack of frames do not fit one frame.
    named = circuit if subject.task.frames > 1 else with_word_names(circuit, subject.exported, io)
    sensors, actions = circuit_labels(named, None if configured_wrappers(task.config) else task)
    names = Channels("sensor", [own.name for own in circuit.sensors], [own.name for own in sensors])
    pairs = read_pairs(track, names)
    return Tracker(pairs, sensors, actions, band=band, upset_at=upset_at, **plant_facts(subject.task))


def with_word_names(circuit: Circuit, exported: Exported | None, io: str | PathLike[str] | None = None) -> Circuit:
    """Name sensors and actions after ``io``, else after the export, else after the words that it was made on."""
    sides: list[Any] = [circuit.sensors, circuit.actions]
    if exported and not io:
        names = [side.names for side in channels_of(circuit, exported.interface)]
    else:
        given = read_channels(Path(io), circuit) if io else [[Channel()] * len(side) for side in sides]
        names = [[word.name or "" for word in side] for side in with_remembered(circuit, *given)]
    sensors, actions = (
        tuple(replace(own, name=name or own.name) for own, name in zip(*side, strict=True))
        for side in zip(sides, names, strict=True)
    )
    return replace(circuit, sensors=sensors, actions=actions)
