"""The last part of the proof: for every popcount and direct total that can occur, each output word is the circuit's."""

from collections.abc import Mapping, Sequence

from hw_export.circuit.guards import nearest_first
from hw_export.flow.proof.arithmetic import clipped, signed, total
from hw_export.flow.proof.counts import Count, never, table
from hw_export.flow.proof.logic import FALSE, Logic, NotProvedError, Word, constant
from hw_export.flow.proof.paths import prove_path
from hw_export.flow.proof.sums import Sums
from hw_export.flow.proof.trees import Trees
from hw_export.ports import Lowered
from hw_export.ports.outputs import Choice, Pace, Path, Table
from hw_export.verilog import Rtl


def prove_words(
    sums: Sums,
    plain: Lowered,
    rtl: Rtl,
    inputs: Sequence[Word],
    counts: Sequence[Count],
    inside: Word,
    fed: Mapping[str, int],
    flagged: bool,
) -> None:
    """
    :param inputs: The core's.
    :param inside: Whether the observation is in the region of each guard.
    :param fed: For each wire that goes back to the memory, the lowest bit that this keeps.
    :param flagged: Whether the design must have the port ``guarded``, as it does even if no word reaches a guard.
    """
    design, logic, changed, guarded_counts = sums.classes.design, sums.logic, FALSE, list[Count]()
    trees, action, sources = (
        Trees(sums.classes, "direct", None),
        design.word("action"),
        plain.memory.fed if plain.memory else {},
    )
    for index, output in enumerate(plain.outputs):
        port, own, guarded = output.port, [counts[group] for group in output.groups], bool(output.clamps or output.pace)
        built = [(wire, design.word(wire), lowest) for wire, lowest in fed.items() if sources[wire] == index]
        if on_bus := index < len(plain.ports.outputs):
            built.insert(0, (f"output {index}", action[plain.ports.outputs[index].lsb :][: port.bits], 0))
        if not built:
            continue
        if isinstance(output, Choice):
            free = _argmax(logic, own, output)
        elif isinstance(output, Table):
            free = table(logic, own[0], output.words, port.bits)
        elif output.low == output.high:
            free = constant(int(output.words[0]), port.bits)
        else:
            free, own[0] = prove_path(sums, trees, output, own[0], design.of(rtl.corrected[index]), built[0][0])
        wanted = free
        if output.pace:  # cut at the design's own word, so that the arithmetic is proved apart from the table
            wished = design.of(rtl.wished.get(index, ()))
            if len(wished) != port.bits or not never(logic, logic.unequal(free, wished), own):
                raise NotProvedError(f"output {index} is wrong before its guards")
            free, own = wished, [Count(wished, 0, range(1 << port.bits))]
            wanted = _paced(logic, free, inputs[output.pace.last], port.signed, output.pace, inside)
        if guarded:
            wanted = (
                _allowed(logic, free, output, inside)
                if isinstance(output, Choice)
                else _clamped(logic, wanted, output, inside)
            )
        if guarded and on_bus:
            changed, guarded_counts = logic.either(changed, logic.unequal(free, wanted)), guarded_counts + own
        cause = ("total" if isinstance(output, Path) else "popcount") + " or guard" * guarded
        for title, word, lowest in built:
            if len(word) != port.bits or not never(logic, logic.unequal(wanted[lowest:], word[lowest:]), own, guarded):
                raise NotProvedError(f"{title} is wrong for some {cause}")
    if flagged and not never(logic, logic.unequal([changed], design.word("guarded")), guarded_counts, True):
        raise NotProvedError("guarded does not tell when a guard changes the action")


def _paced(logic: Logic, word: Word, last: Word, is_signed: bool, pace: Pace, inside: Word) -> Word:
    change = total(logic, [(signed(word, is_signed), 1), (signed(last, is_signed), -1)], 0)
    for guard, (least, most) in pace.limits:
        change = logic.select(inside[guard], clipped(logic, change, least, most, len(change)), change)
    return total(logic, [(signed(last, is_signed), 1), (change, 1)], 0)[: len(word)]


def _clamped(logic: Logic, word: Word, output: Table | Path, inside: Word) -> Word:
    port = output.port

    def key(own: Word) -> Word:
        """Order as the value does. Doing this twice gives the word again."""
        return [bit ^ (port.scale < 0) for bit in [*own[:-1], own[-1] ^ port.signed]]

    word = raised = lowered = key(word)
    for guard, ends in output.clamps:
        low, high = (key(constant(end, port.bits)) for end in ends)
        raised = logic.select(logic.both(inside[guard], logic.at_least(low, raised)), low, raised)
        lowered = logic.select(logic.both(inside[guard], logic.at_least(lowered, high)), high, lowered)
    return key(logic.select(logic.unequal(raised, word), raised, lowered))


def _allowed(logic: Logic, word: Word, output: Choice, inside: Word) -> Word:
    words, count = [constant(own, output.port.bits) for own in output.words.tolist()], len(output.words)
    banned = [logic.any(inside[guard] for guard, own in output.clamps if choice not in own) for choice in range(count)]
    result = word
    for choice in range(count):
        wished, nearest = logic.unequal(word, words[choice]) ^ 1, words[choice]
        for other in reversed(nearest_first(choice, count)):
            nearest = logic.select(banned[other], nearest, words[other])
        result = logic.select(wished, nearest, result)
    return result


def _argmax(logic: Logic, counts: Sequence[Count], output: Choice) -> Word:
    bits, rank_bits = output.port.bits, max(int(ranks.max()) + 1 for ranks in output.ranks).bit_length()
    best: Word = []
    for count, ranks, word in zip(counts, output.ranks, output.words.tolist(), strict=True):
        choice = constant(word, bits) + table(logic, count, ranks, rank_bits)
        if best:
            stays = logic.at_least(best[bits:], choice[bits:])
            choice = logic.select(stays, best, choice)
        best = choice
    return best[:bits]
