"""C expressions on whole numbers that neither overflow nor shift a negative number, however wide an ``int`` is."""

from collections.abc import Sequence
from typing import NamedTuple


class Number(NamedTuple):
    """An expression that binds as tightly as a cast, and the range of its values."""

    text: str
    low: int
    high: int

    @property
    def type(self) -> str:
        return "int32_t" if self.low >= -(1 << 31) and self.high < 1 << 31 else "int64_t"

    def shifted(self, shift: int) -> "Number":
        """Divide by ``2**shift``, rounding down."""
        if not shift:
            return self
        base = min(self.low >> shift, 0)
        raised = total([(1, self)], -base << shift)
        text = f"(({raised.type}){raised.text} >> {shift})"
        return total([(1, Number(text, raised.low >> shift, raised.high >> shift))], base)

    def clipped(self, low: int, high: int) -> "Number":
        """Only an end that can be passed is tested, or a compiler would warn."""
        text = f"AT_LEAST({self.text}, {low})" if self.low < low else self.text
        return Number(f"AT_MOST({text}, {high})" if self.high > high else text, low, high)


def total(terms: Sequence[tuple[int, Number]], constant: int = 0) -> Number:
    """Return a weighted sum, worked out in a type that holds every part of it."""
    ends = [sorted((weight * own.low, weight * own.high)) for weight, own in terms]
    reach = abs(constant) + sum(max(-low, high, abs(w)) for (low, high), (w, _) in zip(ends, terms, strict=True))
    kind = Number("", 0, reach).type
    parts = [
        f"{'-+'[weight >= 0]} {f'{abs(weight)} * ' * (abs(weight) != 1)}({kind}){own.text}" for weight, own in terms
    ]
    parts += [f"{'-+'[constant >= 0]} {abs(constant)}"] * bool(constant or not terms)
    text = " ".join(parts).removeprefix("+ ")
    if len(parts) == 1 and terms and terms[0][0] == 1:
        return terms[0][1]
    return Number(f"({text})", constant + sum(low for low, _ in ends), constant + sum(high for _, high in ends))
