"""From a study to its runs, each with complete Zoo hyperparameters."""

import inspect
import itertools
import json
import math
import sys
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import rl_zoo3
import torch

from hw_export.files.yaml_file import read_yaml
from hw_export.sources.envs.tasks import Task, find_spec
from hw_export.sources.models.saved_zip import SavedZip
from sb3_dwc.architecture import Architecture
from sb3_dwc.policies.base import DWC_OPTIONS
from zoo_plugins.hook.fitting import fitted_to_task, fitted_to_zip
from zoo_plugins.hook.presets import is_dwc, overlay, policy_options, preset_file
from zoo_plugins.sweep.folder import RunSpec, SweepFolder
from zoo_plugins.sweep.start import Start, find_start
from zoo_plugins.sweep.study import Study, suggest

# What the Zoo takes out of the hyperparameters before it calls the algorithm.
ZOO_KEYS = (
    *("n_timesteps", "n_envs", "normalize", "frame_stack", "noise_type", "noise_std"),
    *("env_wrapper", "vec_env_wrapper", "env_kwargs", "monitor_kwargs", "callback"),
)
_SET_BY_SWEEP = ("env", "seed", "verbose", "device", "tensorboard_log", "_init_setup_model")
_TASK_KEYS = ("n_timesteps", "env_wrapper", "vec_env_wrapper", "frame_stack", "env_kwargs")


@cache
def argument_types(algo: str) -> dict[str, Any]:
    """The type of each argument of the algorithm's class."""
    return {name: one.annotation for name, one in inspect.signature(rl_zoo3.ALGOS[algo]).parameters.items()}


def hyperparameter_names(algo: str) -> list[str]:
    return [*(name for name in argument_types(algo) if name not in _SET_BY_SWEEP), *ZOO_KEYS]


def plan_in(folder: SweepFolder, study: Study) -> list[RunSpec]:
    """The study's runs. A task that the folder has started on a shipped preset keeps it, whatever ships now."""
    specs, kept = plan(study), {}
    for spec in specs:
        task = spec.algo, spec.env
        if spec.preset and task not in kept and folder.change(spec) and (preset := folder.run(spec).preset()):
            kept[task] = preset
    if kept:
        specs = plan(study, kept)
    for spec in specs:
        if change := folder.change(spec):
            raise ValueError(
                f"{folder.run(spec).path} was trained with {change}. "
                "Undo the change, delete that run, or choose another folder with -o."
            )
    for algo, env in kept:
        print(f"{algo} on {env} keeps the preset that it started with, not today's.", file=sys.stderr)
    return specs


def plan(study: Study, kept: dict[tuple[str, str], dict[str, Any]] | None = None) -> list[RunSpec]:
    """Seed by seed, so that a sweep that is cut short has something of everything.

    :param kept: For some algorithms and tasks, presets that take the place of the shipped ones.
    """
    points = [dict(zip(study.grid, values, strict=True)) for values in itertools.product(*study.grid.values())]
    specs: list[RunSpec] = []
    for algo, env in itertools.product(study.algos, study.envs):
        try:
            env_id = find_spec(env, study.gym_packages).id
        except ValueError as error:
            raise ValueError(f"{study.place('envs')}: {error}".replace("--gym-packages", "gym_packages")) from None
        start = find_start(study, algo, env_id)
        preset = {}
        if study.conf_file:
            entry = _own_entry(study, algo, env_id)
        elif start:
            entry = start.settings
        else:
            entry = preset = (kept or {}).get((algo, env.rpartition(":")[2])) or _entry(preset_file(algo), env_id)
        base = _base(study, algo, env_id, entry, start)
        variants = [_spec(study, algo, env, point, _at_point(study, algo, base, point)) for point in points]
        if start:
            variants = [start.begin(study, spec) for spec in variants]
        if study.baseline is not False:
            variants.append(_spec(study, algo, env, None, _baseline(study, algo, env_id, base)))
        specs += [replace(spec, preset=preset) for spec in variants]
    if len({spec.name.lower() for spec in specs}) < len(specs):
        raise ValueError(f"{study.place('grid')}: two runs would share a folder name. Make their values differ more.")
    return [replace(spec, seed=seed) for seed in study.seeds for spec in specs]


def _spec(study: Study, algo: str, env: str, point: Any, hyperparams: dict[str, Any]) -> RunSpec:
    stored = json.loads(json.dumps(_as_text(hyperparams)))
    for name, value in stored.items():  # 1e6 is a float to YAML.
        if isinstance(value, float) and value.is_integer() and argument_types(algo).get(name) is int:
            stored[name] = int(value)
    env_kwargs = {**(stored.pop("env_kwargs", None) or {}), **study.env_kwargs}
    module, _, env_id = env.rpartition(":")
    noise = sorted(sigma for sigma in study.noise if sigma)
    return RunSpec(
        algo=algo,
        env=env_id,
        seed=0,
        options=point,
        hyperparams=stored,
        env_kwargs=env_kwargs,
        gym_packages=study.gym_packages + [module] * bool(module),
        eval_freq=study.eval_freq,
        eval_episodes=study.eval_episodes,
        checkpoint_freq=study.checkpoint_freq,
        stop_at=study.stop_at.get(env),
        scoring={"episodes": study.episodes, "noise": noise, "obs_bits": None if point is None else study.obs_bits},
    )


