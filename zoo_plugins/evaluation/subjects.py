"""From whatever the user gives to a Subject: something that acts on raw observations, and its task."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

import gymnasium as gym
import numpy as np

from hw_export import Circuit, load_circuit
from hw_export.envs.tasks import Task
from hw_export.models.load import circuit_file
from hw_export.models.run_folder import Run, find_run
from hw_export.models.saved_zip import SavedZip
from zoo_plugins.evaluation.lanes import Lane

if TYPE_CHECKING:
    from zoo_plugins.agents import Agent


@dataclass(frozen=True)
class Subject:
    """A DWC is always played as its circuit, which gives the same actions without torch.

    :param manifest: The manifest.json of an export folder.
    """

    policy: Union[Circuit, "Agent"]
    task: Task
    manifest: Path | None = None


def open_subject(
    model: Any,
    env_id: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
) -> Subject:
    if isinstance(model, Circuit):
        if vecnormalize is not None:
            raise ValueError("A circuit has its normalisation folded in already. Leave out vecnormalize.")
        return _fitted("The circuit", model, _circuit_task("The circuit", model, env_id, env_kwargs, gym_packages))
    if not isinstance(model, str | PathLike):
        return _from_memory(model, env_id, env_kwargs, vecnormalize, gym_packages)
    path = Path(model)
    if circuit_file(path):
        circuit = load_circuit(path, vecnormalize)
        subject = _fitted(str(path), circuit, _circuit_task(str(path), circuit, env_id, env_kwargs, gym_packages))
        return replace(subject, manifest=path / "manifest.json") if (path / "manifest.json").is_file() else subject
    run = find_run(path, vecnormalize)
    return open_run(run, Task.of_run(run, env_id, env_kwargs, gym_packages))


def open_run(run: Run, task: Task) -> Subject:
    """Open a zip on a task that the caller has settled."""
    if SavedZip(run.model).is_dwc:
        return _fitted(str(run.model), load_circuit(run.model, run.vecnormalize), task)
    from zoo_plugins.agents import load_run

    return Subject(load_run(run, task), task)


def _from_memory(
    model: Any, env_id: str | None, env_kwargs: Any, vecnormalize: Any, gym_packages: Sequence[str]
) -> Subject:
    """Go through a saved copy: the caller's model stays untouched, and the copy is on the CPU, where it can fork."""
    from stable_baselines3.common.base_class import BaseAlgorithm

    from zoo_plugins.agents import Agent

    if isinstance(model, Agent):
        task, statistics, model = model.task, model.vec_normalize, model.model
    elif isinstance(model, BaseAlgorithm):
        task, statistics = _live_task(model, env_id), model.get_vec_normalize_env()
    else:
        raise TypeError(f"Expected a path, a Circuit, an Agent or an SB3 model, not {type(model).__name__}.")
    task = Task(
        env_id or task.env_id,
        {**task.env_kwargs, **(env_kwargs or {})},
        task.config,
        [*task.gym_packages, *gym_packages],
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.zip"
        model.save(path)
        if vecnormalize is None and statistics is not None:
            vecnormalize = Path(folder) / "vecnormalize.pkl"
            statistics.save(str(vecnormalize))
        return open_run(Run(path, vecnormalize=vecnormalize and Path(vecnormalize)), task)


def _live_task(model: Any, env_id: str | None) -> Task:
    """The model's own environment, unless the caller names another."""
    spec = model.env.get_attr("spec", 0)[0] if model.env is not None else None
    if env_id is not None and (spec is None or spec.id != env_id):
        return Task(env_id)
    if spec is None:
        raise ValueError("The model has no registered environment. Name one with env_id.")
    if wrappers := [wrapper.name for wrapper in spec.additional_wrappers if wrapper.name != "Monitor"]:
        warnings.warn(f"The model's environment has the wrappers {wrappers}, which are not applied here.", stacklevel=5)
    kwargs = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    return Task(spec.id, {**kwargs, "max_episode_steps": spec.max_episode_steps})


def _circuit_task(
    name: str, circuit: Circuit, env_id: str | None, env_kwargs: Any, gym_packages: Sequence[str]
) -> Task:
    env_id = env_id or circuit.metadata.get("env_id")
    if not isinstance(env_id, str):
        raise ValueError(f"{name} does not say which environment it is for. Name one with --env.")
    if circuit.metadata.get("wrappers"):
        warnings.warn(
            f"{name} was trained under {circuit.metadata['wrappers']}, which are not applied here. "
            "Evaluate the run folder to have them.",
            stacklevel=4,
        )
    env_kwargs = {**(circuit.metadata.get("env_kwargs") or {}), **(env_kwargs or {})}
    return Task(env_id, env_kwargs, {"frame_stack": circuit.metadata.get("frame_stack")}, gym_packages)


def _fitted(name: str, circuit: Circuit, task: Task) -> Subject:
    with closing(Lane(task).env) as env:
        space, actions = env.observation_space, env.action_space
    parts: Mapping[Any, gym.Space] = space.spaces if isinstance(space, gym.spaces.Dict) else {None: space}
    ours = _shapes(dict(circuit.observation_shapes)), _circuit_actions(circuit)
    theirs = _shapes({key: part.shape for key, part in parts.items()}), _space_actions(actions)
    if ours != theirs:
        raise ValueError(
            f"{name} takes observations {ours[0]} and gives actions {ours[1]}, but {task.env_id} has observations "
            f"{theirs[0]} and actions {theirs[1]}. "
            "Name the environment that it was trained on, or give its run folder if it had wrappers."
        )
    return Subject(circuit, task)


def _shapes(shapes: Mapping[Any, Any]) -> str:
    return str(shapes[None]) if None in shapes else str(dict(sorted(shapes.items())))


def _circuit_actions(circuit: Circuit) -> str:
    choices = [len(action.groups) for action in circuit.actions if action.discrete]
    return f"with {choices} choices" if choices else str(circuit.action_shape)


def _space_actions(space: gym.Space) -> str:
    if isinstance(space, gym.spaces.Discrete):
        return f"with {[int(space.n)]} choices"
    if isinstance(space, gym.spaces.MultiDiscrete):
        return f"with {np.ravel(space.nvec).tolist()} choices"
    return str(space.shape)
