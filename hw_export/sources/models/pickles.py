"""Reading the pickles of stock agents and their statistics, old ones included, without running them."""

import importlib
import io
import pickle
import re
import zipfile
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium import spaces

from hw_export.errors import ExportError

# A pickle never gets to call these: each becomes a Record of its arguments, from which `_rebuilt` makes the value.
_DATA = re.compile(
    r"stable_baselines3\.common\.(vec_env\.vec_normalize\.VecNormalize|running_mean_std\.RunningMeanStd)"
    r"|gym(nasium)?\.(spaces|utils\.seeding)\.[\w.]+"
    r"|numpy\.(dtype|ndarray|random\.[\w.]+|_?core\.(multiarray\._reconstruct|multiarray\.scalar|numeric\._frombuffer))"
    r"|builtins\.getattr"
)
# The classes that a policy may be built of.
_CLASSES = re.compile(
    r"(stable_baselines3|sb3_contrib|sb3_dwc)(\.[a-z]\w*)+\.(\w+Policy|\w+Extractor|NatureCNN|RMSpropTFLike)"
    r"|torch\.(nn\.modules\.activation|optim\.[a-z]+)\.[A-Z]\w+|torch\.nn\.modules\.linear\.Identity"
)
_CONTAINERS = {"collections.OrderedDict": dict, "builtins.set": set}


class Untrusted(ExportError):
    """A file names code that runs only with ``--trust``."""


class _Record:
    """Stands in for a class or function, under its name, and keeps what the pickle would have given it."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __call__(self, *arguments: Any) -> "_Record":
        return _Record()  # Only a random generator is pickled as a call of a result.

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (dotted := f"{module}.{name}") in _CONTAINERS:
            return _CONTAINERS[dotted]
        if not (_DATA.fullmatch(dotted) or _CLASSES.fullmatch(dotted)):
            what = "a class or function that was saved by value" if "cloudpickle" in module else repr(dotted[:100])
            raise Untrusted(f"it refers to {what}, which is no part of a stock agent")
        return type(name, (_Record,), {"__module__": module})


def unpickle(content: bytes, trusted: bool = False) -> Any:
    """Rebuild arrays, spaces, statistics and the stock classes. Any other pickle is run only if it is ``trusted``."""
    try:
        return _rebuilt(_Unpickler(io.BytesIO(content)).load(), {})
    except Untrusted:
        if trusted:
            return pickle.loads(content)
        raise


class _TensorUnpickler(_Unpickler):
    """torch writes protocol 2, which has other names for the built-in ones and spells bytes as encoded text."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in (("torch._utils", "_rebuild_tensor_v2"), ("collections", "OrderedDict")):
            return pickle.Unpickler.find_class(self, module, name)
        if (module, name) in (("_codecs", "encode"), ("__builtin__", "bytes")):
            return lambda text="", _=None: text.encode("latin-1")
        if name.endswith("._dummy_schedule"):
            return None
        return super().find_class("builtins" if module == "__builtin__" else module, name)


def load_torch_file(path: Path, trusted: bool = False) -> Any:
    """Rebuild what a stock policy's ``save`` wrote, but for its schedule. Any other file is run only if ``trusted``."""
    import torch

    try:
        with zipfile.ZipFile(path) if zipfile.is_zipfile(path) else nullcontext() as archive:
            if not archive or any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise Untrusted("it is TorchScript, or a plain pickle")
        guarded = SimpleNamespace(Unpickler=_TensorUnpickler, __name__="pickle")
        saved = torch.load(path, "cpu", guarded, weights_only=False)
        if isinstance(saved, dict) and isinstance(saved.get("data"), dict) and "lr_schedule" in saved["data"]:
            saved["data"]["lr_schedule"] = None
        return _rebuilt(saved, {})
    except Untrusted:
        if trusted:
            return torch.load(path, "cpu", weights_only=False)
        raise


def _rebuilt(value: Any, done: dict[int, Any]) -> Any:
    """:param done: Results by identity, since a small pickle can hold one list a billion times."""
    if id(value) not in done:
        if isinstance(value, dict):
            result: Any = {key: _rebuilt(part, done) for key, part in value.items()}
        elif isinstance(value, list | tuple):
            result = type(value)(_rebuilt(part, done) for part in value)
        elif isinstance(value, _Record):
            result = _instance(type(value), _rebuilt(value.arguments, done), _rebuilt(value.state, done))
        elif isinstance(value, type) and _CLASSES.fullmatch(f"{value.__module__}.{value.__name__}"):
            result = _imported(value)
        else:
            result = value
        done[id(value)] = result
    return done[id(value)]


def _imported(record: type) -> Any:
    return getattr(importlib.import_module(record.__module__), record.__name__)


def _instance(record: type, arguments: tuple[Any, ...], state: Any) -> Any:
    kind, module = record.__name__, record.__module__
    if kind == "getattr" or _CLASSES.fullmatch(f"{module}.{kind}"):
        raise Untrusted(f"it calls {kind}, which a stock agent does not")
    if module.startswith("stable_baselines3"):
        made = object.__new__(_imported(record))
        getattr(made, "__setstate__", vars(made).update)(state)
        return made
    if ".spaces" in module:
        return _space(kind, state)
    if kind == "dtype":
        if not re.fullmatch(r"[<>|=][fiub]\d", code := state[1] + arguments[0]):
            raise Untrusted("it holds an array of something other than numbers")
        return np.dtype(code)
    # NumPy pickles numbers in three ways.
    if kind == "scalar":
        return np.frombuffer(arguments[1], arguments[0])[0]
    if kind == "_reconstruct":
        _, shape, dtype, fortran, data = state
        return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C").copy()
    if kind == "_frombuffer":
        data, dtype, shape, order = arguments
        return np.frombuffer(data, dtype).reshape(shape, order=order).copy()
    return None  # a space's random generator


def _space(kind: str, state: dict[str, Any]) -> spaces.Space:
    """A Gymnasium space, also for one of OpenAI's `gym`."""
    if kind == "Dict":
        return spaces.Dict(list(state["spaces"].items()))
    if kind == "Box":
        return spaces.Box(np.asarray(state["low"]), np.asarray(state["high"]), dtype=state["dtype"])
    if kind == "Discrete":
        return spaces.Discrete(state["n"], start=state.get("start", 0))
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(state["nvec"], dtype=state.get("dtype", np.int64), start=state.get("start"))
    if kind == "MultiBinary":
        return spaces.MultiBinary(state["n"])
    raise ValueError(f"Stable-Baselines3 does not support the space {kind}")
