"""Reading numbers that may have a decimal comma or grouped thousands, without guessing."""

import math
import re

from hw_export.errors import ExportError
from hw_export.files.text import NARROW

_PLAIN = re.compile(r"[+-]?(?=[.,]?\d)\d*(?:([.,])\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")
# 101,325 is a hundred thousand in one country and a hundred in the next.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TYPESET = NARROW | str.maketrans("\u2212\u2013\u202f\u2009\xa0", "--   ")


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text.translate(_TYPESET).strip()))


class NumberReader:
    """Reads the numbers of one file. ``settle`` then checks that those which could be two are written as the rest.

    :param delimiter: That of a table. Beside semicolons, the usual decimal mark is a comma.
    """

    def __init__(self, delimiter: str = "") -> None:
        self._usual = "," if delimiter == ";" else "."
        self._marks: set[str] = set()
        self._doubts: dict[str, tuple[str, str, str]] = {}

    def read(self, text: str, place: str, what: str) -> float:
        """Read a number, or a ratio such as 3.3/4095."""
        if match := _PLAIN.fullmatch(text):
            if (mark := match[1]) and _AMBIGUOUS.fullmatch(text):
                self._doubts.setdefault(mark, (text, place, what))
            elif mark:
                self._marks.add(mark)
            value = float(text.replace(",", "."))
        else:
            parts = [self._ungrouped(part.strip()) for part in text.translate(_TYPESET).removeprefix("'").split("/", 1)]
            if not all(map(_PLAIN.fullmatch, parts)):
                remedy = "Write it like 0.001, 1e-3 or 3.3/4095, with no unit."
                raise ExportError(f"{place}: the {what} {text[:80]!r} is not a number. {remedy}")
            top, bottom = (self.read(part, place, what) for part in [*parts, "1"][:2])
            value = top / bottom if bottom else math.inf
        if math.isinf(value):
            raise ExportError(f"{place}: the {what} {text[:80]!r} is not finite. Give an ordinary number.")
        return value

    def settle(self) -> None:
        for mark, (text, place, what) in self._doubts.items():
            if (self._marks or {self._usual}) != {mark}:
                raise ExportError(
                    f"{place}: the {what} {text} could be a decimal or grouped thousands. "
                    f"Write {text}0 for the one or {text.replace(mark, '')} for the other."
                )

    def _ungrouped(self, text: str) -> str:
        if _AMBIGUOUS.fullmatch(text) or not (match := _GROUPED.fullmatch(text)):
            return text
        # More digits show that the mark is a decimal one.
        return match[1].replace(match[2], "") + (f"{match[3]}0000" if match[3] else "")
