"""The files of ``c/``: the controller, its header, a self-test and a makefile."""

import re
from typing import Any

import numpy as np

from hw_export.c.program import Program, code_rule, head_tables, lay_out
from hw_export.c.syntax import array, identifiers, integer_type, quote
from hw_export.circuit import Circuit
from hw_export.circuit.guards import limits_by_action
from hw_export.errors import ExportError
from hw_export.files.templating import render
from hw_export.folder.contribution import Contribution
from hw_export.passes import optimize as run_passes
from hw_export.passes.guard_bits import bans, stops, with_guard_bits
from hw_export.ports import Interface, Port, bus_bits, fit_guards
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
    guarded, circuit = bool(circuit.guards), fit_guards(circuit, interface)
    circuit, regions = with_guard_bits(run_passes(circuit, interface) if optimize else circuit, interface)
    program = lay_out(circuit, interface, regions)
    values = {
        "name": name,
        "NAME": name.upper(),
        "kind": interface.kind,
        "input_type": {"float32": "float", "bits": "uint8_t"}.get(interface.kind) or _word_type(interface.inputs),
        "output_type": _word_type(interface.outputs),
        "inputs": described(interface.inputs),
        "outputs": described(interface.outputs),
        "array": array,
        "guarded": guarded,
        "regions": [(quote(guard.name), own) for guard, own in zip(circuit.guards, program.regions, strict=True)],
        **_test_values(interface, vectors),
        **_encoder_values(circuit, program, interface),
        **_layer_values(program),
        **_head_values(circuit, interface, program),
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


def _encoder_values(circuit: Circuit, program: Program, interface: Interface) -> dict[str, Any]:
    inputs = program.encoder.inputs.tolist()
    direct = [index for index in inputs if index < len(interface.inputs)]
    sums = [circuit.sums[index - len(interface.inputs)] for index in inputs[len(direct) :]]
    used = {old: new for new, old in enumerate(sorted({term.code for own in sums for term in own.terms}))}
    codes = [circuit.codes[old] for old in used]
    read = direct + [code.sensor for code in codes]
    ports, rules = [interface.inputs[index] for index in read], [code_rule(code, interface) for code in codes]
    # Evenly spaced edges need only their first.
    edges = [limits[:1] if shift >= 0 else limits for _, limits, shift in rules]
    starts = np.cumsum([0, *map(len, edges)])
    return {
        "encoder": program.encoder,
        "read": read,
        "direct": len(direct),
        "lowest": [port.lowest for port in ports],
        "highest": [port.highest for port in ports],
        "inverted": [port.scale < 0 for port in ports],
        "key_type": integer_type(0, max((port.highest - port.lowest for port in ports), default=0)),
        "codes": [(low, len(limits), shift, start) for (low, limits, shift), start in zip(rules, starts, strict=False)],
        "code_edges": np.concatenate([[], *edges]),
        "sums": [
            (-own.bounds(circuit.codes)[0], [(used[term.code], term.shift, term.weight) for term in own.terms])
            for own in sums
        ],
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


def _head_values(circuit: Circuit, interface: Interface, program: Program) -> dict[str, Any]:
    values: dict[str, Any] = {"group_ends": program.group_ends, "offsets": [group.offset for group in circuit.groups]}
    if interface.kind == "bits":
        return values
    tables = head_tables(circuit, interface)
    starts = iter(np.cumsum([0, *map(len, tables)]).tolist())
    limits = limits_by_action(circuit.guards)
    actions = [
        {
            "lookups": [(next(starts), group) for group in action.groups],
            "choices": port.quantize(np.arange(len(action.groups))) if action.discrete else None,
            "stops": [] if action.discrete else stops(limits.get(index, ()), port),
            "bans": bans(limits[index], len(action.groups)) if action.discrete and index in limits else [],
        }
        for index, (action, port) in enumerate(zip(circuit.actions, interface.outputs, strict=True))
    ]
    return values | {"head": np.concatenate(tables), "actions": actions}
