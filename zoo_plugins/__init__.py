"""Experiments with DWCs: the RL Zoo hook, evaluation, reports and sweeps.

Importing this package loads no torch and leaves the Zoo's behaviour as it is. The Zoo trains DWCs by default only
after `enable()`, or in a run that was given ``--gym-packages zoo_plugins``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from zoo_plugins.hook import attach, enable

if TYPE_CHECKING:
    from zoo_plugins.agents import Agent, load_agent
    from zoo_plugins.evaluation import Evaluation, evaluate
    from zoo_plugins.recipes import recipe
    from zoo_plugins.sweep.run import run_sweep

__all__ = ["Agent", "Evaluation", "enable", "evaluate", "load_agent", "recipe", "run_sweep"]

_LAZY = {
    "Agent": "agents",
    "load_agent": "agents",
    "Evaluation": "evaluation",
    "evaluate": "evaluation",
    "recipe": "recipes",
    "run_sweep": "sweep.run",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


# All that `--gym-packages zoo_plugins` does is import this package.
attach()
