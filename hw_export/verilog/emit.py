"""The data path from end to end: memory, sums, encoder, LUT layers, popcounts, head, direct paths, guards."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.fpga.parts import family_of
from hw_export.passes import simplify
from hw_export.passes.truth_tables import rewire
from hw_export.ports import Interface, Lowered, lower
from hw_export.ports.keys import Input
from hw_export.ports.outputs import Choice, Path
from hw_export.verilog import plain
from hw_export.verilog.adders import Adders, addends
from hw_export.verilog.codes import code_words
from hw_export.verilog.counters import primitive_models
from hw_export.verilog.direct import Paths, alignment
from hw_export.verilog.encoder import Operand, shared_encoder
from hw_export.verilog.guard import clamp, region_signals
from hw_export.verilog.head import head
from hw_export.verilog.layers import lut_layer
from hw_export.verilog.limits import check_design
from hw_export.verilog.memory import MemoryStep, lowest_needed, word_of
from hw_export.verilog.pipeline import place_around, place_registers, waiting_bits
from hw_export.verilog.rates import Rates
from hw_export.verilog.rtl import Rtl, RtlOptions
from hw_export.verilog.sizes import luts_of
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word
from hw_export.verilog.sums import add_sum
from hw_export.verilog.top import bus_widths, input_words, top_module


def emit_rtl(circuit: Circuit, interface: Interface, options: RtlOptions | None = None) -> Rtl:
    """Compile an unoptimised circuit into Verilog-2001 that equals ``ports.output_words`` for every input."""
    options = options or RtlOptions()
    check_design(circuit, interface)
    if circuit.registers and options.pipeline == 0:
        raise ExportError("A circuit with registers cannot be combinational. Give --pipeline 1 or more, or auto.")
    # A circuit with sums is built to a budget, where a level of logic counts for less than a LUT.
    lean, guarded = bool(circuit.sums), bool(circuit.guards)
    if guarded and options.top == "guarded":
        raise ExportError("A design with guards has a port named guarded, so give --top another name.")
    design = simplify(lower(circuit, interface)) if options.optimize else lower(circuit, interface)
    circuit, memory, family = design.circuit, design.memory, family_of(options.part)

    steps, sums, bits, inverted = _thermometer(design, options, lean)
    totals, stage, unread = [own.number.bits for own in sums], None, dict[int, int]()
    lasts: dict[int, Word] = {}
    if memory:
        read = {Bit(bus, position) for step in steps for bus, own in step.reads.items() for position in own}
        lasts = {i: word_of(memory.feeds[own.pace.last], own.port) for i, own in enumerate(design.outputs) if own.pace}
        stage = MemoryStep(memory, lowest_needed(memory, read.union(bits, *totals, *lasts.values())), options)
        for name, output in memory.fed.items():
            if output >= len(interface.outputs):
                unread[output] = min(stage.lowest[stage.fed[name]], unread.get(output, 32))
    region_step, inside = region_signals(design.thermometer.regions, bits, inverted, family)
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
    # Behind a rate, an action's stops cannot be looked up beside its word.
    free = [own._replace(clamps=()) if own.pace else own for own in design.outputs]
    tables, outputs, passed = (
        ([], counts, {}) if interface.kind == "bits" else head(free, counts, family.lut_inputs, unread)
    )
    paths, rates = Paths(options), Rates(family, inside)
    for index, own in enumerate(free):
        if isinstance(own, Path):
            outputs[index], passed[index] = paths.add(index, own, sums[own.total.position], counts[own.group])
    for index, own in enumerate(design.outputs):
        if not isinstance(own, Choice) and own.pace:
            outputs[index], passed[index] = rates.add(index, own, outputs[index], lasts[index])
    steps = [step for step in steps + tables + paths.steps + rates.steps if step.widths]
    guard_steps, outputs, changed = clamp(design, inside, outputs, passed, family, rates.wished, rates.limited)
    if region_step.widths:
        _insert_beside(steps, encoding, region_step)
    steps += guard_steps

    remembered: dict[str, Any] = {}
    fed = {name: outputs[output] for name, output in memory.fed.items()} if memory else {}
    if stage:
        fed = {name: (word + [ZERO] * 32)[: stage.widths[stage.fed[name]]] for name, word in fed.items()}
        registers, slowest_ns = place_around([*stage.ahead, stage], steps, options)
        steps, remembered = [*stage.ahead, stage, *steps], _remembered(stage, registers)
    else:
        registers, slowest_ns = place_registers(steps, options)
    top, widths, modules = options.top, bus_widths(interface, steps), steps + (stage.inner if stage else [])
    on_bus, flag = outputs[: len(interface.outputs)], changed if guarded else None
    files = {f"{top}.v": top_module(top, interface, steps, registers, on_bus, flag, fed, _is_on_words(design))}
    files |= {f"{top}_{step.name}.v": step.text(top, widths, keep=options.optimize) for step in modules}
    sections = {f"{top}_{step.name}": str(step.section) for step in modules}
    files |= {f"{name}.v": text for name, text in trees.modules.items()}
    sections |= dict.fromkeys(trees.modules, "popcounts")
    models, latency = primitive_models(list(trees.modules.values())), sum(registers) + bool(stage)
    counted = options.optimize and not options.primitives and interface.kind != "float32"
    luts = luts_of(modules, family)
    if family.lut_inputs == 6 and not _is_on_words(design):  # synthesis may make a shift register of a bit that waits
        luts["top"] += waiting_bits(steps, registers, [changed, *(bit for word in on_bus for bit in word)])
    rtl = Rtl(files, top, latency, options, 1000 / slowest_ns, sections, counts, models, totals, guarded)
    return replace(rtl, luts=luts if counted else None, corrected=paths.corrected, wished=rates.wished, **remembered)


def _remembered(stage: MemoryStep, registers: list[int]) -> dict[str, Any]:
    """Return what an ``Rtl`` says of its memory."""
    family, loop, ahead = stage.family, stage.loop, len(stage.ahead) + 1
    loop_ns = family.logic_ns(loop.luts, loop.carry_bits) + family.overhead_ns
    return {
        "stateful": True,
        "interval": 1 + sum(registers[ahead:]) * bool(stage.fed),
        "loop_mhz": 1000 / loop_ns if loop.luts else math.inf,
        "state": dict(stage.lowest),
        "step_delay": sum(registers[:ahead]),
        "increments": stage.increments,
    }


def _is_on_words(design: Lowered) -> bool:
    """Whether the circuit counts in the words of grids, which takes savings that other circuits have no use for."""
    direct = any(action.direct for action in design.whole.actions)
    return bool(design.memory or direct or design.whole.metadata.get("io"))


def _insert_beside(steps: list[Step], position: int, step: Step) -> None:
    """Let a step run alongside the one at that position, if there is one."""
    if position < len(steps):
        steps[position].luts, step.luts, step.beside = max(steps[position].luts, step.luts), 0, True
    steps.insert(position + 1, step)


def _thermometer(
    design: Lowered, options: RtlOptions, lean: bool
) -> tuple[list[Step], list[Operand], list[Bit], np.ndarray]:
    """Return the steps up to the thermometer, the sums, the thermometer's bits, and which of those come inverted."""
    words, inverted = input_words(design.ports), np.zeros(len(design.thermometer.sources), dtype=bool)
    if design.interface.kind == "bits":
        return [], [], [word[0] for word in words], inverted
    if design.memory:  # an input that has no cell is never read
        words = [word_of(design.memory.feeds.get(i, "unread"), own.port) for i, own in enumerate(design.inputs)]
    aligned = {own.total.position: alignment(own) for own in design.outputs if isinstance(own, Path)}
    steps, codes = code_words(design.codes, dict(enumerate(words)), options, _is_on_words(design))
    trees = Adders("adder", "sums", "add up each sum's terms", options)
    rows = Step("sums", "sums", "Each sum, counted from its lowest value.", luts=1, carry_bits=1)
    operands = []
    for source, ladder in zip(design.sources, design.ladders, strict=True):
        if isinstance(source, Input):
            operands.append(Operand.of(source, words[source.position]))
        elif options.optimize:
            operands.append(add_sum(trees, source, codes, None if len(ladder) else aligned.get(source.position)))
        else:
            operands.append(plain.add_sum(rows, source, codes))
    totals = operands[len(design.inputs) :]
    if not options.optimize:
        step, bits = plain.encoder(design, operands)
        return [*steps, rows, step], totals, bits, inverted
    encoder, bits, inverted = shared_encoder(design, operands, trees.family.lut_inputs, lean)
    return steps + trees.steps + encoder, totals, bits, inverted
