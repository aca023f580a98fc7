"""The kernels compile wherever the package is installed, and on other CPUs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sb3_dwc

# The bare package stands in for sb3_dwc/__init__.py, which spares these processes the import of torch.
PROGRAM = """
import numpy as np
from sb3_dwc.kernels.backward import lut_backward
from sb3_dwc.kernels.forward import lut_forward
rng = np.random.default_rng(0)
bits, sources = rng.integers(0, 65536, (9, 2), np.uint16), rng.integers(0, 9, (3, 12), np.int32)
tables, grads = rng.standard_normal((2, 64), np.float32), rng.standard_normal((2, 32), np.float32)
outputs, addresses = lut_forward(bits, sources[0], tables)
"""
FORWARD = PROGRAM + "print(outputs.tolist())"
BACKWARD = f"""{PROGRAM}
for k in 6, 3:
    own, pins = tables[:, : 2**k].copy(), sources[:, : 2 * k].copy()
    addresses = lut_forward(bits, pins[0], own)[1]
    print(*np.concatenate(lut_backward(bits, addresses, own, pins, pins[0], 9, grads, .1, .3), None))
from sb3_dwc.kernels.matrix import Multiplier
for lowest in -3, 0:  # few zeros, and many
    matrix = np.maximum(rng.integers(-3, 3, (72, 72)), lowest).astype(np.float32) / 8
    print(*Multiplier().linear(matrix, matrix, matrix[0], np.empty_like(matrix), relu=True).ravel())
"""


def install(folder):
    source = Path(sb3_dwc.__file__).parent / "kernels"
    shutil.copytree(source, folder / "sb3_dwc/kernels", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "sb3_dwc/__init__.py").touch()


def start(folder, program, **variables):
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    return subprocess.Popen([sys.executable, "-c", program], cwd=folder, env=env, stdout=subprocess.PIPE, text=True)


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return output


def test_an_install_with_no_writable_cache(tmp_path):
    install(tmp_path)
    # Files where the cache folders would go stop root too, as permissions would not.
    blocked = tmp_path / "sb3_dwc/kernels/__pycache__"
    blocked.touch()
    assert finish(start(tmp_path, FORWARD, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))).startswith("[[")
    assert not list(tmp_path.rglob("*.nbi"))


def test_parallel_first_runs(tmp_path):
    install(tmp_path)
    outputs = [finish(process) for process in [start(tmp_path, FORWARD) for _ in range(3)]]
    assert list(tmp_path.rglob("*.nbi"))
    assert set(outputs) == {finish(start(tmp_path, FORWARD))}


def test_a_cpu_without_wide_vectors_gives_the_same_results(tmp_path):
    install(tmp_path)
    runs = [start(tmp_path, BACKWARD, **variables) for variables in ({}, {"NUMBA_CPU_NAME": "generic"})]
    native, generic = ([float(word) for word in finish(process).split()] for process in runs)
    assert max(abs(a - b) for a, b in zip(native, generic, strict=True)) < 1e-4 < max(native)


@pytest.mark.parametrize("features, found", [("+avx,+avx2,+fma", True), ("+avx,-avx2", False), ("", False)])
def test_avx2_is_found_among_the_features_that_numba_compiles_for(tmp_path, features, found):
    install(tmp_path)
    program = "from sb3_dwc.kernels.vectors import HAS_AVX2; print(HAS_AVX2)"
    assert finish(start(tmp_path, program, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features)) == f"{found}\n"
