"""A guard brings the sums and registers that it watches, and takes them away again."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from random_circuits import played, random_circuit, random_interface

from hw_export import ExportError, load_circuit
from hw_export.circuit import Bound, Guard, Limit
from hw_export.circuit.carry import without_guards
from hw_export.circuit.json_text import checksum
from hw_export.circuit.memory import Change, LastAction
from hw_export.ports import output_words
from hw_export.ports.layout import build_interface
from hw_export.rules import check, read_rules
from hw_export.rules.guard import add_guards, watch
from hw_export.rules.rules_file import read_plant_node
from hw_export.verilog import emit_rtl

PLAIN = load_circuit(Path(__file__).parents[2] / "data" / "circuit_v1.json")
SLANT = {"name": "slant", "when": {"angle + 0.17 * speed": [0.4, np.inf]}, "then": {"torque": [-1, -0.5]}}


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 2]), st.sampled_from([0, 3]), st.booleans())
def test_what_is_brought_changes_no_action_and_goes_with_its_guard(seed, sums, registers, direct):
    circuit = random_circuit(seed, 3, discrete=False, awkward=False, sums=sums, registers=registers, direct=direct)
    interface = random_interface(circuit, bits=10)
    brought, last = watch(circuit, LastAction(0, interface.outputs[0].grid), interface)
    brought, change = watch(brought, Change(1, interface.inputs[1].grid), interface)
    weights = {0: 1.0, 2: -0.37, last: 2.2}
    brought, total = watch(brought, weights, interface)
    assert watch(brought, weights, interface)[0].sums == brought.sums

    rng = np.random.default_rng(seed)
    mean, std = np.array([(own.mean, own.std) for own in brought.readings]).T
    values = (mean + std * rng.uniform(-2, 2, (5, 40, len(mean)))).astype(np.float32)
    assert np.array_equal(played(brought, values[..., :3]), played(circuit, values[..., :3]))
    true = sum(weight * values[0, :, i] for i, weight in weights.items())
    assert np.corrcoef(true, brought.sum_values(values[0])[:, -1])[0, 1] > 0.9995

    guards = Guard("a", (Bound(total, 0), Bound(change, 0)), (Limit(0),)), Guard("b", (Bound(last, 0),), (Limit(0),))
    guarded = replace(brought, guards=guards)
    assert checksum(without_guards(guarded)) == checksum(circuit)
    fewer = without_guards(guarded, ["a"])
    assert fewer.sums == circuit.sums and fewer.readings[fewer.guards[0].when[0].source] == brought.readings[last]


@pytest.mark.parametrize("kind", ["int", "float32"])
def test_a_rule_on_a_sum_that_the_policy_lacks_is_enforced_closely_and_with_adders_alone(kind):
    guarded = add_guards(PLAIN, [SLANT], kind=kind)
    assert [check(own, [SLANT])[0].verdict for own in (PLAIN, guarded)] == ["violated", "proved"]
    assert checksum(add_guards(guarded, [SLANT], kind=kind)) == checksum(guarded)
    readings = np.random.default_rng(0).uniform(-1, 1, (5000, 2)) * [0.99, 7.9]
    true, acts = readings @ [1, 0.17], guarded.regions(readings.astype(np.float32)).any(axis=1)
    assert acts[true >= 0.4].all() and not acts[true < 0.38].any()
    if kind == "int":
        interface = build_interface(guarded)
        far = np.vstack([readings, 30 * readings, [[1, -8], [-1, 8]]])
        words = np.stack([port.quantize(far[:, i]) for i, port in enumerate(interface.inputs)], axis=1)
        torque = interface.outputs[0].value(output_words(guarded, interface, words)[:, 0])
        assert (torque[far @ [1, 0.17] >= 0.4] <= -0.5).all()
        assert torque[-2] == pytest.approx(
            PLAIN.predict([1, -8])[0][0], abs=1e-3
        )  # the space's corner is no saturation
        assert emit_rtl(guarded, interface).luts["sums"] <= 45


def test_a_plant_is_never_passed_over():
    file = {"plant": {"keep": {"angle": [-1, 1]}}}
    for use in (lambda: add_guards(PLAIN, file | {"rules": [SLANT]}), lambda: read_rules(file, PLAIN)):
        with pytest.raises(ExportError, match="plant's limits would be passed over"):
            use()
    assert read_rules(file, PLAIN, beside_plant=True) == () and read_plant_node(file).data == file["plant"]
    assert read_plant_node([SLANT]) is None
    with pytest.raises(ExportError, match="under `plant:`"):
        read_rules(file["plant"], PLAIN)
