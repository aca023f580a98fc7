"""Finding a model, its settings and its VecNormalize statistics in a run folder of the RL Zoo.

The Zoo writes ``RUN/ENV.zip`` (the final model), ``RUN/best_model.zip``, ``RUN/rl_model_N_steps.zip`` and
``RUN/ENV/{config.yml,args.yml,vecnormalize.pkl}``. It uploads ``ALGO-ENV.zip`` with these three beside it.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export.errors import ExportError, warn
from hw_export.files.yaml_file import read_yaml
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.wrappers import configured_wrappers

STATISTICS_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
_CHECKPOINT = re.compile(r"(?P<prefix>.+)_(?P<steps>\d+)_steps")


@dataclass(frozen=True)
class Run:
    """A model zip and what lies around it. Outside a run folder, ``config`` and ``args`` are empty.

    :param config: config.yml as plain data. A class stands there as its dotted name.
    :param args: args.yml, the training command's arguments.
    :param vecnormalize: The statistics that were given or found.
    :param paired: Whether their place shows that they were saved with this model, or with another; None if neither.
    :param raw: The user says that the model's observations were not normalised.
    :param trusted: The user lets the code run that these files name.
    :param stored: The task that a student's zip records.
    """

    model: Path
    config: Mapping[str, Any] = field(default_factory=dict)
    args: Mapping[str, Any] = field(default_factory=dict)
    vecnormalize: Path | None = None
    paired: bool | None = True
    raw: bool = False
    trusted: bool = False
    stored: Any = None

    @property
    def name(self) -> str:
        """What messages call the model."""
        return str(self.model)

    @property
    def task(self) -> dict[str, Any]:
        """The task as plain data, under the keys of a circuit's metadata. The Zoo stacks frames after VecNormalize."""
        if isinstance(self.stored, dict):
            return self.stored
        return {
            "env_id": self.args.get("env"),
            "env_kwargs": self.args.get("env_kwargs") or self.config.get("env_kwargs"),
            "gym_packages": [name for name in self.args.get("gym_packages") or () if name != "zoo_plugins"],
            **{key: self.config.get(key) for key in ("env_wrapper", "vec_env_wrapper", "frame_stack")},
        }

    @property
    def frame_stack(self) -> int:
        return frames if isinstance(frames := self.task.get("frame_stack"), int) and frames > 1 else 1

    @property
    def wrappers(self) -> list[str]:
        return configured_wrappers(self.config)

    @property
    def normalizes_observations(self) -> bool:
        """Whether the configuration puts observations, and not only rewards, through VecNormalize."""
        setting = self.config.get("normalize")
        if isinstance(setting, str):  # Python source, which the Zoo evaluates and we only read
            return re.search(r"norm_obs['\"]?\s*[:=]\s*(False|0)\b", setting) is None
        return bool(setting.get("norm_obs", True) if isinstance(setting, dict) else setting)


def as_json(task: Any) -> Any:
    """Return None for what JSON cannot hold: a part of a task would describe another."""
    try:
        return json.loads(json.dumps(task, allow_nan=False))
    except (TypeError, ValueError):
        return None


def find_run(path: str | PathLike[str], vecnormalize: str | PathLike[str] | None = None, trust: bool = False) -> Run:
    """Resolve a run folder, a zip inside one or a lone zip. Nothing is unpickled or evaluated.

    :param vecnormalize: Statistics to use in place of those in the folder, or "none".
    """
    path = Path(path)
    if path.is_dir():
        # The inner folder, which holds config.yml, is an easy one to give by mistake.
        inner = (path / "config.yml").is_file() and not any(path.glob("*.zip"))
        model = _choose_model(path.resolve().parent if inner else path)
    elif path.exists():
        model = path
    elif Path(f"{path}.zip").is_file():  # SB3's save and load add the suffix too
        model = Path(f"{path}.zip")
    else:
        raise ExportError(f"{path} does not exist. Give a zip, a Zoo run folder, a circuit.json or an export folder.")
    settings = _settings_folder(model)
    config, args = (_read_settings(settings / name) if settings else {} for name in ("config.yml", "args.yml"))
    stored = None if settings else SavedZip(model).data.get("dwc_task")
    run = Run(model, config, args, trusted=trust, stored=stored)
    if str(vecnormalize) == "none":
        return replace(run, raw=True)
    found, paired = _find_statistics(model, settings)
    if vecnormalize is not None and not (found and found.resolve() == Path(vecnormalize).resolve()):
        found, paired = Path(vecnormalize), None
    if settings and run.normalizes_observations and found is None:
        raise ExportError(
            f"{settings / 'config.yml'} says that observations were normalised, but vecnormalize.pkl is not "
            "beside it. Restore that file, or name it with --vecnormalize."
        )
    return replace(run, vecnormalize=found, paired=paired)


