"""Wrappers by their dotted names, for which nothing needs to be imported."""

from collections.abc import Iterable, Mapping
from typing import Any

# The libraries' own wrappers that change neither observations nor actions. Any other name may.
_HARMLESS = {
    "gymnasium": "Autoreset ClipReward HumanRendering NormalizeReward OrderEnforcing PassiveEnvChecker "
    "RecordEpisodeStatistics RecordVideo RenderCollection TimeLimit TransformReward",
    "stable_baselines3": "ClipRewardEnv Monitor VecCheckNan VecMonitor VecVideoRecorder",
    "rl_zoo3": "DelayedRewardWrapper PatchedTimeLimit TruncatedOnSuccessWrapper",
}


def configured_wrappers(config: Mapping[str, Any]) -> list[str]:
    """The dotted names of the wrappers in Zoo hyperparameters, innermost first."""
    names = []
    for key in ("env_wrapper", "vec_env_wrapper"):
        entries = config.get(key) or []
        for entry in entries if isinstance(entries, list) else [entries]:
            name = next(iter(entry), "") if isinstance(entry, dict) else entry
            names.append(f"{name.__module__}.{name.__name__}" if isinstance(name, type) else str(name))
    return names


def class_name(dotted: str) -> str:
    """A class can be imported from several modules, so its own name is what two lists have in common."""
    return dotted.rpartition(".")[2]


def may_matter(names: Iterable[str]) -> list[str]:
    return [name for name in names if class_name(name) not in _HARMLESS.get(name.partition(".")[0], "").split()]
