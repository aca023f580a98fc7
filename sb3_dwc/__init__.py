"""Differentiable Weightless Controllers for Stable-Baselines3. Importing this registers ``"DWCPolicy"``."""

from sb3_dwc.distillation.dagger import distill
from sb3_dwc.policies.on_policy import ActorCriticDWCPolicy
from sb3_dwc.policies.sac import CrossQDWCPolicy, SACDWCPolicy, TQCDWCPolicy
from sb3_dwc.policies.td3 import TD3DWCPolicy
from sb3_dwc.registration import register as _register

__all__ = ["ActorCriticDWCPolicy", "CrossQDWCPolicy", "SACDWCPolicy", "TD3DWCPolicy", "TQCDWCPolicy", "distill"]

_register()
