"""Does this model fit this environment? Other shapes, and any sign of a missing wrapper, are refused."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, warn
from hw_export.sources.envs.cautions import frame_padding, recorded_wrappers
from hw_export.sources.envs.tasks import Task, recorded_frames
from hw_export.sources.models.observations import joined, parts_of, unflatten
from hw_export.sources.models.wrappers import class_name, configured_wrappers, held_wrappers, may_matter

_UNBOUNDED = 1e30  # Environments write "no bound" as infinity, or as the largest float.


def fitted_task(name: str, circuit: Circuit, task: Task) -> Task:
    """Check the circuit against the task, and return the task without what its registers do themselves."""
    shapes = circuit.observation_shapes
    if (padding := frame_padding(circuit)) is not None:
        task = replace(task, padding=parts_of(unflatten(shapes, padding)))
    task = task.holding(held_wrappers(bool(circuit.registers), recorded_wrappers(circuit)))
    if circuit.registers or "VecFrameStack" not in _configured(task):  # An older circuit may take stacked frames.
        task = replace(task, config={**task.config, "frame_stack": recorded_frames(circuit)})
    low, high = (parts_of(unflatten(shapes, side)) for side in np.array([(s.low, s.high) for s in circuit.sensors]).T)
    observations = {key: _box(low[key], high[key]) for key in low}
    actions: spaces.Space
    if choices := [len(action.groups) for action in circuit.actions if action.discrete]:
        actions = spaces.MultiDiscrete(choices) if circuit.action_shape else spaces.Discrete(choices[0])
    else:
        actions = _box(*np.array([(a.low, a.high) for a in circuit.actions]).T.reshape(2, *circuit.action_shape))
    check_fit(name, joined(observations), actions, recorded_wrappers(circuit), task)
    return task


def check_fit(name: str, observations: Any, actions: spaces.Space, wrappers: Sequence[str] | None, task: Task) -> None:
    """:param wrappers: The dotted names of those that the model was trained in, or None if they are not known."""
    with closing(env := task.wrap(task.make_bare())):
        ours, theirs, their_actions = parts_of(observations), parts_of(env.observation_space), env.action_space
        applied = _configured(task)
        while isinstance(env, gym.Wrapper):
            applied.append(type(env).__name__)
            env = env.env
    missing = ", ".join(name for name in may_matter(wrappers or ()) if class_name(name) not in applied)
    alike = ours.keys() == theirs.keys() and all(_alike(ours[key], theirs[key]) for key in ours)
    if not alike or _describe(actions) != _describe(their_actions):
        raise ExportError(
            f"{name} takes observations {_describe(observations)} and gives actions {_describe(actions)}, but "
            f"{task.env_id} has observations {_describe(joined(theirs))} and actions {_describe(their_actions)}. "
            "Name the environment that it was trained on, or give its run folder if it had wrappers"
            + (f", such as {missing}." if missing else ".")
        )
    differences = [f"inside {missing}, which {task.env_id} is played without"] if missing else []
    pairs = [("actions", actions, their_actions, 1), *(("observations", ours[k], theirs[k], task.frames) for k in ours)]
    for what, mine, its, frames in pairs:
        if bounds := _other_bounds(mine, its, frames):
            differences.append(f"with {what} from {bounds[0]}, where {task.env_id} has them from {bounds[1]}")
    found = f"{name} was trained {', and '.join(differences)}."
    # Where no wrapper is missing, this is another plant, and the policy acts on it as on its own.
    if missing or (differences and (wrappers is None or _exceeds(actions, their_actions))):
        raise ExportError(
            f"{found} So it would not act here as it did in training. Give its run folder, or register the wrapped "
            "environment and name that with --env."
        )
    if differences:
        warn(f"{found} Check that this is the environment that you mean.")


def _exceeds(ours: Any, theirs: Any) -> bool:
    return bool(_other_bounds(ours, theirs, 1)) and ((ours.low < theirs.low) | (ours.high > theirs.high)).any()


def _configured(task: Task) -> list[str]:
    return [*map(class_name, configured_wrappers(task.config)), *["VecFrameStack"] * (task.frames > 1)]


def _box(low: np.ndarray, high: np.ndarray) -> spaces.Box:
    return spaces.Box(np.asarray(low), np.asarray(high), dtype=np.float64)


def _alike(ours: Any, theirs: Any) -> bool:
    if not isinstance(ours, spaces.Box):  # A float network takes these one-hot, so their counts matter.
        return _describe(ours) == _describe(theirs)
    # SB3 moves an image's channels to the front, and `predict` does the same.
    is_image = ours.dtype == theirs.dtype == np.uint8 and len(theirs.shape) == 3
    return ours.shape == theirs.shape or (is_image and ours.shape == (theirs.shape[2], *theirs.shape[:2]))


def _other_bounds(ours: Any, theirs: Any, frames: int) -> list[str]:
    """Return the first pair of bounds in which two boxes differ, in words."""
    if not (isinstance(ours, spaces.Box) and isinstance(theirs, spaces.Box)) or len(ours.shape) == 3:
        return []
    both = np.array([(box.low.ravel(), box.high.ravel()) for box in (ours, theirs)], dtype=np.float64)
    both = np.where(np.abs(both) < _UNBOUNDED, both, np.copysign(np.inf, both))
    if frames > 1:  # A stack's bounds stand in another order, and may take in the zeros of its padding.
        both = np.sort(np.stack([both[:, 0].clip(max=0), both[:, 1].clip(min=0)], axis=1))
    differing = np.flatnonzero(~np.isclose(*both).all(axis=0))
    return [f"{low:g} to {high:g}" for low, high in both[:, :, differing[0]]] if len(differing) else []


def _describe(space: Any) -> str:
    """A space in words that are equal for spaces that one policy can serve."""
    if None not in (parts := parts_of(space)):
        return "{" + ", ".join(f"{key}: {_describe(part)}" for key, part in sorted(parts.items())) + "}"
    if isinstance(space, spaces.Discrete):
        return f"Discrete({space.n})"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete({space.nvec.tolist()})"
    return f"in a {type(space).__name__} space" if space.shape is None else str(space.shape)
