"""Reading the statistics in a ``vecnormalize.pkl`` without running anything that the pickle names."""

import io
import math
import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.errors import ExportError
from hw_export.files.text import read_bytes

MAX_BYTES = 64 << 20

# What VecNormalize.save writes. Even these are never imported: each becomes a _Record of its arguments.
_ALLOWED = re.compile(
    r"stable_baselines3\.common\.(vec_env\.vec_normalize\.VecNormalize|running_mean_std\.RunningMeanStd)"
    r"|gym(nasium)?\.(spaces|utils\.seeding)\.[\w.]+"
    r"|numpy\.(dtype|ndarray|random\.[\w.]+|_?core\.(multiarray\._reconstruct|multiarray\.scalar|numeric\._frombuffer))"
    r"|collections\.OrderedDict|builtins\.getattr"
)
_REMEDY = "Give a file written by VecNormalize.save()."


@dataclass(frozen=True, eq=False)
class Statistics:
    """What VecNormalize does to observations.

    :param moments: Mean and variance by key, which is None outside a Dict. Empty if only rewards are normalised.
    :param count: How many observations they have seen.
    """

    moments: dict[str | None, tuple[np.ndarray, np.ndarray]]
    clip: float = math.inf
    epsilon: float = 0.0
    count: float = 0.0

    def normalize(self, key: str | None, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, size]`` with the arithmetic and the types of VecNormalize."""
        if key not in self.moments:
            return values
        mean, var = self.moments[key]
        with np.errstate(over="ignore"):
            scaled = (values - mean.ravel()) / np.sqrt(var.ravel() + self.epsilon)
            return np.clip(scaled, -self.clip, self.clip).astype(np.float32)


class _Record:
    """Stands in for a class or function, and keeps what the pickle would have given it."""

    name = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __call__(self, *arguments: Any) -> "_Record":
        return _Record(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        if not _ALLOWED.fullmatch(f"{module}.{name}"):
            raise pickle.UnpicklingError(
                f"it refers to {f'{module}.{name}'[:100]!r}, which a plain VecNormalize does not"
            )
        return dict if name == "OrderedDict" else type("Record", (_Record,), {"name": name})


def read_statistics(path: Path) -> Statistics:
    content = read_bytes(path, MAX_BYTES)
    try:
        saved = _Unpickler(io.BytesIO(content)).load()
    except Exception as error:  # A damaged pickle can raise anything.
        raise ExportError(f"{path} cannot be read: {' '.join(str(error).split())}. {_REMEDY}") from None
    if not isinstance(saved, _Record) or saved.name != "VecNormalize":
        raise ExportError(f"{path} holds no VecNormalize statistics. {_REMEDY}")
    try:
        statistics = _statistics(saved.state)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ExportError(f"{path} is damaged. {_REMEDY}") from None
    for mean, var in statistics.moments.values():
        finite = np.isfinite(mean).all() and np.isfinite(var).all() and mean.shape == var.shape
        if not (finite and (var + statistics.epsilon > 0).all() and statistics.clip > 0):
            raise ExportError(f"{path} has NaN, infinity or no spread in its statistics. Use an earlier checkpoint's.")
    return statistics


def _statistics(state: dict[str, Any]) -> Statistics:
    if not _number(state["norm_obs"]):
        return Statistics({})
    running = state["obs_rms"]
    parts = {None: running}
    if isinstance(running, dict):
        parts = {key: running[key] for key in state.get("norm_obs_keys", running)}
    return Statistics(
        {key: (_array(part.state["mean"]), _array(part.state["var"])) for key, part in parts.items()},
        _number(state["clip_obs"]),
        _number(state["epsilon"]),
        max((_number(part.state["count"]) for part in parts.values()), default=0.0),
    )


def _number(value: Any) -> float:
    return float(_array(value).item() if isinstance(value, _Record) else value)


def _array(record: _Record) -> np.ndarray:
    """Decode the three ways in which NumPy pickles numbers."""
    if record.name == "_reconstruct":
        _, shape, dtype, fortran, data = record.state
    elif record.name == "_frombuffer":
        data, dtype, shape, order = record.arguments
        fortran = order == "F"
    else:
        (dtype, data), shape, fortran = record.arguments, (), False
    if not re.fullmatch(r"[<>|=][fiub]\d", code := dtype.state[1] + dtype.arguments[0]):
        raise TypeError(code)
    return np.frombuffer(data, dtype=code).reshape(shape, order="F" if fortran else "C")
