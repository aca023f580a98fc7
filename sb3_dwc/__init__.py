"""Differentiable Weightless Controllers for Stable-Baselines3. Importing this registers ``"DWCPolicy"``."""

import importlib
from typing import TYPE_CHECKING, Any

from sb3_dwc.devices import choose_devices as _choose_devices
from sb3_dwc.policies.on_policy import ActorCriticDWCPolicy
from sb3_dwc.policies.sac import CrossQDWCPolicy, SACDWCPolicy, TQCDWCPolicy
from sb3_dwc.policies.td3 import TD3DWCPolicy
from sb3_dwc.registration import register as _register

if TYPE_CHECKING:
    from sb3_dwc.designing.entry import design
    from sb3_dwc.distillation.dagger import distill
    from sb3_dwc.memory.wrapper import Memory

__all__ = [
    "ActorCriticDWCPolicy",
    "CrossQDWCPolicy",
    "Memory",
    "SACDWCPolicy",
    "TD3DWCPolicy",
    "TQCDWCPolicy",
    "design",
    "distill",
]

_register()
_choose_devices()


def __getattr__(name: str) -> Any:
    # These stand on hw_export, which stands on the rest of this package.
    homes = {"design": "designing.entry", "distill": "distillation.dagger", "Memory": "memory.wrapper"}
    if name not in homes:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{homes[name]}"), name)
