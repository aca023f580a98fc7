"""The drivers' arithmetic, and what they do with a block that misbehaves. test_cocotb.py runs them on the real one."""

import ctypes
import runpy
import subprocess
import sys
import types
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_circuits import random_circuit, random_interface

from hw_export.axi.lite import axi_lite_contribution
from hw_export.axi.registers import IDENTITY, STATUS_BITS, register_map
from hw_export.shell import build_shell
from hw_export.sim import make_vectors
from hw_export.verilog import emit_rtl

# The simulator imports it by this name too, so it stands outside the tests' packages.
HELPERS = types.SimpleNamespace(**runpy.run_path(Path(__file__).with_name("exported_drivers.py")))
BITS = {name: 1 << bit for bit, name in enumerate(STATUS_BITS)}
each_driver = pytest.mark.parametrize("driver", HELPERS.DRIVERS.values(), ids=HELPERS.DRIVERS)


class Block:
    """Registers that read what they were given. After SUBMIT, STATUS gives ``statuses`` in turn, and then the last."""

    def __init__(self, shell, *statuses):
        self.names = {register.offset: name for name, register in register_map(shell.circuit, shell.interface).items()}
        self.values = {"ID": IDENTITY, "CHECKSUM": shell.checksum, "PERIOD": 50}
        self.statuses, self.writes, self.reads = [BITS.get(name, 0) for name in statuses], [], 0
        first = register_map(shell.circuit, shell.interface)["ACTION"].offset
        self.idle, self.action = 0, {first + 4 * i: word % 2**32 for i, word in enumerate(shell.safe_words)}

    def read(self, offset):
        self.reads += 1
        if self.names.get(offset) == "STATUS":
            if not self.writes or self.writes[-1][0] != "SUBMIT":
                return self.idle
            return self.statuses.pop(0) if len(self.statuses) > 1 else self.statuses[0]
        return self.values.get(self.names.get(offset), self.action.get(offset, 0))

    def write(self, offset, value):
        self.writes.append((self.names.get(offset), value))


def write_drivers(folder, circuit, kind="int", seed=0):
    interface = random_interface(circuit, kind, seed)
    rtl = emit_rtl(circuit, interface)
    shell = build_shell(circuit, interface, rtl.top, rtl.latency, 100)
    for name, text in axi_lite_contribution(shell, rtl, make_vectors(circuit, interface, 2)).files.items():
        if name.startswith("driver/"):
            (folder / Path(name).name).write_text(text, encoding="ascii")
    return shell


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    """Forty words of every width and sign, inverted ones too, with hostile names."""
    folder = tmp_path_factory.mktemp("drivers")
    return folder, write_drivers(folder, random_circuit(3, 40, 3, [16], actions=8, discrete=False))


@each_driver
def test_action_words_convert_exactly_as_in_the_exporter(design, driver):
    folder, shell = design
    own, rng = driver(folder, Block(shell)), np.random.default_rng(0)
    for _ in range(50):
        words = [int(rng.integers(port.lowest, port.highest + 1)) for port in shell.interface.outputs]
        assert own.action_values(words) == [p.value(w) for p, w in zip(shell.interface.outputs, words, strict=True)]


@each_driver
def test_words_out_of_range_saturate(design, driver):
    folder, shell = design
    for word, end in (2**40, "highest"), (-(2**40), "lowest"):
        driver(folder, block := Block(shell, "READY")).step([word] * 40)
        assert [value for _, value in block.writes[:40]] == [getattr(p, end) % 2**32 for p in shell.interface.inputs]


@each_driver
@pytest.mark.parametrize(
    ("statuses", "error"),
    [
        (["PENDING"], "NO_ANSWER"),
        (["PENDING", "SAFE"], "WENT_SAFE"),
        (["READY", "SAFE"], "WENT_SAFE"),
        (["REFUSED"], "REFUSED"),
        (["none"], "WENT_SAFE"),
    ],
)
def test_a_failed_step_ends_with_one_error_and_a_stop(design, driver, statuses, error):
    folder, shell = design
    own = driver(folder, block := Block(shell, *statuses))
    with pytest.raises(HELPERS.Refusal, match=error):
        own.step([0] * 40)
    assert block.writes[-1] == ("STOP", 1) and block.reads < 100
    assert driver is HELPERS.PythonDriver or tuple(own.action) == shell.safe_words


