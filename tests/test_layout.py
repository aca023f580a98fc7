"""Imports go one way between the packages and between hw_export's floors, and never in a circle between files."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("sb3_dwc", "hw_export", "zoo_plugins")
LEVELS = ("sb3_dwc", "hw_export", "sb3_dwc.memory", "sb3_dwc.distillation", "sb3_dwc.designing", "zoo_plugins")
# The exceptions, all made on first use: the name `sb3_dwc.distill`, and the NumPy-only circuit that holds guards.
UPWARD = {
    ("sb3_dwc", "sb3_dwc.designing"),
    ("sb3_dwc", "sb3_dwc.distillation"),
    ("sb3_dwc", "sb3_dwc.memory"),
    ("sb3_dwc.remembering", "sb3_dwc.memory"),
    ("sb3_dwc.recall", "hw_export.circuit"),
    ("sb3_dwc.actuation", "hw_export.circuit"),
}
# From the ground up. A folder imports only those that stand before it here.
FLOORS = [
    *("errors", "files", "console", "fpga", "circuit"),
    *("ports", "passes"),
    *("sources", "folder"),
    *("verilog", "c"),
    *("shell", "axi", "vivado"),
    *("sim", "flow", "rules", "plant"),
    *("link", "boards"),
    "exporter",
    "cli",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
}


def imported(module):
    """The project's modules that a file names in an import, inside functions and under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return {name for name in found if name.partition(".")[0] in PACKAGES}


IMPORTS = {module: imported(module) for module in FILES}
PAIRS = [(module, target) for module, targets in IMPORTS.items() for target in targets]


def test_imports_go_from_zoo_plugins_to_distillation_to_hw_export_to_training():
    def level(module):
        return max(i for i, name in enumerate(LEVELS) if module.startswith(name))

    def is_excepted(module, target):
        return any(module == name and target.startswith(prefix) for name, prefix in UPWARD)

    assert ("hw_export.cli", "hw_export.exporter") in PAIRS
    assert [pair for pair in PAIRS if level(pair[1]) > level(pair[0]) and not is_excepted(*pair)] == []


def test_no_import_in_hw_export_runs_upward():
    def floor(module):
        return len(FLOORS) if module == "hw_export" else FLOORS.index(module.split(".")[1])

    inside = [pair for pair in PAIRS if all(name.startswith("hw_export") for name in pair)]
    assert ("hw_export.cli", "hw_export.exporter") in inside
    assert [(module, target) for module, target in inside if floor(target) > floor(module)] == []


def test_no_files_import_each_other_in_a_circle():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
