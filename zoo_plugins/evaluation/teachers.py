"""What `sb3-dwc distill` does around the distiller: opening any teacher, and saying what came of it."""

import shlex
import statistics
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym

from hw_export import Circuit, load_circuit
from hw_export.folder import manifest
from hw_export.folder.exported import Exported
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ
from hw_export.ports.layout import build_interface
from hw_export.shell import read_shell
from hw_export.sources.envs.cautions import recorded_wrappers
from hw_export.sources.envs.tasks import ENDLESS_STEPS, Task
from hw_export.sources.models.load import circuit_file
from hw_export.sources.models.pickles import Untrusted
from hw_export.sources.models.run_folder import find_run
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.vecnormalize import read_vecnormalize
from hw_export.verilog import RtlOptions, emit_rtl
from sb3_dwc.distillation.result import Distilled
from sb3_dwc.distillation.teachers.adapter import Adapter
from sb3_dwc.distillation.teachers.opening import find_teacher, is_log, is_named, with_predict
from zoo_plugins.agents import Agent, load_run
from zoo_plugins.evaluation.figures import format_return
from zoo_plugins.evaluation.subjects import Subject, name_of, open_subject


def open_teacher(
    source: Any,
    env_id: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
    trust: bool = False,
) -> Subject:
    """Open any teacher that can act: what ``open_subject`` takes, ``module:name``, an ONNX file or a torch file.

    A function or an object is taken as ``module:name`` would give it.
    """
    if is_log(source):
        raise ValueError(f"{source} is a log, which cannot act. Name the controller that wrote it.")
    known = set(gym.registry)
    if (found := find_teacher(source, trust) if isinstance(source, str | PathLike) else source) is None:
        return open_subject(source, env_id, env_kwargs, vecnormalize, gym_packages, trust)
    if env_id in gym.registry.keys() - known and is_named(source):  # so that the student names that module too
        gym_packages = [*gym_packages, Path(str(source).rpartition(":")[0]).name.removesuffix(".py")]
    task = Task("").overlaid(name_of(source), env_id, env_kwargs, gym_packages)
    with closing(task.make_bare()) as env:
        if isinstance(teacher := with_predict(found, env), Agent):
            return Subject(teacher, teacher.task.overlaid(str(source), env_id, env_kwargs, gym_packages))
    if isinstance(teacher, Circuit):
        return Subject(teacher, task)
    if str(vecnormalize or "none") != "none":
        return Subject(Agent(teacher, read_vecnormalize(Path(vecnormalize or ""), trust), task), task)
    return Subject(Agent(teacher, getattr(teacher, "_vec_normalize_env", None), task), task)


def labeller(path: Path, subject: Subject, vecnormalize: Path | None, trust: bool) -> Any:
    """Return what labels the states. A DWC is opened as its circuit, but its zip has critics too."""
    with warnings.catch_warnings(), suppress(Untrusted):  # they have been given once
        warnings.simplefilter("ignore")
        if (
            isinstance(circuit := subject.policy, Circuit)
            and not is_named(path)
            and not circuit_file(path)
            and not subject.task.padding
        ):
            run = find_run(path, vecnormalize, trust)
            if not circuit.registers or SavedZip(run.model).memory:  # Otherwise only the circuit holds its frames.
                return load_run(run, subject.task)
    return subject.policy


def comparison(teacher: Any, result: Distilled, size: str) -> Iterator[str]:
    """The lines of a table of both sizes and returns, or of what a log can tell."""
    rows = [("student", size, result.student_returns)]
    if result.held_out_rows:
        error, choices = f"{result.held_out_error:.1%}", not isinstance(result.model.action_space, gym.spaces.Box)
        found = f"{error} of its choices differ" if choices else f"its error is {error} of the actions' spread (RMS)"
        yield f"On {result.held_out_rows:,} rows of the log that were held out, {found}."
    else:
        rows.insert(0, ("teacher", _size(teacher), result.teacher_returns))
    if not result.closed_loop:
        yield f"It takes {size}."
        if result.held_out_rows:
            yield "The loop was not closed: the student has driven no plant, where small errors can grow."
        return
    width, cut = max(len(size) for _, size, _ in rows), f", cut after {result.cut_after} steps" * bool(result.cut_after)
    yield f"{'':8} {'size':<{width}}  return on {len(result.student_returns)} fresh episodes{cut} (mean, median)"
    for name, size, returns in rows:
        figures = (format_return(average(returns)) for average in (statistics.fmean, statistics.median))
        yield f"{name:<8} {size:<{width}}  {', '.join(figures)}"