def _choose_model(folder: Path) -> Path:
    zips = sorted(folder.glob("*.zip"))
    finals = [model for model in zips if _settings_folder(model) in (folder / model.stem, folder)]
    if len(finals) == 1:
        return finals[0]
    if not zips:
        example = next(iter(sorted(folder.glob("*/*.zip")) or sorted(folder.glob("*/*/*.zip"))), None)
        remedy = f"Give one run's folder, such as {example.parent}." if example else "Give a model zip or a run folder."
        if not example and any(folder.glob("*.monitor.csv")):
            remedy = "A hyperparameter search saves none, nor does a run that was killed early. Give a finished run."
        raise ExportError(f"There is no model zip in {folder}. {remedy}")
    steps = {model: int(match["steps"]) for model in zips if (match := _CHECKPOINT.fullmatch(model.stem))}
    best = folder / "best_model.zip"
    unfinished = best if best in zips else max(steps, key=steps.__getitem__, default=None)
    if not finals and unfinished and _settings_folder(unfinished):
        warn(f"{folder} has no final model, so {unfinished.name} is used.")
        return unfinished
    if len(zips) == 1:
        return zips[0]
    raise ExportError(f"{folder} holds {len(zips)} zips, such as {zips[0].name} and {zips[1].name}. Name one of them.")


def _settings_folder(model: Path) -> Path | None:
    """Return the folder with this model's config.yml. A zip that the Zoo would not have named so has none."""
    own = model.parent / model.stem
    if (own / "config.yml").is_file():
        return own
    if model.stem == "best_model" or _CHECKPOINT.fullmatch(model.stem):
        found = [config for config in model.parent.glob("*/config.yml") if config.with_name("args.yml").is_file()]
        if len(found) == 1:
            return found[0].parent
    env = _read_settings(model.with_name("args.yml")).get("env") if "-" in model.stem else None
    if env and model.stem.endswith(env.replace("/", "-")) and model.with_name("config.yml").is_file():
        return model.parent
    return None


def _find_statistics(model: Path, settings: Path | None) -> tuple[Path | None, bool | None]:
    """Return the file, and whether it was saved with this model."""
    own = model.with_name("best_vecnormalize.pkl") if model.stem == "best_model" else None  # as a sweep names them
    if match := _CHECKPOINT.fullmatch(model.stem):  # as CheckpointCallback(save_vecnormalize=True) names them
        own = model.with_name(f"{match['prefix']}_vecnormalize_{match['steps']}_steps.pkl")
    if own and own.is_file():
        return own, True
    if settings is None:
        return None, None
    # The Zoo saves the statistics with each best model, and again over those with the final one.
    is_latest = not own or not (match or (model.parent / f"{settings.name}.zip").is_file())
    return next(filter(Path.is_file, map(settings.joinpath, STATISTICS_NAMES)), None), is_latest


def _read_settings(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    settings = read_yaml(path, dumped=True).data
    types = {"frame_stack": int, "env_kwargs": dict, "env": str, "gym_packages": list}
    if not isinstance(settings, dict) or any(
        settings.get(key) and not isinstance(settings[key], kind) for key, kind in types.items()
    ):
        raise ExportError(f"{path} is damaged. Restore it, or copy the zip out of the run folder and use it alone.")
    return settings
