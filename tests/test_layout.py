"""Imports go one way between the packages, and never in a circle between files."""

import ast
import graphlib

import pytest
from release.surface import PACKAGES, ROOT, module_files

from hw_export.moved import MOVED

FILES = module_files()


def imported(module):
    """The project's modules that a file names in an import, inside functions and under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES or name in MOVED else node.module for name in names}
    return {name for name in found if name.partition(".")[0] in PACKAGES}


IMPORTS = {module: imported(module) for module in FILES}
PAIRS = [(module, target) for module, targets in IMPORTS.items() for target in targets]


def test_imports_go_from_zoo_plugins_to_hw_export_to_sb3_dwc():
    def level(module):
        return PACKAGES.index(module.partition(".")[0])

    assert ("hw_export.cli", "hw_export.exporter") in PAIRS
    assert [(module, target) for module, target in PAIRS if level(target) > level(module)] == []


def test_no_files_import_each_other_in_a_circle():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_the_old_names_lead_to_modules_and_the_source_uses_none_of_them():
    assert set(MOVED.values()) <= set(FILES)
    assert [(module, target) for module, target in PAIRS if target not in FILES] == []


def test_hw_export_has_at_most_ten_loose_modules():
    assert 0 < len(list((ROOT / "hw_export").glob("*.py"))) <= 10
