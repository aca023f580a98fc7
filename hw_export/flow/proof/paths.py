"""The direct paths: that the design's adders add the sum and its correction, and the word that comes of that."""

from hw_export.flow.proof.arithmetic import clipped, total
from hw_export.flow.proof.counts import Count, never, table
from hw_export.flow.proof.logic import FALSE, NotProvedError, Word
from hw_export.flow.proof.sums import Sums
from hw_export.flow.proof.trees import Trees, as_word, gather
from hw_export.ports.outputs import Path


def prove_path(sums: Sums, trees: Trees, path: Path, count: Count, word: Word, title: str) -> tuple[Word, Count]:
    """Return the path's word before any guard, and the design's ``word`` as the total that it comes from."""
    logic = sums.logic
    corrected = _corrected(sums, trees, path, count, word, title)
    bits, places = (path.high - path.low).bit_length(), len(path.words)
    above_low = total(logic, [([*word, FALSE], 1)], corrected.offset - (path.low << path.shift))
    place = clipped(logic, above_low[min(path.shift, len(above_low) - 1) :], 0, places - 1, bits)
    return table(logic, Count(place, 0, range(places)), path.words, path.port.bits), corrected


def _corrected(sums: Sums, trees: Trees, path: Path, count: Count, word: Word, title: str) -> Count:
    logic, size, built = sums.logic, 1 << len(word), trees.weights(word)
    corrections = path.corrections[count.values.start : count.values.stop]
    weights, values = sums.weights(path.total)
    for own, factor, first in sums.fits(weights, values):
        # What the adders add beyond the sum must be the correction and a constant, which one sample tells.
        rest = gather((bit, -factor << position) for position, bit in enumerate(own))
        rest = {node: built.get(node, 0) + rest.get(node, 0) for node in {*built, *rest}}
        added = as_word(logic, rest, len(word))
        surplus = logic.sample(added) - int(path.corrections[logic.sample(count.word) + count.offset])
        if never(logic, logic.unequal(added, table(logic, count, path.corrections + surplus, len(word))), [count]):
            totals = range(values.start + int(corrections.min()), values.stop + int(corrections.max()))
            at_lowest = (factor * first + int(corrections.min()) + surplus) % size
            if at_lowest + len(totals) > size:
                raise NotProvedError(f"the direct path of {title} can overflow")
            return Count(word, totals.start - at_lowest, totals)
    raise NotProvedError(f"the adders of {title} do not add its sum and its correction")
