"""From popcounts to action words: a table per continuous action, and an argmax per discrete one."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface
from hw_export.verilog import syntax
from hw_export.verilog.step import ONE, ZERO, Step, Word, constant

Choice = tuple[Word, Word]  # the rank of its score, and its action word


def head(circuit: Circuit, interface: Interface, counts: Sequence[Word]) -> tuple[list[Step], list[Word]]:
    """Return the steps and each action's word. ``counts`` leave out the groups' offsets: the tables start there."""
    header = (
        "The head, as a table per popcount. For a continuous action it gives the action word;\n"
        "for a choice of a discrete action, the rank of its score among that action's scores."
    )
    step = Step("tables", "tables", header, luts=1 + max(0, max(map(len, counts)) - 5) // 2)
    rounds: list[list[Choice]] = []
    for index, (action, port) in enumerate(zip(circuit.actions, interface.outputs, strict=True)):
        groups = [circuit.groups[group] for group in action.groups]
        tables = [group.table[group.offset : group.offset + len(group.bits) + 1] for group in groups]
        comment = f"Action {index}, {syntax.quote(port.name)}"
        if not action.discrete:
            entries = port.quantize(tables[0]).tolist()
            word = _table(step, f"action_{index}", counts[action.groups[0]], entries, port.bits, comment)
            rounds.append([([], word)])
            continue
        scores = np.unique(np.concatenate(tables))
        rounds.append([])
        for choice, (group, table) in enumerate(zip(action.groups, tables, strict=True)):
            ranks, bits = np.searchsorted(scores, table).tolist(), max(1, (len(scores) - 1).bit_length())
            rank = _table(step, f"rank_{index}_{choice}", counts[group], ranks, bits, f"{comment}, choice {choice}")
            rounds[-1].append((rank, constant(int(port.quantize(np.array(choice))), port.bits)))

    steps = [step]
    while max(map(len, rounds)) > 1:
        header = "One round of the argmax. Of two equal scores, the earlier choice wins."
        step = Step(f"argmax_{len(steps)}", "tables", header, luts=3, carry_bits=4)
        steps.append(step)
        rounds = [_round(step, index, choices) for index, choices in enumerate(rounds)]
    return steps, [choices[0][1] for choices in rounds]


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


def _round(step: Step, action: int, choices: list[Choice]) -> list[Choice]:
    winners = []
    for pair in range(len(choices) // 2):
        (rank, word), (other_rank, other_word) = choices[2 * pair : 2 * pair + 2]
        if len(choices) == 2:  # the final: no one needs the winner's rank
            first, second = word, other_word
        else:
            first, second = word + rank, other_word + other_rank
        name, ranks = f"{action}_{pair}", f"[{len(rank) - 1}:0]"
        # The sign of a difference, since linters object to `>` when a constant rank decides it.
        step.body += [
            f"wire {ranks} unused_lead_{name};",
            f"wire later_wins_{name};",
            f"assign {{later_wins_{name}, unused_lead_{name}}} = "
            f"{{1'b0, {step.read(rank)}}} - {{1'b0, {step.read(other_rank)}}};",
            f"wire [{len(first) - 1}:0] best_{name} = later_wins_{name} ? {step.read(second)} : {step.read(first)};",
        ]
        best = step.drive(f"best_{name}", len(first))
        winners.append((best[len(word) :], best[: len(word)]))
    return winners + choices[2 * len(winners) :]
