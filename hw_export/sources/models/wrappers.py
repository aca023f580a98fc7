"""Wrappers by their dotted names, for which nothing needs to be imported."""

import re
from collections.abc import Collection, Iterable, Mapping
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
    r"|sb3_dwc(\.memory\.wrapper)?\.Memory"
)
# Those that a circuit's registers can stand for, as `kind_of` names them.
MEMORY, STACKS = "sb3_dwc.Memory", ("gymnasium.FrameStackObservation", "stable_baselines3.VecFrameStack")
KEYS = ("env_wrapper", "vec_env_wrapper")


def _entries(config: Mapping[str, Any], key: str) -> list[Any]:
    entries = config.get(key) or []
    return entries if isinstance(entries, list) else [entries]


def _entry_name(entry: Any) -> str:
    name = next(iter(entry), "") if isinstance(entry, dict) else entry
    return f"{name.__module__}.{name.__name__}" if isinstance(name, type) else str(name)


def configured_wrappers(config: Mapping[str, Any]) -> list[str]:
    """The dotted names of the wrappers in Zoo hyperparameters, innermost first."""
    return [_entry_name(entry) for key in KEYS for entry in _entries(config, key)]


def without_wrappers(config: Mapping[str, Any], kinds: Collection[str]) -> dict[str, Any]:
    """Return Zoo hyperparameters that leave these kinds of wrapper out."""
    result = dict(config)
    for key in KEYS:
        kept = [entry for entry in _entries(config, key) if kind_of(_entry_name(entry)) not in kinds]
        if len(kept) < len(_entries(config, key)):
            result[key] = kept or None
    return result


def with_memory(config: Mapping[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """Return Zoo hyperparameters whose outermost ``env_wrapper`` has exactly the registers of a model's record."""
    config = without_wrappers(config, [MEMORY])
    return config | {"env_wrapper": [*_entries(config, "env_wrapper"), {MEMORY: {"like": dict(record)}}]}


def held_wrappers(has_registers: bool, lacking: Iterable[str]) -> frozenset[str]:
    """The kinds of wrapper that a circuit is played without, given the names of those that it does not contain."""
    return frozenset([MEMORY, *STACKS * has_registers]) - set(map(kind_of, lacking))


def kind_of(dotted: str) -> str:
    """The package and the class, whichever module it is imported from."""
    return f"{dotted.partition('.')[0]}.{class_name(dotted)}"


def class_name(dotted: str) -> str:
    """A class can be imported from several modules, so its own name is what two lists have in common."""
    return dotted.rpartition(".")[2]


def may_matter(names: Iterable[str]) -> list[str]:
    dotted = (name for name in names if "." in name)
    return [name for name in dotted if class_name(name) not in _HARMLESS.get(name.partition(".")[0], "").split()]
