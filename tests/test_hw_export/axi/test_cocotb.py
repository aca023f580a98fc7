"""Both AXI blocks of a real export under an independent master. The cases are in cocotb_*.py."""

import json
from pathlib import Path

import numpy as np
import pytest
from cocotb_tools.check_results import get_results
from cocotb_tools.runner import get_runner
from random_circuits import random_circuit

from hw_export import export
from hw_export.ports import guarded_flags, output_words, sensor_values

pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
RULES = {"rules": [{"name": "ease off", "when": {"obs_1": [-9, -4]}, "then": {"action_0": [0, 3]}}]}
DESIGNS = {
    "words": {"guard": RULES, "pipeline": 3},
    "floats": {"safe_action": 1, "input": "float32", "period_ms": 7e-5, "top": "pid"},
}


def bus(ports, words):
    return sum(int(word) % (1 << port.bits) << port.lsb for port, word in zip(ports, words, strict=True))


@pytest.fixture(scope="module", params=DESIGNS)
def exported(request, tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("axi"), DESIGNS[request.param]
    circuit = random_circuit(5, 3, 7, [36], 4, 2, discrete="input" in options, awkward=False)
    if "input" not in options:
        mean, std = circuit.sensors[0].mean, circuit.sensors[0].std
        inverted = {"index": 0, "bits": 10, "signed": False, "scale": -std / 50, "offset": mean + 10 * std}
        (folder / "io.yml").write_text(json.dumps({"inputs": [inverted, {"index": 2, "bits": 20}]}))
        options = options | {"io": folder / "io.yml"}
    result = export(circuit, folder, axi=True, axi_lite=True, **options)
    export(circuit, folder / "other", axi_lite=True, obs_bits=11, safe_action=0)

    circuit, interface, rng = result.circuit, result.interface, np.random.default_rng(0)
    values = np.float32([[rng.normal(sensor.mean, 1.5 * sensor.std) for sensor in circuit.sensors] for _ in range(60)])
    values[2, 1], values[3, ::2] = np.inf, -np.inf
    if interface.kind == "int":
        inputs = np.stack([port.quantize(own) for port, own in zip(interface.inputs, values.T, strict=True)], axis=1)
    else:
        inputs = values.view(np.uint32).astype(np.int64)
    outputs = output_words(circuit, interface, inputs)
    actions = np.stack([port.value(own) for port, own in zip(interface.outputs, outputs.T, strict=True)], axis=1)
    np.testing.assert_allclose(actions, circuit.predict(sensor_values(interface, inputs))[0], atol=5e-3)
    cases = {
        "values": values.tolist(),
        "inputs": inputs.tolist(),
        "outputs": outputs.tolist(),
        "actions": np.float32(actions).tolist(),
        "guarded": guarded_flags(circuit, interface, inputs).tolist(),
        "saturated": [np.flatnonzero(np.isinf(row)).tolist() for row in values],
        "obs_bus": [bus(interface.inputs, row) for row in inputs],
        "action_bus": [bus(interface.outputs, row) for row in outputs],
        "safe_bus": bus(interface.outputs, result.shell.safe_words),
    }
    assert len(set(cases["action_bus"][:8])) > 2 and any(cases["guarded"][:6]) == bool(circuit.guards)
    (folder / "cases.json").write_text(json.dumps(cases))
    return result


@pytest.mark.parametrize(("module", "suffix", "cases"), [("cocotb_stream", "_axis", 5), ("cocotb_lite", "_axil", 10)])
def test_an_independent_master_passes(exported, module, suffix, cases, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    runner, top = get_runner("icarus"), exported.rtl.top + suffix
    runner.build(sources=sorted(exported.folder.glob("rtl/*.v")), hdl_toplevel=top, build_dir=tmp_path)
    # Otherwise cocotb has pytest rewrite the assertions of every package that it imports.
    quiet = {"COCOTB_LOG_LEVEL": "WARNING", "COCOTB_REWRITE_ASSERTION_FILES": "cocotb_*.py"}
    results = runner.test(module, top, seed=1, test_dir=exported.folder, extra_env=quiet)
    assert get_results(results) == (cases, 0)
