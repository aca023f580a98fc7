"""Running a circuit, a DWC or a float agent in closed loop."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from zoo_plugins.evaluation.bench import Bench, Evaluation
from zoo_plugins.evaluation.session import play_session
from zoo_plugins.evaluation.subjects import open_subject

__all__ = ["Evaluation", "evaluate"]


def evaluate(
    model: Any,
    env_id: str | None = None,
    *,
    episodes: int = 100,
    seed: int = 0,
    noise: float = 0.0,
    obs_bits: int | None = None,
    action_bits: int | None = None,
    io: str | PathLike[str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
    workers: int | None = None,
    progress: bool = False,
    on: str | PathLike[str] | None = None,
    guard_cost: bool = False,
    trust: bool = False,
) -> Evaluation:
    """Play deterministic episodes on the seeds ``seed``, ``seed + 1``, ... Each result depends on its seed alone.

    :param model: The path of a zip, a Zoo run folder, a circuit.json or an export folder; or a ``Circuit``, an
        ``Agent`` or an SB3 model. An export folder is evaluated through the words of its manifest.
    :param env_id: By default, the environment that the run or the circuit names.
    :param noise: The standard deviation of Gaussian noise on the normalised observations.
    :param obs_bits: With ``action_bits`` and ``io``, the exporter's options. If any is given, sensors and actions
        pass through the words that the hardware has.
    :param workers: Processes to use. By default, one per available core, or 1 with ``on``. With 1, episodes take
        turns on a single copy of the environment.
    :param on: For an export folder, what computes the actions: "c", "rtl", "board-sim" or a board's serial port.
        An action that is not the circuit's raises an ``ExportError``.
    :param guard_cost: Play a circuit that has guards a second time, without them, for the result's ``unguarded``.
        That breaks their rules, so do not ask for it on a real plant.
    :param trust: Run the code that the files name: a policy class, wrappers or modules of your own.
    """
    bench = Bench(open_subject(model, env_id, env_kwargs, vecnormalize, gym_packages, trust), workers, progress)
    return play_session(bench, episodes, seed, [noise], (obs_bits, action_bits, io), on, guard_cost).results[0]
