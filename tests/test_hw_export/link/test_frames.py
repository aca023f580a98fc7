"""The host's frames, against the documented format."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from random_circuits import designs

from hw_export import ExportError
from hw_export.link.emit import bit_cycles
from hw_export.link.frames import Command, Frame, FrameReader, Frames, Status
from hw_export.ports import Interface, Port
from hw_export.ports.bus import Bus

ROOT = Path(__file__).parents[3]
PAYLOADS = st.lists(st.sampled_from([0x7E, 0x7D, 0x5E, 0x5D]) | st.integers(0, 255), max_size=20).map(bytes)
FRAMES = st.builds(Frame, st.just(1), st.integers(0, 255), st.integers(0, 0xFFFF), st.integers(0, 2**32 - 1), PAYLOADS)


def test_version_1_is_what_it_was():
    """Boards that are in use speak it. Never change the fixture."""
    case = json.loads((ROOT / "tests/data/frames_v1.json").read_text())

    class Design:
        checksum, sensors = int(case["checksum"], 16), 2
        safe_words, clock_mhz, period, timeout = (0,), 12, 0, 0
        interface = Interface("int", (Port("a", 0, 12, True), Port("b", 12, 12, True)), (Port("c", 0, 12, True),))

    frames, number, manual = Frames(Design), case["number"], (ROOT / "docs/closed-loop.md").read_text()
    assert frames.request(Command.STEP, number, case["obs"]).hex(" ") == case["step"]
    assert frames.request(Command.STOP, number).hex(" ") == case["stop"]
    assert frames.reply(number, Status.ACCEPTED, case["action"], case["saturated"]).hex(" ") == case["reply"]
    assert case["step"] in manual and case["reply"] in manual
    content = bytes.fromhex(case["step"].replace("7d 5e", "7e"))[1:-1]
    assert content[-4:] == zlib.crc32(content[:-4]).to_bytes(4, "little")


@given(st.lists(FRAMES, max_size=4), PAYLOADS, st.integers(1, 30))
def test_frames_are_found_behind_any_noise_however_the_stream_is_cut(frames, noise, size):
    stream, reader = b"".join(noise + frame.encode() for frame in frames), FrameReader()
    assert [found for at in range(0, len(stream), size) for found in reader.feed(stream[at : at + size])] == frames


@given(FRAMES)
def test_no_lost_doubled_or_damaged_byte_gives_another_frame(frame):
    data = frame.encode()
    for at, byte in enumerate(data):
        for instead in [b"", bytes([byte, byte]), *(bytes([byte ^ 1 << bit]) for bit in range(8))]:
            assert FrameReader().feed(data[:at] + instead + data[at + 1 :]) in ([], [frame])


@given(designs(), st.integers(0, 99))
def test_a_bus_is_a_little_endian_number(design, seed):
    for ports in design[1].inputs, design[1].outputs:
        rng, bus = np.random.default_rng(seed), Bus(ports)
        words = np.array([[p.lowest, p.highest, rng.integers(p.lowest, p.highest + 1)] for p in ports]).T
        for row, data in zip(words.tolist(), bus.pack(words), strict=True):
            number = sum(word % (1 << port.bits) << port.lsb for word, port in zip(row, ports, strict=True))
            assert data.tobytes() == number.to_bytes(bus.size, "little")
        assert np.array_equal(bus.unpack(bus.pack(words)), words)


@pytest.mark.parametrize("clock_hz, baud", [(12e6, 5_000_000), (12e6, 2_500_000), (3e6, 1_000_000), (12e6, 0)])
def test_a_rate_that_the_clock_cannot_make_is_refused(clock_hz, baud):
    assert bit_cycles(12e6, 115_200) == 104
    with pytest.raises(ExportError, match="cannot make"):
        bit_cycles(clock_hz, baud)
