"""Playing a circuit in its environment, to see which values its sensors take."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.sources.envs.episodes import CALIBRATION_SEEDS, Player, recorded_states, singly
from hw_export.sources.envs.fit import fitted_task
from hw_export.sources.envs.tasks import Task

if TYPE_CHECKING:
    from hw_export.sources.models.saved_model import SavedModel


def task_of(
    circuit: Circuit, saved: "SavedModel | None", *given: Any, name: str = "The circuit", trust: bool = False
) -> Task:
    """The checked task of what ``load_source`` returned, with the user's environment, arguments and packages."""
    if saved:
        run = replace(saved.run, trusted=trust or saved.run.trusted)
        return fitted_task(run.name, circuit, Task.of_run(run, *given))
    return fitted_task(name, circuit, Task.of_circuit(name, circuit, *given, trust=trust))


def rollout_states(
    circuit: Circuit,
    saved: "SavedModel | None",
    env: str | None,
    env_kwargs: Mapping[str, Any] | None,
    gym_packages: Sequence[str],
    trust: bool = False,
) -> np.ndarray | None:
    """Play ``env``, if one is given, with the wrappers of the model's run."""
    if env is not None:
        return collect_observations(circuit, task_of(circuit, saved, env, env_kwargs, gym_packages, trust=trust))
    if env_kwargs or gym_packages:
        raise ExportError("--env-kwargs and --gym-packages are for the rollouts of --env. Give that too.")
    return None


def collect_observations(circuit: Circuit, task: Task) -> np.ndarray:
    """Return the states of the calibration episodes, as float32 ``[steps, sensors]``."""
    return np.concatenate([circuit.flatten(batch)[0] for batch in recorded_states(Player(circuit, task))])


def collect_readings(circuit: Circuit, task: Task) -> list[np.ndarray]:
    """The same with the registers as they were there, as ``[steps, readings]`` for each episode."""
    readings = []

    def predict(observation: Any, state: Any, *_: Any) -> tuple[np.ndarray, Any]:
        readings.append(circuit.recall(circuit.flatten(observation)[0], state)[0])
        return circuit.predict(observation, state)

    with closing(Player(SimpleNamespace(predict=predict), task)) as player:
        lengths = [player(seeds, record=True).lengths[0] for seeds in singly(CALIBRATION_SEEDS)]
    return np.split(np.concatenate(readings), np.cumsum(lengths)[:-1])
