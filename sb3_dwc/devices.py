"""Making ``device="auto"`` send a DWC where ``benchmarks/gpu.py places`` has measured it to be faster."""

import functools
import inspect
import json
import re
import zipfile
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from stable_baselines3 import SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.save_util import open_path

from sb3_dwc.architecture import Architecture
from sb3_dwc.gpu import has_usable_card
from sb3_dwc.policies.base import DWCPolicyBase
from sb3_dwc.policies.sac import GaussianActor
from sb3_dwc.policies.td3 import DeterministicActor

_DESCRIPTION = re.compile(rb"controller\.(_orig_mod\.)?_extra_state")  # torch.compile adds its wrapper's name
# The LUTs from which a card wins, with SAC's graph and without.
_WIDE_IN_A_GRAPH, _WIDE = 512, 8192

Arguments = Mapping[str, Any]


def _is_dwc(policy: Any) -> bool:
    ours = DWCPolicyBase, GaussianActor, DeterministicActor
    return policy == "DWCPolicy" or (isinstance(policy, type) and issubclass(policy, ours))


def _faster_device(algorithm: type, env: Any, settings: Arguments) -> str:
    """A model without an environment only predicts, which the CPU does sooner."""
    options = settings.get("policy_kwargs") or {}
    try:
        luts = sum(map(int, options.get("lut_layers", Architecture.lut_layers)))
    except (AttributeError, TypeError, ValueError):  # The policy says what is wrong with its options.
        return "cpu"
    is_stock = not (settings.get("use_sde") or options.get("optimizer_class") or options.get("refit_interval"))
    is_fused = issubclass(algorithm, SAC) and is_stock and options.get("fused_update") is not False
    is_wide = luts >= (
        _WIDE_IN_A_GRAPH if is_fused and "ReLU'" in str(options.get("activation_fn", "ReLU'")) else _WIDE
    )
    return "cuda" if env is not None and is_wide and options.get("kernels", True) and has_usable_card() else "cpu"


def _for_new(call: Arguments) -> str | None:
    return _faster_device(type(call["self"]), call["env"], call) if _is_dwc(call["policy"]) else None


def _for_loaded(call: Arguments) -> str | None:
    """By the names of its weights and its plain settings, so that nothing is unpickled and a subclass counts too."""
    path = call["path"]
    try:
        with (
            open_path(Path(path), "r", suffix="zip") if isinstance(path, str | PathLike) else nullcontext(path) as file
        ):
            archive = zipfile.ZipFile(file)
            if not _DESCRIPTION.search(archive.read("policy.pth")):
                return None
            return _faster_device(call["cls"], call.get("env"), json.loads(archive.read("data")))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):  # SB3 says what is wrong with it.
        return None


def _choosing(stock: Callable[..., Any], choose: Callable[[Arguments], str | None]) -> Callable[..., Any]:
    signature = inspect.signature(stock)

    @functools.wraps(stock)
    def method(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        if call.arguments.get("device", "auto") == "auto":
            call.arguments["device"] = choose(call.arguments) or "auto"
        return stock(*call.args, **call.kwargs)

    return method


def choose_devices() -> None:
    methods: list[tuple[Any, str, Callable[[Arguments], str | None]]] = [
        (BaseAlgorithm, "__init__", _for_new),
        (BaseAlgorithm, "load", _for_loaded),
        (BaseAlgorithm, "set_parameters", lambda call: "cpu" if _is_dwc(call["self"].policy_class) else None),
        (BaseModel, "load", lambda call: "cpu" if _is_dwc(call["cls"]) else None),
    ]
    for owner, name, choose in methods:
        stock = vars(owner)[name]
        method = _choosing(getattr(stock, "__func__", stock), choose)
        setattr(owner, name, classmethod(method) if isinstance(stock, classmethod) else method)
