"""The sweep folder. Every file appears whole or not at all, so a run's state is which of them exist.

========================= ==========================================================
``run.json``              the run's settings
``progress.json``         steps and CPU time so far
``trained.json``          training is over: its curve, steps and best checkpoint
``result.json``           the scores, and the settings that they were taken with
``error.txt``             why the last attempt failed
========================= ==========================================================
"""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hw_export.files.atomic import write_file
from hw_export.sources.envs.tasks import Task

FORMAT_VERSION = 1
BASELINE = "float"

# A change in any of these makes another run. The other settings may change between attempts.
_IDENTITY = ("algo", "env", "seed", "hyperparams", "env_kwargs", "eval_freq", "eval_episodes")


@dataclass(frozen=True)
class RunSpec:
    """One run, with nothing left to look up.

    :param options: Its point on the grid, or None for the float baseline.
    :param hyperparams: Its complete entry of a Zoo YAML file.
    :param scoring: ``episodes``, ``noise`` and ``obs_bits``.
    :param start_from: The ``path`` and the ``sha256`` of the zip that it goes on from, if any.
    :param preset: The shipped preset that the study's settings were laid over. It is empty if there was none.
    """

    algo: str
    env: str
    seed: int
    options: dict[str, Any] | None
    hyperparams: dict[str, Any]
    env_kwargs: dict[str, Any]
    gym_packages: list[str]
    eval_freq: int
    eval_episodes: int
    checkpoint_freq: int
    stop_at: float | None
    scoring: dict[str, Any]
    start_from: dict[str, str] | None = None
    preset: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def record(self) -> dict[str, Any]:
        """What run.json holds."""
        return {key: value for key, value in asdict(self).items() if key != "start_from" or value}

    @property
    def variant(self) -> str:
        if self.options is None:
            return BASELINE
        return ",".join(f"{key}={label(value)}" for key, value in sorted(self.options.items())) or "dwc"

    @property
    def name(self) -> str:
        """The run's place in the sweep folder."""
        parts = (self.algo, self.env, self.variant, f"seed-{self.seed}")
        return "/".join(re.sub(r"[^\w.,=+-]+", "-", part) for part in parts)

    @property
    def steps(self) -> int:
        return int(self.hyperparams["n_timesteps"])

    @property
    def task(self) -> Task:
        return Task(self.env, self.env_kwargs, self.hyperparams, self.gym_packages)


def label(value: Any) -> str:
    if isinstance(value, dict):
        return "+".join(f"{key}-{label(item)}" for key, item in value.items())
    return "+".join(map(label, value)) if isinstance(value, list) else str(value)


class RunFolder:
    """A Zoo run folder, with the sweep's records added."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, record: str) -> Any:
        """Return the content of ``RECORD.json``, or None if there is none yet."""
        return read_json(self.path / f"{record}.json")

    def write(self, record: str, content: Any) -> None:
        write_file(self.path / f"{record}.json", json.dumps(content, indent=1) + "\n")

    @property
    def spec(self) -> RunSpec:
        return RunSpec(**self.read("run"))

    def preset(self) -> dict[str, Any]:
        """The preset that the run started on. In an older record, a DWC's whole settings stand for it."""
        stored = self.read("run")
        return stored.get("preset", {} if self.path.parent.name == BASELINE else stored["hyperparams"])

    @property
    def error(self) -> str | None:
        try:
            return (self.path / "error.txt").read_text(encoding="utf-8").strip()
        except FileNotFoundError:
            return None

    def set_error(self, message: str | None) -> None:
        if message is None:
            (self.path / "error.txt").unlink(missing_ok=True)
        else:
            write_file(self.path / "error.txt", " ".join(message.split()) + "\n")

    def result(self, spec: RunSpec) -> dict[str, Any] | None:
        """The scores that ``spec`` asks for, if all of them have been taken."""
        result = self.read("result")
        levels = spec.scoring["noise"]
        if not result or {**result["scoring"], "noise": levels} != spec.scoring:
            return None
        noisy = [scores for scores in result["noise"] if scores["noise"] in levels]
        return {**result, "noise": noisy} if len(noisy) == len(levels) else None

    def lock(self) -> FileLock:
        """Held while a process works on the run. The system frees it when that process dies."""
        return FileLock(self.path / ".lock")

    def is_busy(self) -> bool:
        try:
            with self.lock().acquire(timeout=0):
                return False
        except Timeout:
            return True


class SweepFolder:
    def __init__(self, path: Path) -> None:
        """Open the folder, or refuse one that is not a sweep's. Nothing is written yet."""
        self.path = path
        header = read_json(path / "sweep.json")
        if header is None and path.exists() and any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise ValueError(f"{path} holds other files and is not a sweep folder. Choose another with -o.")
        if header is not None and header.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {header.get('format_version')}, and this release reads version "
                f"{FORMAT_VERSION}. Upgrade sb3-dwc, or choose another folder with -o."
            )

    def run(self, spec: RunSpec) -> RunFolder:
        return RunFolder(self.path / "runs" / spec.name)

    def exists(self) -> bool:
        return (self.path / "sweep.json").exists()

    def unfinished(self, specs: list[RunSpec]) -> list[RunSpec]:
        return [spec for spec in specs if self.run(spec).result(spec) is None]

    def change(self, spec: RunSpec) -> str | None:
        """How a run of this name that has made progress differs from ``spec``, if it does."""
        run = self.run(spec)
        stored = run.read("run")
        started = run.read("trained") or any(run.path.glob("checkpoint-*")) or (stored and run.is_busy())
        if stored is None or not started:
            return None
        return _difference(_identity(stored), _identity(vars(spec)))

    def add(self, specs: list[RunSpec]) -> None:
        if not self.exists():
            write_file(self.path / "sweep.json", json.dumps({"format_version": FORMAT_VERSION}) + "\n")
        for spec in specs:
            if self.run(spec).read("run") != spec.record:
                self.run(spec).write("run", spec.record)


def _identity(settings: dict[str, Any]) -> dict[str, Any]:
    start = (settings.get("start_from") or {}).get("sha256")  # The zip may move, as long as it stays the same.
    return {key: settings[key] for key in _IDENTITY} | {"start_from": start and f"a zip with checksum {start[:12]}"}


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if before != after:
            inner = _difference(before, after) if isinstance(before, dict) and isinstance(after, dict) else None
            return inner or f"{key}: {before}, but the study now gives {after}"
    return None


def read_json(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise ValueError(f"{path} is damaged. Restore it, or delete its folder to run that part again.")
    return content
