"""The shipped circuits: what a user who exports one gets."""

import json
import subprocess
import warnings
from pathlib import Path

import pytest

import hw_export
from hw_export.exporter import stages
from hw_export.flow import synthesize
from hw_export.ports.layout import build_interface
from hw_export.sim import simulate
from hw_export.verilog import emit_rtl
from zoo_plugins import evaluate

FOLDER = Path(__file__).parents[1] / "pretrained"
CIRCUITS = sorted(FOLDER.glob("*.json"))
BUDGETED = "small", "best", "positions"


def test_the_index_lists_exactly_the_files():
    rows = [line.split("`")[1] for line in (FOLDER / "README.md").read_text().splitlines() if line.startswith("| `")]
    assert CIRCUITS and set(rows) == {path.name for path in CIRCUITS}


@pytest.mark.parametrize("path", CIRCUITS, ids=lambda path: path.stem)
def test_each_circuit_exports_with_no_warning_and_its_verilog_and_c_act_as_it_does(path, tmp_path, monkeypatch):
    # The testbench adds vectors until it has both sides of every threshold.
    monkeypatch.setattr(stages, "VECTORS", 20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = hw_export.export(path, tmp_path)
    assert not [str(warning.message) for warning in caught if warning.category is hw_export.ExportWarning]
    verdict = simulate(tmp_path, "icarus")
    assert verdict.passed and verdict.vectors == result.vectors, verdict.log
    c = subprocess.run(["make", "-C", tmp_path / "c", "CFLAGS=-O0"], capture_output=True, text=True)
    assert f"PASS: {result.vectors} vectors" in c.stdout, c.stdout + c.stderr

    task, checksum = "-".join(path.stem.split("-")[:2]), json.loads(path.read_text())["checksum"]
    for name in "README.md", "rtl/dwc_top.v", "c/dwc.h":
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert task in text and checksum in text and "torso z position, m" in text


def test_the_cheetah_of_width_256_passes_the_papers_median():
    assert evaluate(FOLDER / "HalfCheetah-v4-256.json", episodes=7, workers=1).median > 7055


def test_the_small_hopper_fits_its_budget_and_hops_through_its_words(tmp_path):
    result = hw_export.export(FOLDER / "Hopper-v4-small.json", tmp_path)
    assert 0.9 * 250 <= synthesize(result.rtl).total["LUT"] <= 250
    assert evaluate(tmp_path, episodes=5, workers=1).median > 3310


@pytest.mark.parametrize(
    "path", [path for path in CIRCUITS if path.stem.endswith(BUDGETED)], ids=lambda path: path.stem
)
def test_budgeted_circuits_take_at_most_five_cycles(path):
    circuit = hw_export.load_circuit(path)
    rtl = emit_rtl(circuit, build_interface(circuit))
    assert rtl.latency <= 5
    assert rtl.estimated_mhz >= 100
