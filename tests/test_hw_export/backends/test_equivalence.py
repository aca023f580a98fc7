"""The Circuit, the C and the simulated Verilog give the same words, whatever the circuit and the options."""

import json
import subprocess
from dataclasses import asdict, replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from priced_circuits import PARTS
from random_circuits import designs, random_circuit, random_interface

from hw_export import export
from hw_export.circuit import Layer
from hw_export.exporter import stages
from hw_export.ports import output_words
from hw_export.sim import check_rtl, make_vectors, simulate
from hw_export.verilog import RtlOptions, emit_rtl

# Random words are often too coarse or too narrow.
pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")


@st.composite
def rtl_options(draw):
    optimize = draw(st.sampled_from([True, True, False]))
    return RtlOptions(
        top=draw(st.sampled_from(["dwc_top", "Arm2"])),
        optimize=optimize,
        pipeline=draw(st.none() | st.integers(0, 9)),
        clock_mhz=draw(st.sampled_from([100.0, 20.0])),
        primitives=optimize and draw(st.booleans()),
    )


def io_file(path, interface):
    """Describe the words as a user would. They keep the circuit's own names."""
    sides = {"inputs": interface.inputs, "outputs": interface.outputs}
    keys = ("bits", "signed", "scale", "offset")
    rows = {
        side: [{"index": i} | {k: getattr(p, k) for k in keys} for i, p in enumerate(ports)]
        for side, ports in sides.items()
    }
    path.write_text(json.dumps(rows))
    return path


def check_all_back_ends(root, circuit, interface, options, axi, simulator):
    io = None if interface.kind == "bits" else io_file(root / "io.json", interface)
    root /= "hw"
    # Random words would often be refused, and the back ends must be exact for those too.
    with (
        mock.patch.object(stages, "VECTORS", 300),
        mock.patch("hw_export.ports.cautions._check_actions"),
        mock.patch("hw_export.ports.cautions._check_sensors"),
    ):
        exported = export(circuit, root, input=interface.kind, io=io, axi=axi, **asdict(options))
    rtl, count = exported.rtl, exported.vectors
    if io:
        words = [
            [replace(port, name="") for port in each.inputs + each.outputs] for each in (interface, exported.interface)
        ]
        assert words[0] == words[1]

    result = simulate(root, simulator)
    assert result.passed and result.vectors == count, result.log
    assert ("AXI4-Stream" in result.message) == axi
    c = subprocess.run(["make", "-C", root / "c", "CFLAGS=-O0 -Werror"], capture_output=True, text=True)
    assert f"PASS: {count} vectors" in c.stdout, c.stdout + c.stderr
    sources = [*(root / "rtl").iterdir(), *(root / "sim" / name for name in rtl.models)]
    top = rtl.top + "_axis" * axi
    lint = subprocess.run(
        ["verilator", "--lint-only", "-Wall", "--top-module", top, *sources], capture_output=True, text=True
    )
    assert lint.returncode == 0, lint.stderr


@settings(max_examples=30)
@given(design=designs(), options=rtl_options(), axi=st.booleans())
def test_in_icarus(tmp_path_factory, design, options, axi):
    check_all_back_ends(tmp_path_factory.mktemp("export"), *design, options, axi, "icarus")


@settings(max_examples=20)
@given(design=designs(sums=3, widths=[10]), options=rtl_options(), part=st.sampled_from(PARTS))
def test_with_sums(tmp_path_factory, design, options, part):
    options = options if options.primitives else replace(options, part=part)
    check_all_back_ends(tmp_path_factory.mktemp("export"), *design, options, False, "icarus")


@settings(max_examples=10)
@given(
    design=designs(("int", "int", "float32"), guards=4, widths=[12]) | designs(("int",), guards=3, sums=2, widths=[8]),
    options=rtl_options(),
    part=st.sampled_from(PARTS),
)
def test_with_guards(tmp_path_factory, design, options, part):
    options = options if options.primitives else replace(options, part=part)
    check_all_back_ends(tmp_path_factory.mktemp("export"), *design, options, False, "icarus")


def test_in_verilator(tmp_path):
    # Each build takes several seconds, so there is one design, with as much in it as fits.
    circuit = random_circuit(7, sensors=4, widths=[40, 48], actions=2, discrete=True, guards=3)
    interface = random_interface(circuit, "int", 7)
    check_all_back_ends(tmp_path, circuit, interface, RtlOptions(primitives=True), True, "verilator")


@pytest.mark.parametrize("layer", [0, 1])
def test_flipping_one_reachable_table_bit_fails_the_check(layer):
    circuit = random_circuit(11, 5, 15, [24, 24], 6, 2, discrete=False, awkward=False)
    interface = random_interface(circuit, bits=12)
    vectors, rng = make_vectors(circuit, interface), np.random.default_rng(layer)
    # Reachable means that some input shows the flip. These inputs are drawn apart from the vectors.
    probes = rng.integers(-2048, 2048, (2000, 5))
    expected, flips = output_words(circuit, interface, probes), 0
    while flips < 3:
        layers, tables = list(circuit.layers), circuit.layers[layer].tables.copy()
        tables[rng.integers(24)] ^= np.uint64(1) << np.uint64(rng.integers(64))
        layers[layer] = Layer(layers[layer].pins, tables)
        flipped = replace(circuit, layers=tuple(layers))
        if not np.array_equal(output_words(flipped, interface, probes), expected):
            rtl = emit_rtl(flipped, interface, RtlOptions())
            result = check_rtl(rtl.files, interface, vectors, rtl.top, rtl.latency, "icarus")
            assert not result.passed and "FAIL: vector" in result.message
            flips += 1
