"""The data path from end to end: encoder, LUT layers, popcounts, head."""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.passes import optimize
from hw_export.passes.truth_tables import rewire
from hw_export.ports import Interface, bus_bits
from hw_export.verilog import plain, syntax
from hw_export.verilog.counters import primitive_models
from hw_export.verilog.encoder import shared_encoder
from hw_export.verilog.head import head
from hw_export.verilog.layers import lut_layer
from hw_export.verilog.pipeline import place_registers
from hw_export.verilog.popcount import Popcounts
from hw_export.verilog.rtl import Rtl, RtlOptions
from hw_export.verilog.step import Bit, Step
from hw_export.verilog.top import bus_widths, input_words, top_module


def emit_rtl(circuit: Circuit, interface: Interface, options: RtlOptions | None = None) -> Rtl:
    """Compile an unoptimised circuit into Verilog-2001 that equals ``ports.output_words`` for every input."""
    options = options or RtlOptions()
    _check_buses(interface)
    if options.optimize:
        circuit = optimize(circuit, interface)

    steps, bits = _encoder(circuit, interface, options)
    layers = list(circuit.layers)
    if options.optimize and interface.kind == "int":  # the first tables turn an inverted sensor round for free
        inverted = np.array([port.scale < 0 for port in interface.inputs])[circuit.bit_sensors]
        layers[0] = rewire(layers[0], np.arange(len(inverted)), inverted)
    for number, layer in enumerate(layers, start=1):
        step, bits = lut_layer(number, layer, bits)
        steps.append(step)
    groups = [[bits[bit] for bit in group.bits] for group in circuit.groups]
    offsets = [int(group.offset) if interface.kind == "bits" else 0 for group in circuit.groups]
    trees = Popcounts(options.top, options.primitives)
    if options.optimize:
        adders, counts = trees.steps, [trees.add(i, group, offsets[i]) for i, group in enumerate(groups)]
    else:
        adders, counts = plain.popcounts(groups, offsets)
    steps += adders
    tables, outputs = ([], counts) if interface.kind == "bits" else head(circuit, interface, counts)
    steps += tables

    steps = [step for step in steps if step.widths]
    registers, slowest_ns = place_registers(steps, options)
    top, widths = options.top, bus_widths(interface, steps)
    files = {f"{top}.v": top_module(top, interface, steps, registers, outputs)}
    files |= {f"{top}_{step.name}.v": step.text(top, widths, keep=options.optimize) for step in steps}
    sections = {f"{top}_{step.name}": str(step.section) for step in steps}
    files |= {f"{name}.v": text for name, text in trees.modules.items()}
    sections |= dict.fromkeys(trees.modules, "popcounts")
    models = primitive_models(list(trees.modules.values()))
    return Rtl(files, top, sum(registers), options, 1000 / slowest_ns, sections, counts, models)


def _encoder(circuit: Circuit, interface: Interface, options: RtlOptions) -> tuple[list[Step], list[Bit]]:
    words = input_words(interface)
    if interface.kind == "bits":
        return [], [word[0] for word in words]
    if options.optimize:
        return shared_encoder(circuit, interface, words)
    if interface.kind == "float32":
        return plain.float_encoder(circuit, words)
    return plain.integer_encoder(circuit, interface, words)


def _check_buses(interface: Interface) -> None:
    for name, ports in (("obs", interface.inputs), ("action", interface.outputs)):
        if bus_bits(ports) > syntax.MAX_VECTOR_BITS:
            remedy = "--input int" if interface.kind == "bits" else "narrower integer words"
            raise ExportError(
                f"The {name} port would be {bus_bits(ports):,} bits wide, but Verilog tools need only accept "
                f"{syntax.MAX_VECTOR_BITS:,}: use {remedy}."
            )
