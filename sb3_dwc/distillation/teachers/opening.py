"""From a name, a file or an object to something with SB3's ``predict``."""

import importlib
import re
import sys
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from hw_export.circuit import Circuit
from hw_export.errors import did_you_mean
from sb3_dwc.distillation.teachers.adapter import Adapter, cause
from sb3_dwc.distillation.teachers.onnx_file import open_onnx
from sb3_dwc.distillation.teachers.python import adapt
from sb3_dwc.distillation.teachers.torch_file import open_torch_file

_LOGS, _TORCH = (".csv", ".tsv", ".txt", ".xlsx"), (".pt", ".pth", ".pkl")


def is_log(source: Any) -> bool:
    return isinstance(source, str | PathLike) and Path(source).suffix.lower() in _LOGS and not is_named(source)


def is_named(source: str | PathLike[str]) -> bool:
    """Whether it is ``module:name``, where the module may be a .py file."""
    return bool(re.fullmatch(r"(.+\.py|[\w.]+):[\w.]+", str(source))) and not Path(source).exists()


def is_agent(teacher: Any) -> bool:
    """Whether it is what ``zoo_plugins.load_agent`` returns."""
    return type(teacher).__module__ == "zoo_plugins.agents.agent"


def find_teacher(source: str | PathLike[str], trust: bool = False) -> Any:
    """Return what ``module:name`` or a torch file holds, or the path of an ONNX file. None for any other source."""
    path = Path(source)
    if is_named(source):
        return _imported(*str(source).rsplit(":", 1))
    if path.suffix == ".py":
        raise ValueError(f"Name the teacher in {path} too, as in {path}:controller.")
    if (suffix := path.suffix.lower()) in (".onnx", *_TORCH):
        if not path.is_file():
            raise ValueError(f"{path} does not exist. Check the path.")
        return path if suffix == ".onnx" else open_torch_file(path, trust)
    return None


def _imported(module: str, name: str) -> Any:
    if module.endswith(".py"):
        if not (path := Path(module)).is_file():
            raise ValueError(f"{path} does not exist. Check the path.")
        sys.path.insert(0, str(path.resolve().parent))
        module = path.stem
    try:
        found = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise ValueError(f"There is no module {module}. Install it, or run from its folder.") from None
        raise ValueError(f"Importing {module} failed with {cause(error)}. Mend that first.") from error
    try:
        teacher = reduce(getattr, name.split("."), found)
    except AttributeError:
        teacher = None
    if teacher is None:
        remedy = did_you_mean(name, vars(found), "Name a function, a class or an object in it.")
        raise ValueError(f"{getattr(found, '__file__', None) or module} has no {name}. {remedy}")
    return teacher


def with_predict(teacher: Any, env: Any) -> Any:
    """Return a teacher that SB3 or this project made as it is, and an ``Adapter`` for any other.

    :param env: Anything with an ``observation_space`` and an ``action_space``.
    """
    if isinstance(source := teacher, str | PathLike) and (teacher := find_teacher(source)) is None:
        raise ValueError(f"{source} is no module:name, .onnx file or log. Open an agent with zoo_plugins.load_agent.")
    if isinstance(teacher, BaseAlgorithm | BasePolicy | Circuit | Adapter) or is_agent(teacher):
        return teacher
    return open_onnx(teacher, env) if isinstance(teacher, Path) else adapt(teacher, env)
