"""From popcounts to action words: a table per continuous action, and an argmax per discrete one."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface
from hw_export.verilog import syntax
from hw_export.verilog.argmax import argmax
from hw_export.verilog.levels import Levels
from hw_export.verilog.step import ONE, ZERO, Step, Word, constant

# With this many entries, a `case` takes no more six-input LUTs than a table that is spelt LUT by LUT. From 81 on it
# takes fewer, since synthesis joins two LUTs with the multiplexer beside them.
CASE_ENTRIES = {*range(65), *range(81, 129)}


def head(
    circuit: Circuit, interface: Interface, counts: Sequence[Word], lut_inputs: int
) -> tuple[list[Step], list[Word]]:
    """Return the steps and each action's word. ``counts`` leave out the groups' offsets: the tables start there."""
    step = Step("tables", "tables", "The head: for each action, a table from its popcount to its word.")
    levels = Levels(
        "head", "tables", "Level {} of the head, from popcounts to actions. Each wire is one LUT.", lut_inputs
    )
    words = []
    for index, (action, port) in enumerate(zip(circuit.actions, interface.outputs, strict=True)):
        groups, own = [circuit.groups[group] for group in action.groups], [counts[group] for group in action.groups]
        tables = [group.table[group.offset : group.offset + len(group.bits) + 1] for group in groups]
        title = f"Action {index}"
        if action.discrete:
            choices = [constant(word, port.bits) for word in port.quantize(np.arange(len(groups))).tolist()]
            words.append(argmax(levels, own, tables, choices, title))
        elif lut_inputs == 6 and len(tables[0]) in CASE_ENTRIES:
            entries, comment = port.quantize(tables[0]).tolist(), f"{title}, {syntax.quote(port.name)}"
            words.append(_table(step, f"action_{index}", own[0], entries, port.bits, comment))
            step.luts = max(step.luts, 1 + (len(own[0]) > 6))
        else:
            words.append(levels.lookup(own[0], port.quantize(tables[0]), port.bits, title))
    if levels.steps:
        levels.steps[0].luts, step.luts, step.beside = step.luts, 0, True
    return [*levels.steps[:1], step, *levels.steps[1:]], words


def _table(step: Step, name: str, count: Word, entries: list[int], bits: int, comment: str) -> Word:
    if len(set(entries)) == 1 or count in ([ZERO], [ONE]):
        return constant(entries[count == [ONE]], bits)
    step.body.append(f"// {comment}")
    half = 1 << (len(count) - 1)
    if half >= 64 and half + 1 < len(entries) <= half * 3 // 2:
        # Deeper than one LUT, and the last quarter is never reached: so the upper half has one bit less to decode.
        _case(step, f"{name}_lower", count[:-1], entries[:half], bits)
        _case(step, f"{name}_upper", count[:-2], entries[half:], bits)
        step.body.append(f"wire [{bits - 1}:0] {name} = {step.read(count[-1:])} ? {name}_upper : {name}_lower;")
    else:
        _case(step, name, count, entries, bits)
    step.body.append("")
    return step.drive(name, bits)


def _case(step: Step, name: str, address: Word, entries: list[int], bits: int) -> None:
    step.body += [f"reg [{bits - 1}:0] {name};", f"always @* case ({step.read(address)})"]
    for position, entry in enumerate(entries):
        label = syntax.decimal(position, len(address)) if position + 1 < len(entries) else "default"
        step.body.append(f"    {label}: {name} = {'-' * (entry < 0)}{syntax.decimal(abs(entry), bits)};")
    step.body.append("endcase")