@each_driver
@pytest.mark.parametrize(
    ("register", "value", "error"), [("ID", 0, "NOT_FOUND"), ("ID", 2**32 - 1, "NOT_FOUND"), ("CHECKSUM", 1, "WRONG")]
)
def test_a_bitstream_that_is_swapped_later_is_not_written_to(design, driver, register, value, error):
    folder, shell = design
    own = driver(folder, block := Block(shell, "READY"))
    block.values[register] = value
    for call in lambda: own.step([0] * 40), lambda: own.predict([0.0] * 40), own.stop, lambda: own.set_timers(0, 0):
        with pytest.raises(HELPERS.Refusal, match=error):
            call()
    assert block.writes == []


@each_driver
def test_a_block_with_another_safe_action_is_not_written_to(design, driver):
    folder, shell = design
    block = Block(shell, "READY")
    block.idle = BITS["SAFE"]
    own = driver(folder, block)
    block.action[max(block.action)] ^= 1
    for call in lambda: driver(folder, block), lambda: own.step([0] * 40):
        with pytest.raises(HELPERS.Refusal, match="WRONG_DESIGN"):
            call()
    assert block.writes == []


def test_the_c_driver_opens_mapped_memory(design):
    folder, shell = design
    own, memory = HELPERS.CDriver(folder, Block(shell)), (ctypes.c_uint32 * 1024)(IDENTITY, shell.checksum)
    own.call("open", memory)
    own.set_timers(7, 9)
    assert list(memory[5:7]) == [7, 9]
    assert b"another checksum" in own.function("message", ctypes.c_char_p)(HELPERS.ERRORS.index("WRONG_DESIGN"))


@pytest.mark.parametrize("kind", ["int", "float32", "bits"])
def test_the_c_driver_builds_bare_for_the_zynqs_processor_and_its_header_in_cpp(tmp_path, kind):
    write_drivers(tmp_path, random_circuit(4, discrete=kind == "int"), kind)
    arm = ["arm-none-eabi-gcc", *HELPERS.STRICT, "-mcpu=cortex-a9", "-ffreestanding", "-c", "dwc_axil.c"]
    for command in arm, ["g++", "-Wall", "-Werror", "-fsyntax-only", "dwc_axil.h"]:
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert hasattr(runpy.run_path(tmp_path / "dwc_axil.py")["Controller"], "predict") == (kind != "bits")


def test_the_python_driver_takes_dicts_and_batches_and_binds_in_pynq(tmp_path, monkeypatch):
    circuit = random_circuit(2, sensors=5, actions=1, discrete=True)
    circuit = replace(circuit, observation_shapes=(("goal", ()), ("it's", (2, 2))), action_shape=())
    shell = write_drivers(tmp_path, circuit, "float32")

    class DefaultIP:
        def __init__(self, description):
            self.mmio = description["block"]

    monkeypatch.setitem(sys.modules, "pynq", types.SimpleNamespace(DefaultIP=DefaultIP))
    for package in "hw_export", "sb3_dwc":
        monkeypatch.setitem(sys.modules, package, None)
    block = Block(shell, "READY")
    block.values["ACTION"] = 1
    controller = runpy.run_path(tmp_path / "dwc_axil.py")["OverlayController"]({"block": block})
    action, _ = controller.predict({"it's": [[2, 3], [4, 5]], "goal": 1})
    assert (action.shape, action.dtype, action) == ((), np.int64, 1)
    assert np.uint32([value for _, value in block.writes[:5]]).view(np.float32).tolist() == [1, 2, 3, 4, 5]
    assert controller.predict({"it's": np.zeros((3, 2, 2)), "goal": np.zeros(3)})[0].tolist() == [1, 1, 1]
    for wrong, cause in ({"goal": 1}, "key"), ({"goal": 1, "it's": [1, 2]}, "shape"):
        with pytest.raises(ValueError, match=cause):
            controller.predict(wrong)
    with pytest.raises(ValueError, match="whole numbers"):
        controller.step([0.5] * 5)


def test_the_manual_shows_the_map(design):
    page, (_, shell) = (Path(__file__).parents[3] / "docs" / "axi.md").read_text(), design
    for register in register_map(shell.circuit, shell.interface).values():
        place = "next" if register.name in ("ACTION", "SATURATED") else f"`0x{register.offset:02x}`"
        assert f"| {place} | {register.name} | {register.access} | {register.meaning} |" in page
    for bit, (name, meaning) in enumerate(STATUS_BITS.items()):
        assert f"| {bit} | {name} | {meaning} |" in page
