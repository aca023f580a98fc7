"""The Report, and making one from a model."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export import Circuit
from hw_export.circuit.memory import rule_names
from hw_export.files.atomic import atomic_file
from hw_export.folder.exported import Exported
from hw_export.passes import optimize
from hw_export.sources.envs.cautions import recorded_wrappers
from hw_export.sources.envs.labels import Label, circuit_labels
from hw_export.sources.envs.rollouts import task_of
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.load import load_source
from zoo_plugins.evaluation.bench import Bench, Evaluation, check_whole
from zoo_plugins.evaluation.progress import ProgressBar
from zoo_plugins.evaluation.session import play_session
from zoo_plugins.evaluation.study import plan_study
from zoo_plugins.evaluation.subjects import Subject, name_of
from zoo_plugins.report.page import check_report, render_page
from zoo_plugins.report.structure import (
    ActionTable,
    GuardUse,
    SensorUse,
    Size,
    SumUse,
    action_tables,
    guard_uses,
    sensor_uses,
    size_of,
    sum_uses,
)
from zoo_plugins.tracking.summary import finite
from zoo_plugins.tracking.tracker import with_word_names

NOISE_LEVELS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
SENSOR_BITS = (2, 3, 4, 6, 8, 12, 16)


@dataclass(frozen=True)
class Report:
    """Everything on the page.

    :param sensors: The observations, and after them the registers.
    :param optimized_size: After the exporter's exact passes.
    :param noise: Closed-loop results by the noise's standard deviation. Empty unless an environment was given.
    :param sensor_bits: The same by the width of the sensor words. Empty if no word's width can be chosen.
    :param through_words: Whether ``noise`` was played through the words of an export folder.
    :param wrappers: Those of training. All values are then in the wrapped environment's units.
    :param study: What ``evaluate`` returns for ``track``, ``against`` and ``vary``, if one of them was given.
    """

    env_id: str | None
    metadata: dict[str, Any]
    sensors: list[SensorUse]
    actions: list[ActionTable]
    size: Size
    optimized_size: Size
    noise: dict[float, Evaluation] = field(default_factory=dict)
    sensor_bits: dict[int, Evaluation] = field(default_factory=dict)
    sums: list[SumUse] = field(default_factory=list)
    guards: list[GuardUse] = field(default_factory=list)
    through_words: bool = False
    wrappers: list[str] = field(default_factory=list)
    study: Evaluation | None = None

    @property
    def unread(self) -> list[int]:
        """The positions of the observations that no action depends on."""
        return [index for index, sensor in enumerate(self.sensors) if not sensor.read and not sensor.rule]

    @property
    def threshold_connections(self) -> list[int]:
        """Connections by position in the thermometer, summed over the observations and the sums."""
        rows = [s.threshold_connections for s in self.sensors] + [s.threshold_connections for s in self.sums]
        return [sum(column) for column in zip_longest(*rows, fillvalue=0)]

    def as_dict(self) -> dict[str, Any]:
        """Everything, as plain JSON values. An infinite number is the text "inf" or "-inf"."""
        curves = {
            "noise": [result.as_dict() for result in self.noise.values()],
            "sensor_bits": [{"bits": bits, **result.as_dict()} for bits, result in self.sensor_bits.items()],
            "study": self.study and self.study.as_dict(),
        }
        derived = {"unread": self.unread, "threshold_connections": self.threshold_connections}
        return finite(asdict(replace(self, study=None)) | curves | derived)

    def html(self) -> str:
        return render_page(self, self.study)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page. An earlier report is replaced, and no other file is."""
        check_report(Path(path))
        with atomic_file(Path(path)) as temporary:
            temporary.write_text(self.html(), encoding="utf-8", errors="replace")


def make_report(
    model: Any,
    env_id: str | None = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
    workers: int | None = None,
    progress: bool = False,
    trust: bool = False,
    **asked: Any,
) -> Report:
    """Describe a DWC: a zip, a Zoo run folder, a circuit.json, an export folder, a ``Circuit`` or an SB3 model.

    :param env_id: Name the observations after this environment, and measure the return in it against noise and sensor
        bits. Without it nothing is played, and names come from the environment that the model records.
    :param episodes: For each point of the curves. With 0, the environment gives only the names.
    :param trust: Run the modules and wrappers that the model's run names.
    :param asked: ``track``, ``against``, ``vary``, ``dt``, ``band`` and ``upset_at``, as for ``evaluate``. They play
        the recorded environment if there is no ``env_id``.
    """
    check_whole("episodes", episodes, 0)
    exported = Exported.find(model)
    circuit, saved = load_source(exported.intact().circuit if exported else model, vecnormalize)
    is_studied = any(value is not None for value in asked.values())
    if env_id or is_studied:
        task: Task | None = task_of(circuit, saved, env_id, env_kwargs, gym_packages, trust=trust)
    elif task := Task.recorded(circuit):
        task = task.overlaid("The circuit", None, env_kwargs, ())
    sensors, actions = _labels(circuit, None if recorded_wrappers(circuit) else task, exported)
    names = rule_names(
        [own.rule for own in circuit.registers], *([own.name for own in side] for side in (sensors, actions))
    )
    sensors += [Label(name, "", "a register") for name in names]
    core = circuit.core
    optimized = optimize(core)
    report = Report(
        env_id=task.env_id if task else None,
        metadata=dict(circuit.metadata),
        sensors=sensor_uses(circuit, optimized, sensors, actions),
        actions=action_tables(circuit, optimized, actions),
        size=size_of(circuit),
        optimized_size=size_of(optimized),
        sums=sum_uses(core),
        guards=guard_uses(core, sensors, actions),
        wrappers=recorded_wrappers(circuit),
    )
    if is_studied and task:
        subject = Subject(circuit, task, exported)
        study, words = plan_study(subject, name_of(model), None, trust, **asked), (None, None, None)
        session = play_session(Bench(subject, workers, progress), episodes, seed, [0.0], words, None, False, study)
        report = replace(report, study=session.results[0])
    if not (env_id and task) or episodes == 0:
        return report
    bench, noise, sensor_bits = Bench(Subject(circuit, task, exported), workers), {}, {}
    interfaces = {bits: bench.interface(obs_bits=bits) for bits in SENSOR_BITS}
    # A circuit keeps the words that it was made on, and a level line would say that two bits will do.
    if len({tuple(port.bits for port in own.inputs) for own in interfaces.values() if own}) == 1:
        interfaces = {}
    with ProgressBar(total=len(NOISE_LEVELS) + len(interfaces), unit="point", show=progress, leave=False) as bar:
        for sigma in NOISE_LEVELS:
            noise[sigma] = bench.play(episodes, seed, sigma, bench.interface())
            bar.update()
        for bits, interface in interfaces.items():
            sensor_bits[bits] = bench.play(episodes, seed, interface=interface)
            bar.update()
    return replace(report, noise=noise, sensor_bits=sensor_bits, through_words=bench.interface() is not None)


def _labels(circuit: Circuit, task: Task | None, exported: Exported | None) -> tuple[list[Label], list[Label]]:
    circuit = with_word_names(circuit, exported)
    try:
        return circuit_labels(circuit, task)
    except ValueError as error:
        warnings.warn(f"The observations go unnamed: {error}", stacklevel=3)
        return circuit_labels(circuit, None)