def _entry(path: Path, env_id: str) -> dict[str, Any]:
    entries = read_yaml(path).data
    entry = entries.get(env_id, entries.get("default")) if isinstance(entries, dict) else None
    if not isinstance(entry, dict):
        raise ValueError(f"{path} has no entry for {env_id}, and no `default`.")
    return entry


def _own_entry(study: Study, algo: str, env_id: str) -> dict[str, Any]:
    path = study.path.parent / str(study.conf_file).replace("{algo}", algo)
    if not path.is_file():
        raise ValueError(f"{study.place('conf_file')}: there is no file {path}. Name it from the study's folder.")
    return _entry(path, env_id)


def _base(study: Study, algo: str, env_id: str, entry: dict[str, Any], start: Start | None) -> dict[str, Any]:
    base = _changed(study, "hyperparams", algo, entry, study.hyperparams)
    if study.steps is not None:
        base["n_timesteps"] = study.steps
    if not is_dwc(base.get("policy")):
        raise ValueError(f"{study.path}: the policy for {env_id} is {base.get('policy')}. Set `policy: DWCPolicy`.")
    if not isinstance(steps := base.get("n_timesteps"), int | float) or not 1 <= steps < math.inf:
        raise ValueError(f"{study.path}: nothing says how long to train on {env_id}. Add a line such as `steps: 1e6`.")
    base["n_timesteps"] = int(steps)
    task = env_id, {**(base.get("env_kwargs") or {}), **study.env_kwargs}
    return fitted_to_task(algo, fitted_to_zip(base, SavedZip(start.path), *task) if start else base, *task)


def _changed(study: Study, key: str, algo: str, base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    known = hyperparameter_names(algo)
    for name in changes:
        if name not in known:
            remedy = "Put it under policy_kwargs." if name in DWC_OPTIONS else suggest(name, known)
            raise ValueError(f"{study.place(key)}: {name} is not a hyperparameter of {algo}. {remedy}")
    try:
        return overlay(base, changes)
    except (ValueError, SyntaxError, NameError, AttributeError, TypeError) as error:
        raise ValueError(f"{study.place(key)}: policy_kwargs cannot be read: {error}") from None


def _at_point(study: Study, algo: str, base: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
    """A name on the grid is a hyperparameter if the algorithm has one so called, and else an option of the policy."""
    known = hyperparameter_names(algo)
    changes = {key: value for key, value in point.items() if key in known}
    options = {key: value for key, value in point.items() if key not in known and key not in ("width", "depth")}
    if "width" in point or "depth" in point:
        layers = policy_options(base).get("lut_layers", Architecture.lut_layers)
        options["lut_layers"] = [point.get("width", layers[0])] * point.get("depth", len(layers))
    changed = _changed(study, "grid", algo, base, changes)
    return overlay(changed, {"policy_kwargs": options}) if options else changed


def _baseline(study: Study, algo: str, env_id: str, base: dict[str, Any]) -> dict[str, Any]:
    """The Zoo's own preset on the same task for as many steps, or else the DWC's settings with the study's changes."""
    task = Task(env_id, {**(base.get("env_kwargs") or {}), **study.env_kwargs}, base, study.gym_packages)
    with closing(task.make_vec_env()) as env:
        policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    if isinstance(study.baseline, dict):
        return _changed(study, "baseline", algo, base, {"policy": policy, **study.baseline})
    preset = _entry(Path(rl_zoo3.__file__).parent / "hyperparams" / f"{algo}.yml", env_id)
    kept = {key: value for key, value in preset.items() if key not in _TASK_KEYS}
    return {**kept, "policy": policy, **{key: base[key] for key in _TASK_KEYS if key in base}}


def _as_text(hyperparams: dict[str, Any]) -> dict[str, Any]:
    """Merging evaluates ``policy_kwargs``. If that brought in classes, write them back as the Zoo spells them."""
    options = hyperparams.get("policy_kwargs")
    if not isinstance(options, dict) or not any(isinstance(value, type) for value in options.values()):
        return hyperparams

    def spell(value: Any) -> str:
        if not isinstance(value, type):
            return repr(value)
        for prefix, module in (("nn", torch.nn), ("th.optim", torch.optim)):
            if value in vars(module).values():
                return f"{prefix}.{value.__name__}"
        return f"get_class_by_name('{value.__module__}.{value.__name__}')"

    text = ", ".join(f"{key}={spell(value)}" for key, value in options.items())
    return {**hyperparams, "policy_kwargs": f"dict({text})"}
