"""The old names of modules that have moved. Importing this makes each an alias of the new one."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "hw_export.arguments": "hw_export.console.arguments",
    "hw_export.atomic": "hw_export.files.atomic",
    "hw_export.circuit_json": "hw_export.circuit.json_file",
    "hw_export.command": "hw_export.console.failures",
    "hw_export.extract": "hw_export.models.extract",
    "hw_export.interface": "hw_export.ports.layout",
    "hw_export.io_file": "hw_export.ports.io_file",
    "hw_export.load": "hw_export.models.load",
    "hw_export.manifest": "hw_export.folder.manifest",
    "hw_export.ranges": "hw_export.ports.ranges",
    "hw_export.readme": "hw_export.folder.readme",
    "hw_export.rollouts": "hw_export.envs.rollouts",
    "hw_export.run_folder": "hw_export.models.run_folder",
    "hw_export.saved_model": "hw_export.models.saved_model",
    "hw_export.tasks": "hw_export.envs.tasks",
    "hw_export.templating": "hw_export.files.templating",
    "hw_export.text": "hw_export.files.text",
    "hw_export.validate": "hw_export.circuit.validate",
    "hw_export.vecnormalize": "hw_export.models.vecnormalize",
    "hw_export.verilog.options": "hw_export.verilog.rtl",
    "hw_export.verilog.popcount": "hw_export.verilog.adders",
    "zoo_plugins.commands": "zoo_plugins.cli",
    "zoo_plugins.evaluation.episodes": "hw_export.envs.episodes",
    "zoo_plugins.legacy": "hw_export.models.pickles",
    "zoo_plugins.processes": "zoo_plugins.evaluation.processes",
    "zoo_plugins.progress": "zoo_plugins.evaluation.progress",
    "zoo_plugins.report.names": "hw_export.envs.labels",
    "zoo_plugins.saved_zip": "hw_export.models.saved_zip",
}


class _Aliases(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if name == old or name.startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever it finds here afterwards.
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)  # type: ignore[union-attr]


def attribute(package: str, name: str) -> ModuleType:
    """Serve ``package.name`` for a program that relied on an earlier import to have loaded it."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


sys.meta_path.insert(0, _Aliases())
