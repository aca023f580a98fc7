"""Finding a study's mistakes before anything runs, by building each of its models once."""

import io
import random
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, get_args

from hw_export.sources.envs.tasks import find_spec, without_deprecation_notices
from zoo_plugins.sweep.folder import RunSpec
from zoo_plugins.sweep.plan import argument_types, hyperparameter_names
from zoo_plugins.sweep.study import Study, suggest
from zoo_plugins.sweep.zoo import set_up

MAX_COPIES = 4096
MAX_BUILDS = 64  # Each takes a moment, and a grid may have thousands of points.

_ZOO_TYPES = {"n_envs": int, "frame_stack": int, "noise_std": float}
_SCHEDULES = ("learning_rate", "clip_range", "clip_range_vf")


def check(study: Study, specs: list[RunSpec], runs_elsewhere: bool = False) -> None:
    """:param runs_elsewhere: On a cluster, so that this machine's memory is no measure."""
    variants = list({(spec.algo, spec.env, spec.variant): spec for spec in specs}.values())
    built = set(random.Random(0).sample(range(len(variants)), min(len(variants), MAX_BUILDS)))
    for position, spec in enumerate(variants):
        try:
            for name, value in spec.hyperparams.items():
                _check_value(spec.algo, name, value)
            if position in built:
                _build(spec)
        except Exception as error:  # SB3 and the Zoo refuse with asserts, KeyErrors and TypeErrors too.
            if runs_elsewhere and "GB of memory" in str(error):
                continue
            cause = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
            raise ValueError(f"{study.path}: {spec.algo} on {spec.env} ({spec.variant}): {cause}") from error


def _check_value(algo: str, name: str, value: Any) -> None:
    """SB3 stores most numbers unread, and would trip over a wrong one only at its first update."""
    if name not in hyperparameter_names(algo):
        raise ValueError(f"{name} is not a hyperparameter of {algo}. {suggest(name, hyperparameter_names(algo))}")
    kind = argument_types(algo).get(name) or _ZOO_TYPES.get(name)
    kinds = get_args(kind) or (kind,)
    if value is None and type(None) in kinds:
        return
    if kind is bool and not isinstance(value, bool):
        raise ValueError(f"{name} is {value!r}. Write true or false.")
    if name in _SCHEDULES and str(value).startswith("lin_"):
        return
    if str in kinds and str(value).startswith("auto"):
        return
    if int in kinds and not (name == "train_freq" and isinstance(value, list)):
        if not isinstance(value, int) or (value < 1 and name in ("batch_size", "buffer_size", "n_steps", "n_envs")):
            raise ValueError(f"{name} is {value!r}. Give a positive whole number.")
    elif float in kinds and (isinstance(value, bool) or not isinstance(value, int | float)):
        raise ValueError(f"{name} is {value!r}. Write a number such as 0.99 or 3e-4, without quotes.")
    if name in ("n_envs", "frame_stack") and value > MAX_COPIES:
        raise ValueError(f"{name} is {value:,}, past the limit of {MAX_COPIES:,}. Give fewer.")
    if name in ("gamma", "tau", "gae_lambda", "learning_rate") and not 0 <= value <= 1:
        raise ValueError(f"{name} is {value!r}. Give a number from 0 to 1.")


def _build(spec: RunSpec) -> None:
    small = {"buffer_size": 1000} if "buffer_size" in hyperparameter_names(spec.algo) else {}
    quiet = without_deprecation_notices(find_spec(spec.env, spec.gym_packages))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()), quiet:
        _, model = set_up(spec, Path(folder), spec.seed, None, "cpu", **small)
        assert model.env is not None
        model.env.close()
