"""Making ``device="auto"`` send a DWC where ``benchmarks/gpu.py places`` has measured it to be faster."""

import functools
import inspect
import json
import os
import re
import threading
import zipfile
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import torch as th
from sb3_contrib import CrossQ
from stable_baselines3 import SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.save_util import open_path
from torch import nn
from torch.optim import Adam

from sb3_dwc.architecture import Architecture
from sb3_dwc.gpu import has_triton
from sb3_dwc.policies.base import DWCPolicyBase
from sb3_dwc.policies.sac import GaussianActor
from sb3_dwc.policies.td3 import DeterministicActor

_DESCRIPTION = re.compile(rb"controller\.(_orig_mod\.)?_extra_state")  # torch.compile adds its wrapper's name
# Without SAC's graph, a card wins from so many LUTs. One that is wired densely costs the CPU as much as 16.
_BREAK_EVEN, _DENSE = {CrossQ: 2048, OnPolicyAlgorithm: 16384, BaseAlgorithm: 4096}, 16

Arguments = Mapping[str, Any]


@functools.cache
def has_usable_card(process: int) -> bool:
    """Whether the kernels run here. They need a recent NVIDIA card, a C compiler and no fork, so they are tried."""
    if not (th.version.cuda and th.cuda.is_available() and has_triton()):
        return False
    try:
        from sb3_dwc.gpu.trial import trust_floats

        if is_recent := th.cuda.get_device_capability() >= (8, 0):
            trust_floats(th.zeros(1, device="cuda").device)
    except (ImportError, RuntimeError):
        return False
    return is_recent


def _is_dwc(policy: Any) -> bool:
    ours = DWCPolicyBase, GaussianActor, DeterministicActor
    return policy == "DWCPolicy" or (isinstance(policy, type) and issubclass(policy, ours))


def _takes_graph(algorithm: type, settings: Arguments, options: Arguments) -> bool:
    """As far as the settings tell. A zip names a class by its ``repr``."""
    if not issubclass(algorithm, SAC) or settings.get("use_sde") or options.get("fused_update") is False:
        return False
    has_relu = str(options.get("activation_fn", nn.ReLU)) == str(nn.ReLU)
    has_adam = str(options.get("optimizer_class", Adam)) == str(Adam)
    return has_relu and has_adam and not options.get("refit_interval")


def _luts(options: Arguments) -> int:
    shape = Architecture(**{name: options[name] for name in ("lut_layers", "wiring") if name in options})
    return sum(width * (_DENSE if kind == "dense" else 1) for _, width, kind in shape.layer_shapes(1, 1))


def _faster_device(algorithm: type, env: Any, settings: Arguments) -> str:
    """A model without an environment only predicts, which the CPU does sooner."""
    options = settings.get("policy_kwargs") or {}
    # Runs in threads, such as the Zoo's parallel trials, would spoil one another's graph captures.
    if env is None or threading.current_thread() is not threading.main_thread() or not options.get("kernels", True):
        return "cpu"
    least = next(luts for family, luts in _BREAK_EVEN.items() if issubclass(algorithm, family))
    with suppress(ValueError):  # The policy says what is wrong with its options.
        if (_takes_graph(algorithm, settings, options) or _luts(options) >= least) and has_usable_card(os.getpid()):
            return "cuda"
    return "cpu"


def _for_new(call: Arguments) -> str | None:
    return _faster_device(type(call["self"]), call["env"], call) if _is_dwc(call["policy"]) else None


def _for_loaded(call: Arguments) -> str | None:
    """By the names of its weights and its plain settings, so that nothing is unpickled and a subclass counts too."""
    path = call["path"]
    try:
        with (
            open_path(Path(path), "r", suffix="zip")
            if isinstance(path, str | os.PathLike)
            else nullcontext(path) as file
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
