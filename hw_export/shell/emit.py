"""The shell's Verilog, and its testbench."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hw_export.folder.contribution import Contribution
from hw_export.ports import bus_bits
from hw_export.ports.names import channels_of
from hw_export.ports.vectors import Vectors
from hw_export.shell.design import SHELL_CYCLES, Shell
from hw_export.shell.saturation import Rail, rails
from hw_export.verilog import syntax
from hw_export.verilog.modules import bus_widths, render_module
from hw_export.verilog.testbench import bench_values

# The core's own testbench checks them all, and the shell's logic does not depend on the data.
_BENCH_VECTORS = 500


def shell_contribution(shell: Shell, vectors: Vectors) -> Contribution:
    """The shell and its testbench, which reads the start of the core's ``vectors.hex``."""
    values = shell_bench_values(shell, vectors, shell.top, _BENCH_VECTORS)
    bench = render_module(__package__, "testbench.v.j2", **values)
    files = {f"rtl/{name}": text for name, text in emit_shell(shell).items()} | {f"sim/{shell.top}_tb.v": bench}
    fields = {"top": shell.top, "latency": shell.latency, "checksum": f"{shell.checksum:08x}"}
    safe = {"safe_action": shell.safe_action, "safe_words": list(shell.safe_words)}
    return Contribution(files, {"shell": {**fields, **safe, "period": shell.period, "timeout": shell.timeout}})


def emit_shell(shell: Shell) -> dict[str, str]:
    """Return the shell, for ``rtl/``."""
    names = map(syntax.quote, channels_of(shell.circuit, shell.interface)[1].names)
    text = render_module(
        __package__,
        "shell.v.j2",
        **_values(shell),
        core_latency=shell.latency - SHELL_CYCLES,
        safe_values=zip(names, shell.safe_action, strict=True),
        rails=[_at_rail(shell, own) for own in rails(shell.circuit, shell.interface)],
        has_guard=bool(shell.circuit.guards),
    )
    return {f"{shell.top}.v": text}


def shell_bench_values(shell: Shell, vectors: Vectors, top: str, most: int) -> dict[str, Any]:
    """What a testbench needs to check a design with the shell inside it, on the first ``most`` vectors."""
    inputs = vectors.inputs[:most]
    flags = {line: _bus(np.flatnonzero(row), shell.sensors) for line, row in enumerate(shell.saturated(inputs), 1)}
    return bench_values(shell.interface, vectors, top) | _values(shell) | {"count": len(inputs), "flags": flags}


def safe_literal(shell: Shell) -> str:
    """Return the action bus with the safe words on it, in Verilog."""
    ports = shell.interface.outputs
    safe = sum(word % (1 << port.bits) << port.lsb for port, word in zip(ports, shell.safe_words, strict=True))
    return syntax.hexadecimal(safe, bus_bits(ports))


def _values(shell: Shell) -> dict[str, Any]:
    checksum = syntax.hexadecimal(shell.checksum, 32)
    return {"shell": shell, "safe": safe_literal(shell), "checksum": checksum, **bus_widths(shell.interface)}


def _bus(ones: np.ndarray, bits: int) -> str:
    return syntax.hexadecimal(sum(1 << position for position in ones.tolist()), bits)


def _at_rail(shell: Shell, own: Sequence[Rail]) -> str:
    tests = []
    for rail in own:
        lsb = shell.interface.inputs[rail.port].lsb + rail.shift
        tests.append(f"held[{lsb + rail.bits - 1}:{lsb}] == {syntax.hexadecimal(rail.pattern, rail.bits)}")
    return " || ".join(tests) or "1'b0"
