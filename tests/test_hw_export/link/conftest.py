import warnings

import numpy as np
import pytest
from random_circuits import random_circuit

from hw_export import export
from hw_export.shell import read_shell


@pytest.fixture(scope="module", autouse=True)
def icarus():
    """It starts at once, and these tests need few cycles."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SB3_DWC_SIMULATOR", "icarus")
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """At this clock a bit takes four cycles at 10,000 baud, and the watchdog takes 10,000 cycles."""
    circuit = random_circuit(3, sensors=3, widths=[24], actions=2, discrete=False, awkward=False, guards=2)
    options = {"obs_bits": 7, "action_bits": 6, "top": "arm", "clock_mhz": 0.04, "pipeline": 2, "watchdog_ms": 250}
    options |= {"safe_action": 0.25, "safe_overrides": [guard.name for guard in circuit.guards]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its words are coarse
        return export(circuit, tmp_path_factory.mktemp("link") / "hw", **options).folder


@pytest.fixture(scope="module")
def shell(folder):
    return read_shell(folder)


@pytest.fixture(scope="module")
def words(shell):
    rng = np.random.default_rng(0)
    rows = np.stack([rng.integers(port.lowest, port.highest + 1, 64) for port in shell.interface.inputs], axis=1)
    rows[1] = [port.highest for port in shell.interface.inputs]
    return rows
