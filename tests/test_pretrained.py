from pathlib import Path

import pytest

import hw_export
from zoo_plugins import evaluate

FOLDER = Path(__file__).parents[1] / "pretrained"
CIRCUITS = sorted(FOLDER.glob("*.json"))


@pytest.mark.parametrize("path", CIRCUITS, ids=lambda path: path.stem)
def test_each_circuit_is_in_the_index_and_exports(path, tmp_path):
    assert f"`{path.name}`" in (FOLDER / "README.md").read_text()
    hw_export.export(path, tmp_path / "hardware")
    assert (tmp_path / "hardware/rtl/dwc_top.v").is_file()


def test_the_small_cheetah_passes_the_papers_median():
    assert evaluate(FOLDER / "HalfCheetah-v4-256.json", episodes=7, workers=1).median > 7055
