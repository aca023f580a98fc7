"""Folders of circuits with registers and direct paths."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from random_circuits import linear_circuit, random_circuit

import sb3_dwc
from hw_export import ExportError, export
from hw_export.circuit.grid import Grid
from hw_export.cli import main
from hw_export.exporter import stages
from hw_export.folder.exported import Exported
from hw_export.ports.io_file import Channel
from hw_export.ports.remembered import record_of
from hw_export.shell import folder_checksum
from hw_export.verilog.testbench import read_vectors

pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")


@pytest.fixture(autouse=True)
def few_vectors(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 200)
    monkeypatch.chdir(tmp_path)


def contents(exported):
    return exported.read("*", "*/*")


def test_a_model_with_memory_is_held_to_its_own_answers_in_every_export_of_its_folder(train, capsys):
    model = train(sb3_dwc.Memory(gym.make("Pendulum-v1"), integrals=[{2: 1}]))
    model.save("model.zip")
    assert main(["model.zip", "-o", "hw", "--verify", "--simulator", "icarus"]) == 0
    found, printed = Exported.open("hw"), capsys.readouterr().out
    assert "5 registers" in printed and f"at least {found.interval} cycles" in printed and found.interval > 1
    assert found.document["reference"] == "policy" and found.document["format_version"] == 2
    files = contents(found)
    readme = files["README.md"].decode()
    assert all(name.replace("_", r"\_") in readme or name in readme for name in found.document["registers"])
    assert "dwc_top_named" in readme and files["rtl/dwc_top_named.v"].startswith(b"// Made by")

    vectors = read_vectors(found.interface, files["sim/vectors.hex"], None, files["sim/starts.hex"])
    state, port = None, found.interface.outputs[0]
    for words, answer, start in zip(vectors.inputs[:60], vectors.outputs, vectors.starts, strict=False):
        observation = [own.value(word) for own, word in zip(found.interface.inputs, words, strict=True)]
        action, state = model.predict(np.float32(observation), None if start else state, deterministic=True)
        assert port.quantize(action) == answer

    export("hw", "again")
    assert contents(Exported.open("again")) == files


def test_the_checksum_tells_memories_apart():
    circuit = linear_circuit()
    change, integral = circuit.registers
    rule = type(integral.rule)(integral.rule.addends, 1, integral.rule.low, integral.rule.high, integral.rule.unit)
    export(circuit, "first")
    export(replace(circuit, registers=(change, replace(integral, rule=rule))), "second")
    assert folder_checksum("first") != folder_checksum("second")


def test_a_folder_without_registers_keeps_version_1(tmp_path):
    export(random_circuit(1, awkward=False, direct=True), "hw")
    document = json.loads((tmp_path / "hw" / "manifest.json").read_text())
    assert (document["format_version"], document["interval"]) == (1, 1) and "registers" not in document


def test_a_student_exports_on_its_own_words_and_never_silently_on_a_folders():
    def words(bits):
        return [Channel(name="volts", bits=bits, signed=False, scale=6.6 / 2**bits), Channel(), Channel()], [Channel()]

    student = replace(linear_circuit(), metadata={"io": record_of(*words(14))})
    assert export(student, "own").interface.inputs[0].bits == 14
    export(linear_circuit(10), "same", io=words(14))
    assert export(student, "same").interface.inputs[0].bits == 14
    export(linear_circuit(10), "other", io=words(13))
    with pytest.raises(ExportError, match=r"'volts'.*--drop io"):
        export(student, "other")
    assert export(student, "other", drop="io").interface.inputs[0].bits == 14
    assert export(student, "other", io=words(13)).interface.inputs[0].bits == 13
    assert export("other", "other").interface.inputs[0].bits == 13


def test_a_clock_that_a_feedback_loop_cannot_meet_is_refused():
    with pytest.raises(ExportError, match=r"feedback loop cannot be pipelined. Give --clock-mhz \d+"):
        export(linear_circuit(), "hw", clock_mhz=400)


def test_a_direct_path_whose_words_lack_zero_needs_a_safe_action():
    (duty,) = (circuit := linear_circuit()).actions
    narrow = replace(duty, direct=replace(duty.direct, grid=Grid(10, False, 0.5 / 1023, 0.25)))
    with pytest.raises(ExportError, match="no zero to fall back on"):
        export(replace(circuit, actions=(narrow,)), "hw", shell=True)
