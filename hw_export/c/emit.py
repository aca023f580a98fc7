"""The files of ``c/``: the controller, its header, a self-test and a makefile."""

import re
from typing import Any

import numpy as np

from hw_export.c.program import Program, code_rule, lay_out
from hw_export.c.syntax import array, identifiers, integer_type, quote
from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.files.templating import render
from hw_export.folder.contribution import Contribution
from hw_export.passes import simplify
from hw_export.ports import Interface, Lowered, Port, bus_bits, lower
from hw_export.ports.keys import Input, Total
from hw_export.ports.outputs import Choice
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
    program, names = lay_out(design), [quote(region.guard.name) for region in design.thermometer.regions]
    values = {
        "name": name,
        "NAME": name.upper(),
        "kind": interface.kind,
        "input_type": {"float32": "float", "bits": "uint8_t"}.get(interface.kind) or _word_type(interface.inputs),
        "output_type": _word_type(interface.outputs),
        "inputs": described(interface.inputs),
        "outputs": described(interface.outputs),
        "array": array,
        "guarded": bool(circuit.guards),
        "regions": list(zip(names, program.regions, strict=True)),
        **_test_values(interface, vectors),
        **_encoder_values(design, program),
        **_layer_values(program),
        **_head_values(design, program),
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
        "vector_count": len(vectors),
        "obs_digits": -(-bus_bits(interface.inputs) // 4),
        "action_digits": -(-bus_bits(interface.outputs) // 4),
        "input_ports": [(port.lsb, port.bits, port.signed) for port in interface.inputs],
        "output_ports": [(port.lsb, port.bits, port.signed) for port in interface.outputs],
    }


def _encoder_values(design: Lowered, program: Program) -> dict[str, Any]:
    sources = [design.sources[number] for number in program.encoder.sources]
    direct, sums = (
        [own for own in sources if isinstance(own, Input)],
        [own for own in sources if isinstance(own, Total)],
    )
    used = {old: new for new, old in enumerate(sorted({term.code for own in sums for term in own.terms}))}
    read, rules = (
        direct + [design.codes[old].source for old in used],
        [code_rule(design.codes[old].stairs) for old in used],
    )
    # Evenly spaced edges need only their first.
    edges = [limits[:1] if shift >= 0 else limits for _, limits, shift in rules]
    starts = np.cumsum([0, *map(len, edges)])
    return {
        "encoder": program.encoder,
        "read": [own.position for own in read],
        "direct": len(direct),
        "lowest": [own.port.lowest for own in read],
        "highest": [own.port.highest for own in read],
        "inverted": [own.falling for own in read],
        "key_type": integer_type(0, max((own.high for own in read), default=0)),
        "codes": [(low, len(limits), shift, start) for (low, limits, shift), start in zip(rules, starts, strict=False)],
        "code_edges": np.concatenate([[], *edges]),
        "sums": [(-own.low, [(used[term.code], term.shift, term.weight) for term in own.terms]) for own in sums],
    }


def _layer_values(program: Program) -> dict[str, Any]:
    layers = []
    for layer in program.layers:
        count, k = layer.pins.shape
        # Halves of 32 bits, chosen by pin 5, spare a 32-bit core its slow 64-bit shift.
        halves = np.stack([layer.tables & np.uint64(0xFFFFFFFF), layer.tables >> np.uint64(32)], axis=1)
        layers.append({"count": count, "k": k, "pins": layer.pins, "tables": halves if k == 6 else halves[:, 0]})
    # Stages write to two buffers in turn; the last layer is summed as it goes.
    stages = [len(program.encoder.thresholds), *(len(layer.tables) for layer in program.layers[:-1])]
    return {"layers": layers, "buffers": [1 + max(stages[first::2]) for first in range(min(2, len(stages)))]}


def _head_values(design: Lowered, program: Program) -> dict[str, Any]:
    tables, actions, size = [], [], 0
    for output in design.outputs:
        action: dict[str, Any] = {"lookups": [], "choices": None, "stops": [], "bans": []}
        if isinstance(output, Choice):
            own = output.ranks
            action |= {"choices": output.words, "bans": output.bans() if output.clamps else []}
        else:
            own, action["stops"] = [output.words], output.stops()
        for group, table in zip(output.groups, own, strict=True):
            action["lookups"].append((size, group))
            size += len(table)
        tables += own
        actions.append(action)
    offsets = [group.offset for group in design.circuit.groups]
    return {"group_ends": program.group_ends, "offsets": offsets, "head": np.concatenate(tables), "actions": actions}
