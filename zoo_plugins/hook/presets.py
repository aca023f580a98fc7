"""Where the Zoo YAML files are, and how one set of hyperparameters is laid over another."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

ALGORITHMS = ("sac", "ddpg", "td3", "ppo", "a2c", "tqc", "crossq")


def preset_file(algo: str) -> Path:
    """Return the algorithm's Zoo YAML file: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "hyperparams", package.parent / "hyperparams"):
        if (folder / f"{algo}.yml").is_file():
            return folder / f"{algo}.yml"
    raise FileNotFoundError(f"The DWC presets for {algo} are missing from {package}. Reinstall sb3-dwc.")


def is_dwc(policy: Any) -> bool:
    """Whether a ``policy`` entry (an alias, a dotted name or a class) names a DWC."""
    if isinstance(policy, str) and "." in policy:
        module, _, name = policy.rpartition(".")
        policy = getattr(importlib.import_module(module), name)
    if isinstance(policy, type):
        return any(base.__module__.partition(".")[0] == "sb3_dwc" for base in policy.__mro__)
    return bool(policy == "DWCPolicy")


def policy_options(hyperparams: Mapping[str, Any]) -> dict[str, Any]:
    return keywords(hyperparams, "policy_kwargs")


def keywords(hyperparams: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Return a copy of a mapping that the Zoo also accepts as Python text."""
    options = hyperparams.get(key) or {}
    if isinstance(options, str):
        options = eval(options, dict(vars(importlib.import_module("rl_zoo3.exp_manager"))))
    if not isinstance(options, Mapping):
        raise ValueError(f"{key} must be a mapping, written as dict(name=value), not {options!r}.")
    return dict(options)


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``base`` with ``changes``, merging ``policy_kwargs`` key by key where the Zoo would replace them all.

    A change to a float policy drops the base's DWC options, so the rest of a preset serves as a baseline.
    """
    merged = {**base, **changes}
    if not is_dwc(base.get("policy")) and not is_dwc(merged.get("policy")):
        return merged
    from sb3_dwc.policies.base import DWC_OPTIONS  # This loads torch, which reading a study does without.

    if misplaced := [key for key in DWC_OPTIONS if key in merged]:
        key = misplaced[0]
        raise ValueError(f'{key} is an option of the policy: write policy_kwargs:"dict({key}={merged[key]!r})".')
    kept = policy_options(base)
    if not is_dwc(merged.get("policy")):
        kept = {key: value for key, value in kept.items() if key not in DWC_OPTIONS}
    elif "policy_kwargs" not in changes:
        return merged
    return {**merged, "policy_kwargs": {**kept, **policy_options(changes)}}
