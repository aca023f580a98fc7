"""From whatever the user gives to a Subject: something that acts on raw observations, and its task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from hw_export import Circuit, load_circuit
from hw_export.folder.exported import Exported
from hw_export.sources.envs.fit import fitted_task
from hw_export.sources.envs.rollouts import task_of
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.load import circuit_file, load_model
from hw_export.sources.models.run_folder import Run, find_run
from hw_export.sources.models.saved_zip import SavedZip

if TYPE_CHECKING:
    from zoo_plugins.agents import Agent


@dataclass(frozen=True)
class Subject:
    """``policy.predict`` takes the observations of ``task.make_vec_env()``.

    A DWC is played as its circuit, which gives the same actions without torch.

    :param exported: The export folder, if it is one.
    """

    policy: "Circuit | Agent"
    task: Task
    exported: Exported | None = None


def open_subject(
    model: Any,
    env_id: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
    trust: bool = False,
) -> Subject:
    """Open a zip, a run folder, a circuit.json or an export folder; or a Circuit, an Agent or an SB3 model."""
    given = env_id, env_kwargs, gym_packages
    if not isinstance(model, str | PathLike | Circuit):
        return _from_memory(model, vecnormalize, given)
    if isinstance(model, Circuit) or circuit_file(model):
        circuit, exported = load_circuit(model, vecnormalize), Exported.find(model)
        name = "The circuit" if isinstance(model, Circuit) else str(model)
        return Subject(circuit, task_of(circuit, None, *given, name=name, trust=trust), exported and exported.intact())
    run = find_run(model, vecnormalize, trust)
    return open_run(run, Task.of_run(run, *given))


def open_run(run: Run, task: Task) -> Subject:
    """Open a zip on a task that the caller has settled."""
    if (saved := SavedZip(run.model)).is_dwc and not saved.overrides:
        circuit = load_model(run)[0]
        return Subject(circuit, fitted_task(run.name, circuit, task))
    from zoo_plugins.agents import load_run

    return Subject(agent := load_run(run, task), agent.task)


def _from_memory(model: Any, vecnormalize: Any, given: tuple[Any, Any, Any]) -> Subject:
    """Go through a saved copy, which is on the CPU, where it can fork."""
    from stable_baselines3.common.base_class import BaseAlgorithm

    from hw_export.sources.models.live import saved_run
    from zoo_plugins.agents import Agent

    task = None
    if isinstance(model, Agent):
        task = model.task.overlaid("The agent", *given)
        model, vecnormalize = model.model, vecnormalize or model.vec_normalize
    elif not isinstance(model, BaseAlgorithm):
        raise TypeError(f"Expected a path, a Circuit, an Agent or an SB3 model, not {type(model).__name__}.")
    with saved_run(model, vecnormalize) as run:
        return open_run(run, task or Task.of_run(run, *given))


def name_of(source: Any) -> str:
    return str(source) if isinstance(source, str | PathLike) else getattr(source, "__name__", type(source).__name__)
