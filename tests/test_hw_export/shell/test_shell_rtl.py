"""The shell and the register block in a simulator, around real cores."""

import subprocess

import pytest
from random_circuits import random_circuit, random_interface

from hw_export.axi.lite import axi_lite_contribution
from hw_export.shell import build_shell, shell_contribution
from hw_export.sim import check_rtl, make_vectors
from hw_export.verilog import RtlOptions, emit_rtl


def design(seed, kind="int", pipeline=2, vectors=150, lite=False, **sizes):
    circuit = random_circuit(seed, **sizes)
    interface = random_interface(circuit, kind, seed)
    rtl, vectors = (
        emit_rtl(circuit, interface, RtlOptions(pipeline=pipeline)),
        make_vectors(circuit, interface, vectors),
    )
    shell = build_shell(circuit, interface, rtl.top, rtl.latency, 100)
    parts = [shell_contribution(shell, vectors)] + [axi_lite_contribution(shell, rtl, vectors)] * lite

    def inside(folder, *parts):
        return {name[4:]: text for part in parts for name, text in part.files.items() if name.startswith(folder)}

    files, benches = rtl.files | inside("rtl/", *parts), inside("sim/", parts[-1])
    return files, lambda files: check_rtl(
        files, interface, vectors, latency=pipeline, simulator="icarus", benches=benches
    )


@pytest.mark.parametrize("lite", [False, True])
@pytest.mark.parametrize(
    ("seed", "kind", "pipeline", "sizes"),
    [
        (0, "int", 0, {"sensors": 1}),
        (1, "int", 1, {"sensors": 35, "thermometer_bits": 3, "widths": [8]}),
        (2, "float32", 7, {"discrete": True}),
        (3, "bits", 2, {"discrete": False}),
        (4, "int", 3, {"sums": 2, "guards": 3}),
    ],
)
def test_the_exported_testbench_passes_and_the_design_lints(seed, kind, pipeline, sizes, lite, tmp_path):
    files, run = design(seed, kind, pipeline, 40, lite=lite, **sizes)
    result = run(files)
    assert result.passed and ("through AXI4-Lite" if lite else "through the shell") in result.message, result.log
    if lite:
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        lint = subprocess.run(["verilator", "--lint-only", "-Wall", *files], cwd=tmp_path, capture_output=True)
        assert lint.returncode == 0, lint.stderr.decode()


SHELL_FAULTS = [
    ("if (obs_valid) held <= obs", "held <= obs"),
    (".rst(!live)", ".rst(rst)"),
    ("drop || !live", "!live"),
    ("drop || !live", "drop"),
    ("silence >= timeout", "silence > timeout"),
    ("silence >= timeout", "silence == timeout"),
    ("timeout != ZERO && ", ""),
    ("phase >= period", "phase > period"),
    (" || unsampled);\n\n", ");\n\n"),
    ("obs_valid ? 2'd0 : latest[1:0]", "latest[1:0]"),
    ("action       <= SAFE_ACTION;", ""),
    ("action       = SAFE_ACTION;", ""),
    ("<= at_rail", "<= 0"),
]
LITE_FAULTS = [
    (" && &fresh", ""),
    (" && s_axi_wdata == checksum", ""),
    ("!aresetn || submitting || stopping", "submitting || stopping"),
    ("!aresetn || submitting || stopping", "!aresetn || stopping"),
    ("!aresetn || stop)", "!aresetn)"),
    (".timeout(timeout)", ".timeout(32'd0)"),
    ("s_axi_awvalid && s_axi_wvalid", "s_axi_awvalid"),
    ("(written && !s_axi_bready)", "1'b0"),
    ("if (reading) case", "case"),
    ("active && !stop", "active"),
]


@pytest.mark.parametrize(("name", "faults"), [("dwc_top_shell.v", SHELL_FAULTS), ("dwc_top_axil.v", LITE_FAULTS)])
def test_the_exported_testbench_catches_each_fault(name, faults):
    lite = "axil" in name
    files, run = design(7, vectors=6 if lite else 300, lite=lite, sensors=2, widths=[12], actions=1, awkward=False)
    assert run(files).passed
    for old, new in faults:
        assert files[name].count(old) == 1, old
        result = run(files | {name: files[name].replace(old, new)})
        assert result.message.startswith(("FAIL: cycle", "FAIL: vector")), (old, result.message)
