"""The last part of the proof: for every popcount that can occur, each output word is the circuit's."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit import Circuit
from hw_export.flow.proof.logic import Logic, NotProvedError, Word, constant
from hw_export.flow.proof.trees import Count
from hw_export.ports import Interface


def prove_words(logic: Logic, circuit: Circuit, interface: Interface, counts: Sequence[Count], action: Word) -> None:
    for index, port in enumerate(interface.outputs):
        groups = (index,) if interface.kind == "bits" else circuit.actions[index].groups
        own, tables = [counts[group] for group in groups], [circuit.groups[group].table for group in groups]
        if interface.kind == "bits":
            wanted = _table(logic, own[0], np.arange(len(tables[0])), port.bits)
        elif circuit.actions[index].discrete:
            wanted = _argmax(logic, own, tables, port.quantize(np.arange(len(own))).tolist(), port.bits)
        else:
            wanted = _table(logic, own[0], port.quantize(tables[0]), port.bits)

        pairs = zip(wanted, action[port.lsb : port.lsb + port.bits], strict=True)
        wrong = logic.any(logic.differ(*pair) for pair in pairs)
        for count in own:
            possible = [int(value + count.offset in count.values) for value in range(1 << len(count.word))]
            wrong = logic.both(wrong, logic.lookup(possible, count.word))
        if not logic.impossible(wrong, {literal >> 1 for count in own for literal in count.word}.__contains__):
            raise NotProvedError(f"output {index} is wrong for some popcount")


def _table(logic: Logic, count: Count, entries: np.ndarray, bits: int) -> Word:
    popcounts = np.clip(np.arange(1 << len(count.word)) + count.offset, 0, len(entries) - 1)
    return [logic.lookup((entries[popcounts] >> bit & 1).tolist(), count.word) for bit in range(bits)]


def _argmax(logic: Logic, counts: Sequence[Count], tables: Sequence[np.ndarray], words: list[int], bits: int) -> Word:
    scores = np.unique(np.concatenate(tables))
    best: Word = []
    for count, table, word in zip(counts, tables, words, strict=True):
        choice = constant(word, bits) + _table(logic, count, np.searchsorted(scores, table), len(scores).bit_length())
        if best:
            stays = logic.at_least(best[bits:], choice[bits:])
            choice = [logic.choose(stays, old, new) for old, new in zip(best, choice, strict=True)]
        best = choice
    return best[:bits]