def evaluate_command(student: Path, task: Task, one_copy: bool) -> str:
    arguments = {} if task.as_record() else dict(task.env_kwargs)  # the zip holds only what JSON can
    arguments |= {"max_episode_steps": ENDLESS_STEPS} if task.is_endless else {}
    flags = ["--env-kwargs"] * bool(arguments) + [f"{key}:{value!r}" for key, value in arguments.items()]
    flags += ["--trust"] * task.needs_trust + ["--workers", "1"] * one_copy
    return shlex.join(["sb3-dwc", "evaluate", str(student), "--env", task.env_id, *flags])


def export_commands(student: Path, part: str | None, teacher: Exported | None) -> Iterator[str]:
    circuit, words = load_circuit(student), ["sb3-dwc-export", str(student)]
    if circuit.registers:
        names = [register.name for register in circuit.registers]
        more = f" and {len(names) - 8} more" * (len(names) > 8)
        yield f"Its memory holds {', '.join(names[:8])}{more}."
    if wrappers := recorded_wrappers(circuit):
        yield f"It was distilled inside {', '.join(wrappers)}, so your design must do what that code does."
        words.append("--wrapped-ports")
    if part:
        interfaces = [build_interface(circuit), *([teacher.interface] if teacher else [])]
        reached = min(emit_rtl(circuit, own, RtlOptions(part=part)).estimated_mhz for own in interfaces)
        words += ["--part", part, *["--clock-mhz", str(int(reached))] * (reached < DEFAULT_CLOCK_MHZ)]
    yield f"To export it: {shlex.join(words)}"
    if teacher:
        yield f"That leaves out the words and any safe action of {teacher.path}, which can take more LUTs."
        yield f"To export it with those: {shlex.join([*words, *_plant_flags(teacher)])}"


def _plant_flags(teacher: Exported) -> Iterator[str]:
    """The flags that say what the plant of an export is wired for."""
    if teacher.interface.kind != "int":
        yield from ("--input", teacher.interface.kind)
    if teacher.interface.kind != "bits":
        yield from ("--io", str(teacher.path / manifest.NAME))
    if teacher.document.get("shell"):
        shell = read_shell(teacher.path)
        safe = zip(teacher.interface.outputs, shell.safe_words, strict=True)
        yield from ("--safe-action", *(f"{port.name}={word * port.scale + port.offset!r}" for port, word in safe))
        yield from ("--watchdog-ms", repr(shell.timeout / shell.clock_mhz / 1000))
        yield from ["--period-ms", repr(shell.period / shell.clock_mhz / 1000)] * bool(shell.period)
        if overrides := teacher.document.get("options", {}).get("safe_overrides"):
            yield from ("--safe-overrides", *overrides)


def _size(teacher: Any) -> str:
    if isinstance(teacher, Circuit):
        luts = sum(len(layer.tables) for layer in teacher.layers)
        return f"{luts:,} LUTs, without its encoder and head"
    if isinstance(teacher.model, Adapter):
        return teacher.model.kind
    policy = getattr(teacher.model, "policy", teacher.model)
    acting = next(
        (getattr(policy, name) for name in ("actor", "q_net", "quantile_net") if hasattr(policy, name)), policy
    )
    count = sum(p.numel() for name, p in acting.named_parameters() if "value_net" not in name and "critic" not in name)
    return f"{count:,} float parameters"
