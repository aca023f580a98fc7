"""Every driver takes a reading to the same word as ``Port.quantize``, whatever the scale."""

import json
import runpy
import types
from pathlib import Path

import numpy as np
import pytest
from random_circuits import random_circuit

from hw_export import export
from hw_export.axi.registers import IDENTITY
from hw_export.link import Board
from hw_export.link.frames import REPLY, VERSION, Command, Frame, FrameReader, Frames, Status
from hw_export.ports.bus import Bus

DRIVERS = runpy.run_path(Path(__file__).with_name("exported_drivers.py"))["DRIVERS"]
SENSORS = 24


def random_inputs(rng):
    """Decimal scales put half steps between two float32s, and binary ones put them on one."""
    steps = rng.choice([0.01, 0.05, 0.3, 1e-5, 0.25, 2.0, 2.0**-12, *10 ** rng.uniform(-4, 2, 3)], SENSORS)
    return [
        {
            "name": f"s{i}",
            "bits": int(rng.choice([2, 7, 12, 16, 25, 32])),
            "signed": bool(rng.integers(2)),
            "scale": float(step * rng.choice([-1, 1])),
            "offset": float(rng.choice([0, step / 2, rng.normal()])),
        }
        for i, step in enumerate(steps)
    ]


def readings(port, rng):
    words = np.append(rng.integers(port.lowest, port.highest + 1, 8), [port.lowest - 1, port.highest, 0, -1])
    halves = port.value(words + 0.5)
    near = [np.nextafter(own, own.dtype.type(end)) for own in (halves, np.float32(halves)) for end in (np.inf, -np.inf)]
    return np.concatenate([halves, np.float32(halves), *near, [np.nan, np.inf, -np.inf, 1e308, -1e308, -0.0, 1e-50]])


def sent_by_board(folder, shell, rows, monkeypatch):
    """The words in the frames that leave the serial driver."""
    sent, frames = [], Frames(shell)

    def ask(request, number):
        (frame,) = FrameReader().feed(request)
        if frame.kind == Command.STEP:
            sent.append(np.frombuffer(frame.payload, np.uint8))
        checksum = frames.settings if frame.kind == Command.SETTINGS else frames.checksum
        return Frame(VERSION, REPLY | Status.ACCEPTED, number, checksum, bytes(frames.answer_bytes))

    line = types.SimpleNamespace(ask=ask, next_number=int, close=int)
    monkeypatch.setattr("hw_export.link.driver.Line", lambda *arguments: line)
    with Board(folder, "COM4") as board:
        board.predict(rows)
    return Bus(shell.interface.inputs).unpack(np.array(sent))


@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
@pytest.mark.parametrize("seed", range(3))
def test_all_drivers_agree_on_every_word(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("hw_export.exporter.stages.VECTORS", 2)
    monkeypatch.setattr("hw_export.ports.cautions._check_sensors", lambda *_: None)  # these words suit no sensor
    rng = np.random.default_rng(seed)
    (tmp_path / "io.yml").write_text(json.dumps({"inputs": random_inputs(rng)}))
    circuit = random_circuit(seed, SENSORS, 3, [16], actions=1, discrete=False, awkward=False)
    safe = circuit.predict(np.zeros(SENSORS))[0].tolist()
    shell = export(circuit, tmp_path / "hw", io=tmp_path / "io.yml", axi_lite=True, safe_action=safe).shell
    ports = shell.interface.inputs
    rows = np.stack([readings(port, rng) for port in ports], axis=1)
    expected = np.stack([port.quantize(column) for port, column in zip(ports, rows.T, strict=True)], axis=1)
    assert {port.scale < 0 for port in ports} == {False, True}

    assert np.array_equal(sent_by_board(tmp_path / "hw", shell, rows, monkeypatch), expected)
    for driver in DRIVERS.values():
        written = []
        registers = {0: IDENTITY, 4: shell.checksum, 8: 1}  # STATUS is always READY
        bus = types.SimpleNamespace(
            read=lambda at, registers=registers: registers.get(at, 0),
            write=lambda at, value, written=written: written.append(value) if at >= 0x40 else None,
        )
        own = driver(tmp_path / "hw" / "driver", bus)
        assert [own.obs_words(row) for row in rows] == expected.tolist()
        with np.errstate(over="ignore"):
            for row in rows:
                own.predict(row)
        assert written == (expected % 2**32).ravel().tolist()
