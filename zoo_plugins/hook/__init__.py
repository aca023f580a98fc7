"""Attaching to the RL Zoo, whichever of the two is imported first.

The Zoo has no plugin interface, so `manager.extend` wraps a few methods of its ``ExperimentManager``. The wrappers
pass straight through in every run that did not ask for the plugin.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_ZOO_MODULE = "rl_zoo3.exp_manager"
_enabled = False


def enable() -> None:
    """Make the DWC presets the Zoo's default for the rest of this process."""
    global _enabled
    # A broken install fails here, before any run starts.
    importlib.import_module("sb3_dwc")
    _enabled = True


def is_wanted(args: argparse.Namespace | None) -> bool:
    """Whether the Zoo run with these command-line arguments asked for the plugin."""
    return _enabled or "zoo_plugins" in (getattr(args, "gym_packages", None) or ())


@cache
def attach() -> None:
    """Once only, extend the Zoo's manager: now if it is defined, or else when it is first used."""
    module = sys.modules.get(_ZOO_MODULE)
    if module is None:
        sys.meta_path.insert(0, _Watcher())
    elif "ExperimentManager" in vars(module):
        _extend(module)
    else:
        # The module is halfway through its own imports, which led here through custom_envs.
        module.__class__ = _ExtendedOnUse


def _extend(module: ModuleType) -> None:
    module.__class__ = ModuleType
    importlib.import_module("zoo_plugins.hook.manager").extend(module)


class _ExtendedOnUse(ModuleType):
    """The Zoo's module until its manager class is first looked up."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "ExperimentManager":
            _extend(self)
        return value


class _Watcher:
    """Notices the import of the Zoo's module, so that this package need not import it, and torch with it."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _ZOO_MODULE and name not in sys.modules else None
        if spec is not None and spec.loader is not None:
            spec.loader.create_module = lambda spec: _ExtendedOnUse(spec.name)  # type: ignore[method-assign]
        return spec
