"""The study file: what to run, and how to score it."""

import math
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from msgspec import Struct, field
from msgspec.structs import asdict

from hw_export.errors import did_you_mean
from hw_export.files.schema import form, read_struct, read_value
from hw_export.files.yaml_file import Node, read_yaml
from zoo_plugins.hook.presets import ALGORITHMS

MAX_RUNS = 20_000
MAX_LIST = 10_000

_COUNTS = ("steps", "eval_freq", "checkpoint_freq", "episodes", "eval_episodes", "seeds")
_SYNONYMS = {"algos": "algo algorithms", "envs": "env tasks", "steps": "n_timesteps"}


def _whole(lowest: int, highest: int) -> Any:
    return form(f"Give a whole number from {lowest} to {highest:,}, like 250000 or 1e6.", ge=lowest, le=highest)


_SOME = form(f"List from one value up to the limit of {MAX_LIST:,}.", min_length=1, max_length=MAX_LIST)
_ANY = form(f"List no more values than the limit of {MAX_LIST:,}.", max_length=MAX_LIST)
_Name = Annotated[str, form("Give one name. Put a list in brackets, as in [sac, ppo].", pattern=r"\A[^,]+\Z")]
_Count = Annotated[int, _whole(1, 10**15)]
_Mapping = Annotated[dict[str, Any], form("Write one indented `name: value` a line.")]
_Return = Annotated[float, form("Give a return, or one for each environment.", ge=-1e300, le=1e300)]
_Sigma = Annotated[float, form("Give standard deviations such as [0.1, 0.2].", ge=0, le=1e300)]
_Seed = Annotated[int, _whole(0, 2**32 - 1)]
_OPTIONS = {"width": _Count, "depth": Annotated[int, _whole(1, 1024)]}


class _Settings(Struct, frozen=True, kw_only=True):
    """The keys that a study takes as they stand."""

    envs: Annotated[list[_Name], _SOME]
    algos: Annotated[list[_Name], _SOME] = field(default_factory=lambda: ["sac"])
    steps: _Count | None = None
    conf_file: _Name | None = None
    start_from: _Name | None = None
    hyperparams: _Mapping = {}
    baseline: Annotated[bool | dict[str, Any], form("Write true, false or a mapping of hyperparameters.")] = True
    env_kwargs: _Mapping = {}
    gym_packages: Annotated[list[_Name], _ANY] = []
    eval_freq: _Count = 25_000
    eval_episodes: Annotated[int, _whole(1, 10_000)] = 10
    checkpoint_freq: _Count = 50_000
    episodes: Annotated[int, _whole(1, 1_000_000)] = 100
    noise: Annotated[list[_Sigma], _ANY] = []
    obs_bits: Annotated[int, _whole(1, 32)] | None = None
    slurm: _Mapping = {}


class Study(_Settings, frozen=True, kw_only=True):
    """Every field but ``path`` and ``places`` is a key of the file. docs/sweeps.md explains them."""

    seeds: list[int]
    grid: dict[str, list[Any]]
    stop_at: dict[str, float]
    path: Path
    places: dict[str, str]

    def place(self, key: str) -> str:
        """Where a key stands, to start an error message with."""
        return self.places.get(key, str(self.path))


def suggest(word: str, known: Collection[str]) -> str:
    return did_you_mean(word, known, f"Choose from {', '.join(known)}.")


def read_study(path: Path) -> Study:
    """Read and check the file itself. `plan` and `check` go on to what needs the Zoo."""
    if not (root := read_yaml(path)).is_mapping:
        raise root.error("this is not a study. Write lines such as `envs: [Pendulum-v1]` and `seeds: 3`.")
    file, nodes = read_struct(root, _Settings, "seeds", "grid", "stop_at", **_SYNONYMS)
    for key, node in nodes.items():
        if node.kind == "null":
            raise node.error(f"{key} has no value. Give one, check the indentation below, or remove the line.")
        if key in _COUNTS and not node.inner and re.fullmatch(r"\d+\.\d{3}", str(node.value)):
            raise node.error(f"{node.value} could be a decimal or grouped thousands. Write it with no point.")
    algos = [name.lower() for name in file.algos]
    if strays := [name for name in algos if name not in ALGORITHMS]:
        raise nodes["algos"].error(f"{strays[0]} has no DWCPolicy. {suggest(strays[0], ALGORITHMS)}")
    values = asdict(file)
    values.update(algos=algos, seeds=_seeds(nodes.get("seeds")), grid=_grid(nodes.get("grid")))
    targets = _targets(nodes["stop_at"], file.envs) if "stop_at" in nodes else {}
    study = Study(**values, stop_at=targets, path=path, places={key: node.place for key, node in nodes.items()})
    lists = [(key, getattr(study, key)) for key in ("envs", "algos", "seeds", "noise", "gym_packages")]
    for key, listed in lists + [("grid", options) for options in study.grid.values()]:
        if twice := [value for value, count in Counter(map(repr, listed)).items() if count > 1]:
            raise nodes[key].error(f"in {key}, {twice[0][:80]} is listed twice. Keep one.")
    variants = math.prod(map(len, study.grid.values())) + (study.baseline is not False)
    if variants * len(study.algos) * len(study.envs) * len(study.seeds) > MAX_RUNS:
        raise ValueError(
            f"{study.place('grid' if study.grid else 'seeds')}: the algorithms, environments, grid and seeds multiply "
            f"to more than the limit of {MAX_RUNS:,} runs. List fewer, or split the study."
        )
    return study


def _seeds(node: Node | None) -> list[int]:
    if node and node.is_list:
        return list(read_value(node, Annotated[list[_Seed], _SOME], "seeds"))
    return list(range(read_value(node, Annotated[int, _whole(1, MAX_LIST)], "number of seeds") if node else 1))


def _grid(node: Node | None) -> dict[str, list[Any]]:
    options = node.entries(lambda key: key.text) if node else {}
    if layers := options.get("lut_layers"):
        if not (layers.is_list and all(one.is_list for one in layers.items)):
            raise layers.error("each value of lut_layers is itself a list, as in [[256, 256], [512]]. Or use width.")
        if options.keys() & {"width", "depth"}:
            raise layers.error("lut_layers says the same as width and depth. Keep one of them.")
    grid = {}
    for key, own in options.items():
        if not 1 <= len(values := own.inner if own.is_list else [own]) <= MAX_LIST:
            raise own.error(f"{key} has {len(values):,} values. {_SOME.description}")
        grid[key] = [read_value(value, _OPTIONS[key], key) if key in _OPTIONS else value.data for value in values]
    return grid


def _targets(node: Node, envs: list[str]) -> dict[str, float]:
    targets = node.entries(lambda key: key.text) if node.is_mapping else dict.fromkeys(envs, node)
    if strays := [env for env in targets if env not in envs]:
        raise node.error(f"{strays[0]} is not in envs. {suggest(strays[0], envs)}")
    return {env: read_value(target, _Return, "stop_at") for env, target in targets.items()}
