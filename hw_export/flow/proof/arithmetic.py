"""Plain arithmetic on words in two's complement, for the circuit's side of the proof."""

from collections.abc import Sequence

from hw_export.flow.proof.logic import FALSE, TRUE, Logic, Word, constant

Row = tuple[Word, int]  # a signed word and its weight


def signed(word: Word, is_signed: bool) -> Word:
    return word if is_signed else [*word, FALSE]


def total(logic: Logic, rows: Sequence[Row], offset: int) -> Word:
    """Return a weighted sum, in enough bits for any words."""
    bits = (abs(offset) + sum(abs(weight) << len(word) - 1 for word, weight in rows)).bit_length() + 1
    result = constant(offset, bits)
    for word, weight in rows:
        for shift in (shift for shift in range(bits) if abs(weight) >> shift & 1):
            row, carry = [bit ^ (weight < 0) for bit in extended([FALSE] * shift + word, bits)], int(weight < 0)
            for position, (a, b) in enumerate(zip(result, row, strict=True)):
                odd = logic.differ(a, b)
                result[position], carry = logic.differ(odd, carry), logic.choose(odd, carry, a)
    return result


def extended(word: Word, bits: int) -> Word:
    return (word + word[-1:] * bits)[:bits]


def reaches(logic: Logic, word: Word, limit: int) -> int:
    half = 1 << len(word) - 1
    if not -half < limit < half:
        return TRUE if limit < 0 else FALSE
    return logic.at_least([*word[:-1], word[-1] ^ 1], constant(limit + half, len(word)))


def within(logic: Logic, word: Word, low: int, high: int) -> int:
    return logic.both(reaches(logic, word, low), reaches(logic, word, high + 1) ^ 1)


def clipped(logic: Logic, word: Word, low: int, high: int, bits: int) -> Word:
    """Return so many low bits of the word, held from ``low`` to ``high``."""
    inside = logic.select(reaches(logic, word, high + 1), constant(high, bits), extended(word, bits))
    return logic.select(reaches(logic, word, low), inside, constant(low, bits))
