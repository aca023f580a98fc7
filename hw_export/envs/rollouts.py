"""Playing a circuit in its environment, to see which values its sensors take."""

from contextlib import closing
from typing import Any

import numpy as np
from gymnasium import spaces

from hw_export.circuit import Circuit
from hw_export.envs.tasks import Task, describe
from hw_export.errors import ExportError

EPISODES = 10  # as in the paper
MAX_EPISODE_STEPS = 5_000
_SEED = 1_000_003  # far from the seeds that people evaluate on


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
