"""The self-checking testbench and its vector file."""

import numpy as np

from hw_export.files.templating import render
from hw_export.ports import Interface, Port, bus_bits
from hw_export.ports.bus import Bus
from hw_export.ports.vectors import Vectors
from hw_export.verilog.modules import bus_widths, render_module

# Verilator cannot scan a number of more than 8,192 bits, so wide buses are written in pieces.
PIECE_BITS = 1024
# Compiling takes far longer than running, so the C++ is not optimised.
VERILATOR_FLAGS = "--binary -Wno-fatal -Wno-lint -MAKEFLAGS 'OPT_FAST=-O0 OPT_GLOBAL=-O0 VM_PARALLEL_BUILDS=0'"
_ROWS = 512  # at a time, which bounds the memory
_DIGITS = np.frombuffer(b"0123456789abcdef", dtype=np.uint8)


def emit_testbench(
    interface: Interface, vectors: Vectors, top: str = "dwc_top", latency: int = 1, interval: int | None = None
) -> dict[str, str]:
    """Return the files of ``sim/``: the testbench, its vectors and a script that runs them.

    :param interval: The least cycles between two steps of a design with memory. By default its latency, which is safe.
    """
    values = bench_values(interface, vectors, top)
    columns = {"guarded.hex": vectors.guarded, "starts.hex": vectors.starts}
    flags = {name: "".join(f"{flag:d}\n" for flag in own.tolist()) for name, own in columns.items() if own is not None}
    return flags | {
        f"{top}_tb.v": render_module(
            __package__, "testbench.v.j2", latency=latency, interval=interval or latency, **values
        ),
        "vectors.hex": _vector_file(interface, vectors),
        "run.sh": render(__package__, "run.sh.j2", verilator_flags=VERILATOR_FLAGS),
    }


def bench_values(interface: Interface, vectors: Vectors, top: str) -> dict[str, object]:
    """What every testbench template needs to read ``vectors.hex``."""
    has = {"guarded": vectors.guarded is not None, "stateful": vectors.starts is not None}
    return {"top": top, "count": len(vectors), "piece_bits": PIECE_BITS, **has, **bus_widths(interface)}


def read_vectors(interface: Interface, text: bytes, flags: bytes | None = None, starts: bytes | None = None) -> Vectors:
    """Read back the ``vectors.hex`` that was written for ``interface``, with its ``guarded.hex`` and ``starts.hex``."""
    characters = np.frombuffer(b"".join(text.split()), dtype=np.uint8)
    obs_digits, action_digits = (-(-bus_bits(ports) // 4) for ports in (interface.inputs, interface.outputs))
    rows = np.where(characters < ord("a"), characters - ord("0"), characters - ord("a") + 10)
    obs, action = np.hsplit(rows.reshape(-1, obs_digits + action_digits), [obs_digits])
    inputs = _words(interface.inputs, obs, np.uint8 if interface.kind == "bits" else np.int64)
    guarded, fresh = (None if own is None else np.array(own.split()) == b"1" for own in (flags, starts))
    return Vectors(inputs, _words(interface.outputs, action, np.int64), guarded, fresh)


def _words(ports: tuple[Port, ...], digits: np.ndarray, kind: type) -> np.ndarray:
    rising, bus = np.pad(digits[:, ::-1], ((0, 0), (0, digits.shape[1] % 2))), Bus(ports)
    data = rising[:, 0::2] | rising[:, 1::2] << 4
    return np.concatenate([bus.unpack(data[at : at + _ROWS]).astype(kind) for at in range(0, len(data), _ROWS)])


def _vector_file(interface: Interface, vectors: Vectors) -> str:
    blocks = []
    for start in range(0, len(vectors), _ROWS):
        rows = slice(start, start + _ROWS)
        text = np.hstack([_hex(interface.inputs, vectors.inputs[rows]), _hex(interface.outputs, vectors.outputs[rows])])
        text[:, -1] = ord("\n")
        blocks.append(text.tobytes().decode("ascii"))
    return "".join(blocks)


def _hex(ports: tuple[Port, ...], words: np.ndarray) -> np.ndarray:
    """Write each row's bus as characters, most significant first, with a space after each piece."""
    digits, data = -(-bus_bits(ports) // 4), Bus(ports).pack(words)
    characters = _DIGITS[np.stack([data & 15, data >> 4], axis=2).reshape(len(words), -1)[:, :digits]]
    return np.insert(characters, np.arange(0, digits, PIECE_BITS // 4), ord(" "), axis=1)[:, ::-1]
