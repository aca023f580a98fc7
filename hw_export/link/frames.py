"""The frames on the serial line, in both directions. docs/closed-loop.md describes the format."""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum, IntFlag

import numpy as np

from hw_export.ports.bus import Bus
from hw_export.shell import Shell

VERSION = 1
FLAG, ESCAPE, FLIP = 0x7E, 0x7D, 0x20
# Every version starts so, which lets a host say that it has met another: version, kind, number, checksum.
HEADER = struct.Struct("<BBHI")
CRC_BYTES = 4
NUMBERS = 1 << 16
REPLY = 0x80  # in the kind, beside a Status
# Odd, so that a change of the clock, the period or the watchdog alone always changes the settings.
SETTINGS_FACTORS = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D)

_FLAG, _ESCAPE = bytes([FLAG]), bytes([ESCAPE])
_ESCAPED_FLAG, _ESCAPED_ESCAPE = bytes([ESCAPE, FLAG ^ FLIP]), bytes([ESCAPE, ESCAPE ^ FLIP])


class Command(IntEnum):
    STATUS = 0
    STEP = 1
    STOP = 2
    SETTINGS = 3  # a link that obeys it puts its settings in place of the checksum


class Status(IntFlag):
    ACCEPTED = 1
    SAFE = 2
    GUARDED = 4
    FIRST = 8  # only from a design with memory: this action is the first since that was cleared


@dataclass(frozen=True)
class Frame:
    """:param kind: A Command, or REPLY with a Status."""

    version: int
    kind: int
    number: int
    checksum: int
    payload: bytes = b""

    def encode(self) -> bytes:
        content = HEADER.pack(self.version, self.kind, self.number, self.checksum) + self.payload
        content += zlib.crc32(content).to_bytes(CRC_BYTES, "little")
        return _FLAG + content.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_FLAG, _ESCAPED_FLAG) + _FLAG


class FrameReader:
    """Finds the intact frames in a stream of bytes, however it is cut, and passes over everything else."""

    _LONGEST = 1 << 20

    def __init__(self) -> None:
        self._open = b""

    def feed(self, data: bytes) -> list[Frame]:
        *closed, rest = (self._open + data).split(_FLAG)
        self._open = rest[-self._LONGEST :]
        frames = []
        for escaped in closed:
            whole = escaped.replace(_ESCAPED_FLAG, _FLAG).replace(_ESCAPED_ESCAPE, _ESCAPE)
            content, crc = whole[:-CRC_BYTES], int.from_bytes(whole[-CRC_BYTES:], "little")
            if len(content) >= HEADER.size and zlib.crc32(content) == crc:
                version, kind, number, checksum = HEADER.unpack_from(content)
                frames.append(Frame(version, kind, number, checksum, content[HEADER.size :]))
        return frames


class Frames:
    """The frames of one design. A reply's payload is the action bus, and then a bit for each sensor that saturated."""

    def __init__(self, shell: Shell) -> None:
        self.checksum, self._sensors = shell.checksum, shell.sensors
        self._obs, self._action = Bus(shell.interface.inputs), Bus(shell.interface.outputs)
        self.obs_bytes, self.answer_bytes = self._obs.size, self._action.size + -(-shell.sensors // 8)
        # What the checksum leaves out. The link works it out too, from its own parameters.
        self.safe_crc = zlib.crc32(self._action.pack(np.array([shell.safe_words])).tobytes())
        times = zip(SETTINGS_FACTORS, (round(shell.clock_mhz * 1e6), shell.period, shell.timeout), strict=True)
        self.settings = (self.safe_crc + sum(factor * time for factor, time in times)) % (1 << 32)

    @property
    def longest_exchange(self) -> int:
        """The bytes of a STEP and its reply, if every one has to be escaped."""
        return 2 * (2 * (HEADER.size + CRC_BYTES + 1) + self.obs_bytes + self.answer_bytes)

    def request(self, command: Command, number: int, words: np.ndarray | None = None) -> bytes:
        payload = b"" if words is None else self._obs.pack(np.asarray(words)[None]).tobytes()
        return Frame(VERSION, command, number, self.checksum, payload).encode()

    def reply(self, number: int, status: Status, words: np.ndarray, saturated: np.ndarray) -> bytes:
        """What the hardware sends."""
        flags = np.packbits(np.asarray(saturated, dtype=bool), bitorder="little")
        payload = self._action.pack(np.asarray(words)[None]).tobytes() + flags.tobytes()
        return Frame(VERSION, REPLY | status, number, self.checksum, payload).encode()

    def read_reply(self, payload: bytes) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the action's words and which sensors saturated, or None if the length is another design's."""
        if len(payload) != self.answer_bytes:
            return None
        data = np.frombuffer(payload, dtype=np.uint8)
        saturated = np.unpackbits(data[self._action.size :], count=self._sensors, bitorder="little")
        return self._action.unpack(data[None, : self._action.size])[0], saturated.astype(bool)
