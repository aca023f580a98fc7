"""The data path from end to end: sums, encoder, LUT layers, popcounts, head, guards."""

from collections import Counter
from functools import partial

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.passes import simplify
from hw_export.passes.truth_tables import rewire
from hw_export.ports import Interface, Lowered, lower
from hw_export.ports.keys import Input, Total
from hw_export.verilog import plain
from hw_export.verilog.adders import Adders, addends
from hw_export.verilog.codes import code_words
from hw_export.verilog.counters import primitive_models
from hw_export.verilog.encoder import Operand, shared_encoder
from hw_export.verilog.guard import clamp, region_signals
from hw_export.verilog.head import head
from hw_export.verilog.layers import lut_layer
from hw_export.verilog.limits import check_design
from hw_export.verilog.pipeline import place_registers
from hw_export.verilog.rtl import Rtl, RtlOptions
from hw_export.verilog.step import ONE, Bit, Step, Word
from hw_export.verilog.sums import add_sum
from hw_export.verilog.top import bus_widths, input_words, top_module


def emit_rtl(circuit: Circuit, interface: Interface, options: RtlOptions | None = None) -> Rtl:
    """Compile an unoptimised circuit into Verilog-2001 that equals ``ports.output_words`` for every input."""
    options = options or RtlOptions()
    check_design(circuit, interface)
    if circuit.registers or any(action.direct for action in circuit.actions):
        raise ExportError("Registers and direct paths cannot be written as Verilog yet.")
    # A circuit with sums is built to a budget, where a level of logic counts for less than a LUT.
    lean, guarded = bool(circuit.sums), bool(circuit.guards)
    if guarded and options.top == "guarded":
        raise ExportError("A design with guards has a port named guarded, so give --top another name.")
    design = simplify(lower(circuit, interface)) if options.optimize else lower(circuit, interface)
    circuit = design.circuit

    steps, totals, bits, inverted = _thermometer(design, options, lean)
    region_step, inside = region_signals(design.thermometer.regions, bits, inverted)
    encoding, layers = sum(bool(step.widths) for step in steps), list(circuit.layers)
    if inverted.any():  # the first tables turn such bits round for free
        layers[0] = rewire(layers[0], np.arange(len(inverted)), inverted)
    for number, layer in enumerate(layers, start=1):
        step, bits = lut_layer(number, layer, bits)
        steps.append(step)
    groups = [[bits[bit] for bit in group.bits] for group in circuit.groups]
    offsets = [int(group.offset) if interface.kind == "bits" else 0 for group in circuit.groups]
    trees = Adders("popcount", "popcounts", "count the ones in each group", options, lean and not options.primitives)
    if options.optimize:
        adders, counts = trees.steps, []
        for index, (group, offset) in enumerate(zip(groups, offsets, strict=True)):
            weighted = [addend for pair in [*Counter(group).items(), (ONE, offset)] for addend in addends(*pair)]
            counts.append(trees.add(f"Group {index}", weighted, (len(group) + offset).bit_length()))
    else:
        adders, counts = plain.popcounts(groups, offsets)
    steps += adders
    tables, outputs, passed = (
        ([], counts, {}) if interface.kind == "bits" else head(design.outputs, counts, trees.family.lut_inputs)
    )
    steps = [step for step in steps + tables if step.widths]
    guard_step, outputs, flag = clamp(design, inside, outputs, passed)
    if region_step.widths:
        _insert_beside(steps, encoding, region_step)
    if guard_step.widths:
        steps.append(guard_step)

    registers, slowest_ns = place_registers(steps, options)
    top, widths = options.top, bus_widths(interface, steps)
    files = {f"{top}.v": top_module(top, interface, steps, registers, outputs, flag if guarded else None)}
    files |= {f"{top}_{step.name}.v": step.text(top, widths, keep=options.optimize) for step in steps}
    sections = {f"{top}_{step.name}": str(step.section) for step in steps}
    files |= {f"{name}.v": text for name, text in trees.modules.items()}
    sections |= dict.fromkeys(trees.modules, "popcounts")
    models = primitive_models(list(trees.modules.values()))
    return Rtl(files, top, sum(registers), options, 1000 / slowest_ns, sections, counts, models, totals, guarded)


def _insert_beside(steps: list[Step], position: int, step: Step) -> None:
    """Let a step run alongside the one at that position, if there is one."""
    if position < len(steps):
        steps[position].luts, step.luts, step.beside = max(steps[position].luts, step.luts), 0, True
    steps.insert(position + 1, step)


def _thermometer(
    design: Lowered, options: RtlOptions, lean: bool
) -> tuple[list[Step], list[Word], list[Bit], np.ndarray]:
    """Return the steps up to the thermometer, the sums, the thermometer's bits, and which of those come inverted."""
    words, inverted = input_words(design.interface), np.zeros(len(design.thermometer.sources), dtype=bool)
    if design.interface.kind == "bits":
        return [], [], [word[0] for word in words], inverted
    steps, codes = code_words(design.codes, words, options)
    trees = Adders("adder", "sums", "add up each sum's terms", options)
    rows = Step("sums", "sums", "Each sum, counted from its lowest value.", luts=1, carry_bits=1)
    add = partial(add_sum, trees) if options.optimize else partial(plain.add_sum, rows)
    operands = [
        Operand.of(source, words[source.position]) if isinstance(source, Input) else add(source, codes)
        for source in design.sources
    ]
    totals = [
        own.number.bits for own, source in zip(operands, design.sources, strict=True) if isinstance(source, Total)
    ]
    if not options.optimize:
        step, bits = plain.encoder(design, operands)
        return [*steps, rows, step], totals, bits, inverted
    encoder, bits, inverted = shared_encoder(design, operands, trees.family.lut_inputs, lean)
    return steps + trees.steps + encoder, totals, bits, inverted
