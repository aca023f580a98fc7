"""The last part of the proof: for every popcount that can occur, each output word is the circuit's."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit.guards import nearest_first
from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import FALSE, Logic, NotProvedError, Word, constant
from hw_export.flow.proof.trees import Count
from hw_export.ports.outputs import Choice, Output, Table


def prove_words(
    design: Design, outputs: Sequence[Output], counts: Sequence[Count], inside: Word, flagged: bool
) -> None:
    """
    :param inside: Whether the observation is in the region of each guard.
    :param flagged: Whether the design must have the port ``guarded``, as it does even if no word reaches a guard.
    """
    logic, action, changed, guarded_counts = design.logic, design.word("action"), FALSE, list[Count]()
    for index, output in enumerate(outputs):
        port, own, guarded = output.port, [counts[group] for group in output.groups], bool(output.clamps)
        if isinstance(output, Choice):
            free = _argmax(logic, own, output)
            wanted = _allowed(logic, free, output, inside) if guarded else free
        else:
            free = _table(logic, own[0], output.words, port.bits)
            wanted = _clamped(logic, free, output, inside) if guarded else free
        if guarded:
            changed, guarded_counts = logic.either(changed, _unequal(logic, free, wanted)), guarded_counts + own
        if not _never(logic, _unequal(logic, wanted, action[port.lsb : port.lsb + port.bits]), own, guarded):
            raise NotProvedError(f"output {index} is wrong for some popcount" + " or guard" * guarded)
    if flagged and not _never(logic, _unequal(logic, [changed], design.word("guarded")), guarded_counts, True):
        raise NotProvedError("guarded does not tell when a guard changes the action")


def _unequal(logic: Logic, a: Word, b: Word) -> int:
    return logic.any(logic.differ(*pair) for pair in zip(a, b, strict=True))


def _never(logic: Logic, wrong: int, counts: Sequence[Count], guarded: bool) -> bool:
    for count in counts:
        possible = [int(value + count.offset in count.values) for value in range(1 << len(count.word))]
        wrong = logic.both(wrong, logic.lookup(possible, count.word))
    cut = {literal >> 1 for count in counts for literal in count.word}
    # In a tiny circuit a bit of a count can be a guard's comparison too, and cutting there would hide that.
    return logic.impossible(wrong, cut.__contains__) or (guarded and logic.impossible(wrong, lambda node: False))


def _clamped(logic: Logic, word: Word, output: Table, inside: Word) -> Word:
    port = output.port

    def key(own: Word) -> Word:
        """Order as the value does. Doing this twice gives the word again."""
        return [bit ^ (port.scale < 0) for bit in [*own[:-1], own[-1] ^ port.signed]]

    def select(when: int, one: Word, other: Word) -> Word:
        return [logic.choose(when, *pair) for pair in zip(one, other, strict=True)]

    word = raised = lowered = key(word)
    for guard, ends in output.clamps:
        low, high = (key(constant(end, port.bits)) for end in ends)
        raised = select(logic.both(inside[guard], logic.at_least(low, raised)), low, raised)
        lowered = select(logic.both(inside[guard], logic.at_least(lowered, high)), high, lowered)
    return key(select(_unequal(logic, raised, word), raised, lowered))


def _allowed(logic: Logic, word: Word, output: Choice, inside: Word) -> Word:
    words, count = [constant(own, output.port.bits) for own in output.words.tolist()], len(output.words)
    banned = [logic.any(inside[guard] for guard, own in output.clamps if choice not in own) for choice in range(count)]
    result = word
    for choice in range(count):
        wished, nearest = _unequal(logic, word, words[choice]) ^ 1, words[choice]
        for other in reversed(nearest_first(choice, count)):
            nearest = [logic.choose(banned[other], *pair) for pair in zip(nearest, words[other], strict=True)]
        result = [logic.choose(wished, *pair) for pair in zip(nearest, result, strict=True)]
    return result


def _table(logic: Logic, count: Count, entries: np.ndarray, bits: int) -> Word:
    popcounts = np.clip(np.arange(1 << len(count.word)) + count.offset, 0, len(entries) - 1)
    return [logic.lookup((entries[popcounts] >> bit & 1).tolist(), count.word) for bit in range(bits)]


def _argmax(logic: Logic, counts: Sequence[Count], output: Choice) -> Word:
    bits, rank_bits = output.port.bits, max(int(ranks.max()) + 1 for ranks in output.ranks).bit_length()
    best: Word = []
    for count, ranks, word in zip(counts, output.ranks, output.words.tolist(), strict=True):
        choice = constant(word, bits) + _table(logic, count, ranks, rank_bits)
        if best:
            stays = logic.at_least(best[bits:], choice[bits:])
            choice = [logic.choose(stays, old, new) for old, new in zip(best, choice, strict=True)]
        best = choice
    return best[:bits]
