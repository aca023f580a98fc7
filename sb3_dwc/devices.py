"""Making ``device="auto"`` mean the CPU for a DWC. No GPU has been measured to beat its compiled kernels."""

import functools
import inspect
import re
import zipfile
from collections.abc import Callable
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.save_util import open_path

from sb3_dwc.policies.base import DWCPolicyBase
from sb3_dwc.policies.sac import GaussianActor
from sb3_dwc.policies.td3 import DeterministicActor

_DESCRIPTION = re.compile(rb"controller\.(_orig_mod\.)?_extra_state")  # torch.compile adds its wrapper's name


def _is_dwc(policy: Any) -> bool:
    ours = DWCPolicyBase, GaussianActor, DeterministicActor
    return policy == "DWCPolicy" or (isinstance(policy, type) and issubclass(policy, ours))


def _holds_dwc(path: Any) -> bool:
    """By the names of its weights, so that nothing is unpickled and a subclass counts too."""
    try:
        with (
            open_path(Path(path), "r", suffix="zip") if isinstance(path, str | PathLike) else nullcontext(path) as file
        ):
            return bool(_DESCRIPTION.search(zipfile.ZipFile(file).read("policy.pth")))
    except (OSError, KeyError, zipfile.BadZipFile):  # SB3 says what is wrong with it.
        return False


def _on_cpu_if(stock: Callable[..., Any], argument: str, test: Callable[[Any], bool]) -> Callable[..., Any]:
    signature = inspect.signature(stock)

    @functools.wraps(stock)
    def method(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        if call.arguments.get("device", "auto") == "auto" and test(call.arguments[argument]):
            call.arguments["device"] = "cpu"
        return stock(*call.args, **call.kwargs)

    return method


def prefer_cpu() -> None:
    methods: list[tuple[Any, str, str, Callable[[Any], bool]]] = [
        (BaseAlgorithm, "__init__", "policy", _is_dwc),
        (BaseAlgorithm, "load", "path", _holds_dwc),
        (BaseAlgorithm, "set_parameters", "self", lambda model: _is_dwc(model.policy_class)),
        (BaseModel, "load", "cls", _is_dwc),
    ]
    for owner, name, argument, test in methods:
        stock = vars(owner)[name]
        method = _on_cpu_if(getattr(stock, "__func__", stock), argument, test)
        setattr(owner, name, classmethod(method) if isinstance(stock, classmethod) else method)
