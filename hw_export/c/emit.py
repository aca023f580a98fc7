"""The files of ``c/``: the controller, its header, a self-test and a makefile."""

import re
from typing import Any

import numpy as np

from hw_export.c.program import lay_out
from hw_export.c.syntax import array, identifiers, quote
from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.files.templating import render
from hw_export.folder.contribution import Contribution
from hw_export.passes import simplify
from hw_export.ports import Interface, Port, bus_bits, lower
from hw_export.ports.vectors import Vectors
from hw_export.verilog import Rtl

# The self-test's own vectors must fit in a microcontroller's flash beside the controller.
SELFTEST_WORDS = 8192
_FEWEST_VECTORS = 8


def c_contribution(circuit: Circuit, interface: Interface, rtl: Rtl, vectors: Vectors) -> Contribution:
    files = emit_c(circuit, interface, vectors, rtl.top.removesuffix("_top"), rtl.options.optimize)
    return Contribution({f"c/{name}": text for name, text in files.items()})


def emit_c(
    circuit: Circuit, interface: Interface, vectors: Vectors, name: str = "dwc", optimize: bool = True
) -> dict[str, str]:
    """Return C99 that gives the same words as the Verilog.

    :param vectors: Those of the testbench. The first few are compiled into the self-test.
    :param name: Starts the name of every file and public symbol, so that several controllers can share a program.
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ExportError(f"{name!r} cannot name C files. Use letters, digits and underscores; start with a letter.")
    design = simplify(lower(circuit, interface)) if optimize else lower(circuit, interface)
    input_type = {"float32": "float", "bits": "uint8_t"}.get(interface.kind) or _word_type(interface.inputs)
    values = {
        "name": name,
        "NAME": name.upper(),
        "kind": interface.kind,
        "input_type": input_type,
        "output_type": _word_type(interface.outputs),
        "inputs": described(interface.inputs),
        "outputs": described(interface.outputs),
        "array": array,
        "guarded": bool(circuit.guards),
        **_test_values(interface, vectors),
        **lay_out(design, input_type),
    }
    templates = {
        f"{name}.h": "controller.h.j2",
        f"{name}.c": "controller.c.j2",
        f"{name}_selftest.c": "selftest.c.j2",
        f"{name}_main.c": "main.c.j2",
        "Makefile": "Makefile.j2",
    }
    return {file: render(__package__, template, **values) for file, template in templates.items()}


def _word_type(ports: tuple[Port, ...]) -> str:
    """Wider than the words where it can be, so that a reading out of range saturates instead of wrapping round."""
    return "int32_t" if all(port.highest < 1 << 31 for port in ports) else "int64_t"


def described(ports: tuple[Port, ...]) -> list[dict[str, Any]]:
    # The macros say OBS or ACTION already.
    words = identifiers(re.sub(r"^(obs|action)_", "", port.name) for port in ports)
    return [{"port": port, "word": word, "label": quote(port.title)} for port, word in zip(ports, words, strict=True)]


def _test_values(interface: Interface, vectors: Vectors) -> dict[str, Any]:
    rows = max(_FEWEST_VECTORS, SELFTEST_WORDS // (len(interface.inputs) + len(interface.outputs)))
    return {
        "test_inputs": vectors.inputs[:rows],
        "test_outputs": vectors.outputs[:rows],
        "test_flags": None if vectors.guarded is None else vectors.guarded[:rows],
        "starts": [] if vectors.starts is None else np.flatnonzero(np.append(vectors.starts, True)),
        "vector_count": len(vectors),
        "obs_digits": -(-bus_bits(interface.inputs) // 4),
        "action_digits": -(-bus_bits(interface.outputs) // 4),
        "input_ports": [(port.lsb, port.bits, port.signed) for port in interface.inputs],
        "output_ports": [(port.lsb, port.bits, port.signed) for port in interface.outputs],
    }
