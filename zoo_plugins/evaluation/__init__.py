"""Running a circuit, a DWC or a float agent in closed loop."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

from zoo_plugins.evaluation.bench import Bench, Evaluation
from zoo_plugins.evaluation.controllers import open_controller
from zoo_plugins.evaluation.session import play_session
from zoo_plugins.evaluation.study import check_plot, plan_study, save_plot
from zoo_plugins.evaluation.subjects import name_of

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
    track: str | Sequence[str | tuple[str | int, str | float]] | None = None,
    against: Any = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    plot: str | PathLike[str] | None = None,
    dt: float | None = None,
    band: float | None = None,
    upset_at: Sequence[int] | None = None,
) -> Evaluation:
    """Play deterministic episodes on the seeds ``seed``, ``seed + 1``, ... Each result depends on its seed alone.

    :param model: The path of a zip, a Zoo run folder, a circuit.json or an export folder; or a ``Circuit``, an
        ``Agent`` or an SB3 model. An export folder is evaluated through the words of its manifest. Any other
        teacher of ``distill`` that can act is taken too.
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
    :param track: ``"READING:SET_POINT"`` or a list of those, for the result's ``tracking``. ``"0:=1.5"`` is a constant.
    :param against: Another controller, of any kind that ``model`` may be, to play on the same seeds.
    :param vary: Values for arguments of the environment, as in ``{"mass": [1, 2]}``. Each is tried by itself.
    :param plot: A .png, .svg or .pdf file to draw the traces and the varied figures in.
    :param dt: The seconds in a step. By default the environment's ``dt``, and without that, times are in steps.
    :param band: For the settling time, in percent of the set point's step. By default 2.
    :param upset_at: The steps at which a load changes. By default, upsets are found in the readings.
    """
    check_plot(plot, bool(track or vary))
    subject = open_controller(model, env_id, env_kwargs, vecnormalize, gym_packages, trust)
    asked: dict[str, Any] = {
        "track": track,
        "against": against,
        "vary": vary,
        "dt": dt,
        "band": band,
        "upset_at": upset_at,
    }
    study, words = plan_study(subject, name_of(model), io, trust, **asked), (obs_bits, action_bits, io)
    (result,) = play_session(
        Bench(subject, workers, progress), episodes, seed, [noise], words, on, guard_cost, study
    ).results
    save_plot(result, plot)
    return result
