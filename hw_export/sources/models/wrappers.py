"""Wrappers by their dotted names, for which nothing needs to be imported."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

# The libraries' own wrappers that change neither observations nor actions. Any other name may.
_HARMLESS = {
    "gymnasium": "Autoreset ClipReward HumanRendering NormalizeReward OrderEnforcing PassiveEnvChecker "
    "RecordEpisodeStatistics RecordVideo RenderCollection TimeLimit TransformReward",
    "stable_baselines3": "ClipRewardEnv Monitor VecCheckNan VecMonitor VecVideoRecorder",
    "rl_zoo3": "DelayedRewardWrapper PatchedTimeLimit TruncatedOnSuccessWrapper",
}
# Those that a file may name without being trusted: the libraries' own, but for those that write files.
STOCK = re.compile(
    r"(gymnasium\.wrappers|rl_zoo3\.wrappers|sb3_contrib\.common\.wrappers"
    r"|stable_baselines3\.common\.(atari_wrappers|vec_env))(\.[a-z]\w*)*\.(?!\w*(Monitor|Video))[A-Z]\w*"
)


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
    dotted = (name for name in names if "." in name)
    return [name for name in dotted if class_name(name) not in _HARMLESS.get(name.partition(".")[0], "").split()]
