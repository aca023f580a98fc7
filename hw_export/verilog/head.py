"""From popcounts to action words: a table per continuous action, and an argmax per discrete one."""

from collections.abc import Mapping, Sequence

from hw_export.ports.outputs import Choice, Output, Path, Stop
from hw_export.verilog import syntax
from hw_export.verilog.argmax import argmax
from hw_export.verilog.levels import Levels, truth_table
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word, constant

# With this many entries, a `case` takes no more six-input LUTs than a table that is spelt LUT by LUT. From 81 on it
# takes fewer, since synthesis joins two LUTs with the multiplexer beside them.
CASE_ENTRIES = {*range(65), *range(81, 129)}


def head(
    outputs: Sequence[Output], counts: Sequence[Word], lut_inputs: int, unread: Mapping[int, int]
) -> tuple[list[Step], list[Word], dict[int, list[tuple[Stop, Bit]]]]:
    """Return the steps, each action's word, and whether that word is beyond each of the guards' stops.

    The last is looked up beside the word, so no comparator follows the table. A direct path's word is left empty.

    :param unread: For an output that is only fed back, how many of its low bits may as well be 0.
    """
    step = Step("tables", "tables", "The head: for each action, a table from its popcount to its word.")
    levels = Levels(
        "head", "tables", "Level {} of the head, from popcounts to actions. Each wire is one LUT.", lut_inputs
    )
    words, passed = list[Word](), {}
    for index, output in enumerate(outputs):
        port, own, title = output.port, [counts[group] for group in output.groups], f"Action {index}"
        if isinstance(output, Path):
            words.append([])
            continue
        if isinstance(output, Choice):
            choices = [constant(word, port.bits) for word in output.words.tolist()]
            words.append(argmax(levels, own, output.ranks, choices, title))
            continue
        entries, ends = output.words, output.stops()
        beyond = [entries < stop.word if stop.less else entries > stop.word for stop in ends]
        entries = entries >> unread.get(index, 0) << unread.get(index, 0)
        if lut_inputs == 6 and len(entries) in CASE_ENTRIES:
            comment = f"{title}, {syntax.quote(port.name)}"
            words.append(_table(step, f"action_{index}", own[0], entries.tolist(), port.bits, comment))
            flags = [_flag(step, f"beyond_{index}_{i}", own[0], row.tolist()) for i, row in enumerate(beyond)]
            step.luts = max(step.luts, 1 + (len(own[0]) > 6))
        else:
            words.append(levels.lookup(own[0], entries, port.bits, title))
            flags = [levels.lookup(own[0], row, 1, f"{title}, beyond a stop")[0] for row in beyond]
        passed[index] = list(zip(ends, flags, strict=True))
    if levels.steps:
        levels.steps[0].luts, step.luts, step.beside = step.luts, 0, True
    return [*levels.steps[:1], step, *levels.steps[1:]], words, passed


def _flag(step: Step, name: str, count: Word, entries: list[bool]) -> Bit:
    if len(set(entries)) == 1:
        return ONE if entries[0] else ZERO
    size = 1 << len(count)
    table = truth_table(len(count), (entries + entries[-1:] * size).__getitem__)
    step.body.append(f"localparam [{size - 1}:0] {name.upper()} = {syntax.hexadecimal(table, size)};")
    return step.wire(name, f"{name.upper()}[{step.read(count)}]")


def _table(step: Step, name: str, count: Word, entries: list[int], bits: int, comment: str) -> Word:
    if len(set(entries)) == 1 or count in ([ZERO], [ONE]):
        return constant(entries[count == [ONE]], bits)
    step.body.append(f"// {comment}")
    varying = len({column for i in range(bits) if len(set(column := tuple(own >> i & 1 for own in entries))) > 1})
    # Past one LUT synthesis chooses, and now and then takes a third for a bit.
    step.size += varying if len(count) <= 6 else 2 * varying + 3 if len(count) == 7 else 5 * varying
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
        step.body.append(f"    {label}: {name} = {syntax.signed(entry, bits)};")
    step.body.append("endcase")
