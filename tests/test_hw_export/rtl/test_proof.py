"""The proof accepts what the compiler emits, and refuses it after any small change."""

import re
from dataclasses import replace

import pytest
from hypothesis import given, settings, strategies as st
from priced_circuits import PARTS
from random_circuits import designs, random_circuit, random_interface

from hw_export.errors import ExportError
from hw_export.flow import prove
from hw_export.ports.layout import build_interface
from hw_export.verilog import RtlOptions, emit_rtl


@settings(max_examples=15)
@given(designs(), st.booleans(), st.sampled_from([None, 0, 5]))
def test_random_designs_are_proved(design, primitives, pipeline):
    proof = prove(*design, emit_rtl(*design, RtlOptions(primitives=primitives, pipeline=pipeline)))
    assert proof.passed, proof.summary()


@settings(max_examples=12)
@given(designs(("int", "float32"), sums=3, sensors=3, widths=[8]), st.sampled_from(PARTS), st.booleans())
def test_random_designs_with_sums_are_proved(design, part, automatic):
    circuit, interface = design
    interface = build_interface(circuit) if automatic else interface
    proof = prove(circuit, interface, emit_rtl(circuit, interface, RtlOptions(part=part)))
    assert proof.passed, proof.summary()


@pytest.fixture(scope="module")
def design():
    circuit = random_circuit(
        0, sensors=6, thermometer_bits=7, widths=[12, 24], lut_inputs=4, actions=2, discrete=False, awkward=False
    )
    interface = random_interface(circuit, bits=24)
    return circuit, interface, emit_rtl(circuit, interface, RtlOptions(pipeline=2))


def test_the_design_to_mutate_is_proved(design):
    assert re.match(r"Proved: .* SAT calls; Yosys \d.*CaDiCaL", prove(*design).summary())


def flip_low_bit(match):
    return f"{match[1]}{int(match[2], 16) ^ 1:x}"


# Each is the file to change, a pattern, what replaces its first match, and what the verdict must say.
MUTATIONS = {
    "a LUT's table bit": ("layer_2", r"('h[0-9a-f]*)([0-9a-f])", flip_low_bit, "popcount 0"),
    # No number of test vectors would find this one.
    "one word in 16 million": (
        "encoder",
        r"(wire at_least_\d+ = )(.*?(sensor_\d).*?);",
        r"\1(\2) ^ (\3 == 24'h5a17c3);",
        "adds a bit that differs",
    ),
    "a counter's logic": ("counter", r"('h[0-9a-f]*)([0-9a-f])", flip_low_bit, "does not keep the sum"),
    "a bit counted twice": ("popcount_1", r"layer_2\[(\d+):\d+\]", r"{6{layer_2[\1]}}", "popcount 0"),
    "an action word": ("tables", r"(6: action_1 = -?24'd\d*)(\d)", flip_low_bit, "output 1 is wrong"),
    "a missing register": ("top.v", r"= tables_q2", "= tables", "2 cycles before"),
    "a register on another clock": ("top.v", r"posedge clk", "negedge clk", "register on clk"),
    "reset in the data path": ("top.v", r"<= tables;", "<= rst ? 0 : tables;", "2 cycles before"),
}


@pytest.mark.parametrize("mutation", MUTATIONS)
def test_a_mutation_is_caught(design, mutation):
    circuit, interface, rtl = design
    part, pattern, replacement, verdict = MUTATIONS[mutation]
    name = next(name for name, text in rtl.files.items() if part in name and re.search(pattern, text))
    files = rtl.files | {name: re.sub(pattern, replacement, rtl.files[name], count=1)}
    proof = prove(circuit, interface, replace(rtl, files=files))
    assert not proof.passed
    assert proof.summary().startswith("NOT PROVED") and verdict in proof.summary()


@pytest.mark.parametrize("kind", ["int", "bits"])
def test_a_wrong_offset_is_caught(design, kind):
    circuit = design[0]
    interface = random_interface(circuit, kind, bits=8)
    shorter = replace(circuit.groups[0], bits=circuit.groups[0].bits[1:])
    right, wrong = (replace(circuit, groups=(replace(shorter, offset=n), circuit.groups[1])) for n in (0, 1))
    assert prove(right, interface, emit_rtl(wrong, interface)).failure == "output 0 is wrong for some popcount"


def test_the_baseline_is_refused(design):
    circuit, interface, _ = design
    with pytest.raises(ExportError, match="--no-optimize"):
        prove(circuit, interface, emit_rtl(circuit, interface, RtlOptions(optimize=False)))
