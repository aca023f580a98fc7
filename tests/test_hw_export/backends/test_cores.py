"""A folder's C and Verilog, run step by step, carry the memory from one call to the next."""

from contextlib import closing

import numpy as np
import pytest
from random_circuits import random_circuit

from hw_export import export
from hw_export.folder.exported import Exported
from hw_export.sim import make_vectors
from hw_export.sim.cores import CompiledC, SimulatedRtl


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    circuit = random_circuit(1, sensors=2, widths=[30], awkward=False, discrete=False, registers=5)
    return Exported.open(export(circuit, tmp_path_factory.mktemp("hw"), pipeline=4).folder)


@pytest.mark.parametrize("core", [CompiledC, SimulatedRtl])
def test_episodes_give_the_circuits_words_however_they_are_cut_into_calls(exported, core, monkeypatch):
    monkeypatch.setenv("SB3_DWC_SIMULATOR", "icarus")
    vectors = make_vectors(exported.circuit, exported.interface, 600)
    assert exported.interval > 1 and len(np.unique(vectors.outputs)) > 5
    with closing(core(exported)) as device:
        assert np.array_equal(device.step(vectors.inputs[:3]), vectors.outputs[:3])  # a new one needs no start
        assert np.array_equal(device.step(vectors.inputs, vectors.starts), vectors.outputs)
        single = [device.step(vectors.inputs[row : row + 1], vectors.starts[row]) for row in range(100)]
        assert np.array_equal(np.concatenate(single), vectors.outputs[:100])
