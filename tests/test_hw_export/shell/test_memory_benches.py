"""The shell and both AXI blocks around cores with memory, under the testbenches that an export gives them."""

import subprocess

import pytest
from random_circuits import linear_circuit, random_circuit

from hw_export import ExportError, export
from hw_export.console.tools import laid_out
from hw_export.shell import read_shell
from hw_export.sim import simulate

pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")


def remembering(seed, **options):
    return random_circuit(seed, 2, 5, [16], 4, 1, awkward=False, registers=5, guards=1, **options)


@pytest.fixture
def exported(tmp_path, monkeypatch):
    def make(circuit, vectors=60, **options):
        monkeypatch.setattr("hw_export.exporter.stages.VECTORS", vectors)
        monkeypatch.setattr("hw_export.axi.lite._BENCH_WORDS", 60)
        options |= {"safe_action": 0, "safe_overrides": [guard.name for guard in circuit.guards]}
        return export(circuit, tmp_path / "hw", axi=True, axi_lite=True, clock_mhz=1, **options)

    return make


@pytest.mark.parametrize(
    ("circuit", "options", "interval"),
    [
        (linear_circuit(), {"pipeline": 1}, 1),
        (remembering(9, direct=True), {"pipeline": 5}, 5),
        (remembering(2, discrete=True), {"pipeline": 2, "input": "float32"}, 1),
    ],
    ids=["pid", "guarded", "discrete"],
)
def test_the_testbenches_pass_and_the_designs_lint(exported, circuit, options, interval):
    folder = exported(circuit, **options).folder
    result = simulate(folder, "icarus")
    assert result.passed and result.message.count("PASS") == 4, result.log
    assert read_shell(folder).interval == interval
    for top in "dwc_top_axis", "dwc_top_axil":
        lint = ["verilator", "--lint-only", "-Wall", "--top-module", top, *folder.glob("rtl/*.v")]
        assert subprocess.run(lint, capture_output=True, text=True).stderr == ""
    assert "s_axis_tuser" in (folder / "vivado/timing.xdc").read_text()


@pytest.mark.parametrize(
    ("block", "faults"),
    [
        (
            "shell",
            [
                ("tick && (obs_valid", "tick && (period != ZERO || obs_valid"),
                (" && rest == 0", ""),
                ("rest <= 3", "rest <= 2"),
                (".rst(!live)", ".rst(rst || (!live && $time < 20))"),
                ("? safe : first", "? 1'b1 : first"),
            ],
        ),
        (
            "axis",
            [
                (".in_valid(accept)", ".in_valid(s_axis_tvalid && rest == 0)"),
                ("rest <= 3", "rest <= 2"),
                ("rest <= 3", "rest <= 4"),
                ("!aresetn || clear", "!aresetn"),
                ("!aresetn || clear", "clear || (!aresetn && $time < 100)"),
                (" && computed == accepted", ""),
                ("s_axis_tvalid && s_axis_tuser", "s_axis_tuser"),
            ],
        ),
        ("axil", [("!aresetn || stop)", "!aresetn)"), ("submit <= submitting && acceptable", "submit <= submitting")]),
    ],
)
def test_a_testbench_catches_a_doubled_step_or_a_memory_left_behind(exported, block, faults):
    folder = exported(remembering(10, direct=True), 150, pipeline=4).folder
    paths = [*folder.glob("rtl/*.v"), *folder.glob("sim/*.hex"), folder / f"sim/dwc_top_{block}_tb.v"]
    files, name = {f"{path.parent.name}/{path.name}": path.read_text() for path in paths}, f"rtl/dwc_top_{block}.v"

    def verdict(text):
        with laid_out(files | {name: text}) as changed:
            return simulate(changed, "icarus").message

    assert verdict(files[name]).startswith("PASS")
    for old, new in faults:
        assert files[name].count(old) == 1, old
        assert verdict(files[name].replace(old, new)).startswith(("FAIL: cycle", "FAIL: vector")), new


def test_a_period_under_the_interval_is_refused(exported):
    circuit = remembering(10, direct=True)
    with pytest.raises(ExportError, match=r"--period-ms 0\.003 is 3 cycles .* needs 4 to"):
        exported(circuit, pipeline=4, period_ms=0.003)
    assert exported(circuit, pipeline=4, period_ms=0.004).shell.period == 4
