"""Playing a circuit in its environment, to see which values its sensors take."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from hw_export.circuit import Circuit
from hw_export.envs.tasks import Task, describe
from hw_export.errors import ExportError
from hw_export.models.run_folder import Run

if TYPE_CHECKING:
    from hw_export.models.saved_model import SavedModel

EPISODES = 10  # as in the paper
MAX_EPISODE_STEPS = 5_000
_SEED = 1_000_003  # far from the seeds that people evaluate on


def rollout_states(
    circuit: Circuit,
    saved: "SavedModel | None",
    env: str | None,
    env_kwargs: Mapping[str, Any] | None,
    gym_packages: Sequence[str],
) -> np.ndarray | None:
    """Play ``env`` with the wrappers of the model's run, if there is one."""
    if env is None:
        if env_kwargs or gym_packages:
            raise ExportError("--env-kwargs and --gym-packages are for the rollouts of --env. Give that too.")
        return None

    run = saved.run if saved else _recorded_run(circuit, env)
    return collect_observations(circuit, Task.of_run(run, env, env_kwargs, gym_packages))


def _recorded_run(circuit: Circuit, env: str) -> Run:
    """Return the settings that a circuit.json records as data. Its wrappers are code, and are never imported."""
    frames, arguments = circuit.metadata.get("frame_stack"), circuit.metadata.get("env_kwargs")
    config: dict[str, Any] = {}
    if isinstance(frames, int) and 1 < frames <= len(circuit.sensors):
        config["frame_stack"] = frames
    if isinstance(arguments, dict) and circuit.metadata.get("env_id") == env:
        config["env_kwargs"] = arguments
    return Run(Path(), config)


def collect_observations(circuit: Circuit, task: Task) -> np.ndarray:
    """Return the states of ten seeded episodes, as float32 ``[steps, sensors]``."""
    states = []
    try:
        env = task.make_vec_env()
    except ValueError as error:
        raise ExportError(str(error)) from None
    with closing(env):
        _check_fit(circuit, env.observation_space, env.action_space, task.env_id)
        for episode in range(EPISODES):
            env.seed(_SEED + episode)
            observation = env.reset()
            for _ in range(MAX_EPISODE_STEPS):
                states.append(circuit.flatten(observation)[0])
                observation, _, done, _ = env.step(circuit.predict(observation)[0])
                if done[0]:
                    break
    return np.concatenate(states)


def _check_fit(circuit: Circuit, observations: Any, actions: spaces.Space, env_id: str) -> None:
    parts = observations.spaces if isinstance(observations, spaces.Dict) else {None: observations}
    shapes = dict(circuit.observation_shapes)
    counts = [len(action.groups) for action in circuit.actions if action.discrete]
    env_counts = np.ravel(getattr(actions, "nvec", getattr(actions, "n", []))).tolist()
    if ({k: part.shape for k, part in parts.items()}, actions.shape, env_counts) != (
        shapes,
        circuit.action_shape,
        counts,
    ):
        raise ExportError(
            f"The circuit takes observations {shapes.get(None, shapes)} and gives actions "
            f"{f'with {counts} choices' if counts else circuit.action_shape}, but {env_id} has observations "
            f"{describe(observations)} and actions {describe(actions)}. "
            "Name the environment that it was trained on, or give its run folder if it had wrappers."
        )
