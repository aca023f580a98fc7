"""Both AXI blocks of a real export under an independent master. The cases are in cocotb_*.py."""

import json
from itertools import pairwise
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

    cases = write_cases(result, [0, 60])
    assert len(set(cases["action_bus"][:8])) > 2 and any(cases["guarded"][:6]) == bool(result.circuit.guards)
    actions = result.circuit.predict(sensor_values(result.interface, np.array(cases["inputs"])))[0]
    np.testing.assert_allclose(cases["actions"], actions, atol=5e-3)
    return result


@pytest.fixture(scope="module")
def remembering(tmp_path_factory):
    """In this circuit, a step too many shows in the next two actions."""
    circuit = random_circuit(10, 2, 5, [16], 4, 1, awkward=False, registers=5, direct=True, guards=1)
    options = {"axi": True, "axi_lite": True, "pipeline": 4, "clock_mhz": 1}
    result = export(circuit, tmp_path_factory.mktemp("memory"), **options)
    assert result.rtl.interval == 4 and len(set(write_cases(result, [0, 4, 7, 12, 13, 40, 60])["action_bus"])) > 20
    return result


def write_cases(result, ends):
    """:param ends: Of the episodes."""
    circuit, interface, rng = result.circuit, result.interface, np.random.default_rng(0)
    values = np.float32([[rng.normal(sensor.mean, 1.5 * sensor.std) for sensor in circuit.sensors] for _ in range(60)])
    values[2, 1], values[3, ::2] = np.inf, -np.inf
    if interface.kind == "int":
        inputs = np.stack([port.quantize(own) for port, own in zip(interface.inputs, values.T, strict=True)], axis=1)
    else:
        inputs = values.view(np.uint32).astype(np.int64)
    starts = np.isin(np.arange(60), ends)
    outputs = output_words(circuit, interface, inputs, starts)
    actions = np.stack([port.value(own) for port, own in zip(interface.outputs, outputs.T, strict=True)], axis=1)
    cases = {
        "episodes": list(pairwise(ends)),
        "values": values.tolist(),
        "inputs": inputs.tolist(),
        "outputs": outputs.tolist(),
        "actions": np.float32(actions).tolist(),
        "guarded": guarded_flags(circuit, interface, inputs, starts).tolist(),
        "saturated": [np.flatnonzero(np.isinf(row)).tolist() for row in values],
        "obs_bus": [bus(interface.inputs, row) for row in inputs],
        "action_bus": [bus(interface.outputs, row) for row in outputs],
        "safe_bus": bus(interface.outputs, result.shell.safe_words),
    }
    (result.folder / "cases.json").write_text(json.dumps(cases))
    return cases


@pytest.mark.parametrize(("module", "suffix", "cases"), [("cocotb_stream", "_axis", 5), ("cocotb_lite", "_axil", 10)])
def test_an_independent_master_passes(exported, module, suffix, cases, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    assert run(exported, module, suffix, tmp_path) == (cases, 0)


@pytest.mark.parametrize(("block", "cases"), [("shell", 4), ("axis", 3), ("axil", 3)])
def test_each_observation_is_one_step_of_the_memory(remembering, block, cases, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    assert run(remembering, "cocotb_memory", f"_{block}", tmp_path, test_filter=f"{block}_") == (cases, 0)


def run(exported, module, suffix, tmp_path, **options):
    runner, top = get_runner("icarus"), exported.rtl.top + suffix
    runner.build(sources=sorted(exported.folder.glob("rtl/*.v")), hdl_toplevel=top, build_dir=tmp_path)
    # Otherwise cocotb has pytest rewrite the assertions of every package that it imports.
    quiet = {"COCOTB_LOG_LEVEL": "WARNING", "COCOTB_REWRITE_ASSERTION_FILES": "cocotb_*.py"}
    return get_results(runner.test(module, top, seed=1, test_dir=exported.folder, extra_env=quiet, **options))
