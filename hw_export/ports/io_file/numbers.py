"""Reading numbers that may have a decimal comma or grouped thousands, without guessing."""

import math
import re
from collections.abc import Iterable

from hw_export.errors import ExportError
from hw_export.ports.io_file.fields import Cell

_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
# 101,325 is a hundred thousand in one country and a hundred in the next.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


class NumberReader:
    """Reads an ambiguous number the way the file's other numbers are written."""

    def __init__(self, cells: Iterable[Cell], delimiter: str) -> None:
        parts = [part for cell in cells for part in _parts(cell.text) if not _AMBIGUOUS.fullmatch(part)]
        self.marks = {mark for part in parts if (mark := _decimal_mark(part))}
        self.usual_mark = "," if delimiter == ";" else "."

    def read(self, cell: Cell, what: str) -> float:
        """Read a number, or a ratio such as 3.3/4095."""
        numbers = [self._number(part, cell, what) for part in _parts(cell.text)]
        value = numbers[0] if len(numbers) == 1 else numbers[0] / numbers[1] if numbers[1] else math.inf
        if not math.isfinite(value):
            raise ExportError(f"{cell.place}: the {what} {cell.text!r} is not finite. Give an ordinary number.")
        return value

    def _number(self, text: str, cell: Cell, what: str) -> float:
        mark = _decimal_mark(text)
        if _AMBIGUOUS.fullmatch(text) and (self.marks or {self.usual_mark}) != {mark}:
            raise ExportError(
                f"{cell.place}: the {what} {text} could be a decimal or grouped thousands. "
                f"Write {text}0 for the one or {re.sub('[.,]', '', text)} for the other."
            )
        grouping = re.escape(_OTHER[mark]) if mark else "[.,]"
        if grouped := re.fullmatch(rf"([+-]?[1-9]\d{{0,2}}(?:(?:{grouping}|[ '\u2019])\d{{3}})+)([.,]\d*)?", text):
            text = re.sub(r"[^\d+-]", "", grouped[1]) + (grouped[2] or "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise ExportError(
                f"{cell.place}: the {what} {cell.text!r} is not a number. "
                "Write it like 0.001, 1e-3 or 3.3/4095, with no unit."
            )
        return float(text)


def _parts(text: str) -> list[str]:
    text = re.sub("[\u2212\u2013]", "-", re.sub("[\u202f\u2009]", " ", text)).lower().removeprefix("'")
    return [part.strip() for part in text.split("/", 1)]


def _decimal_mark(text: str) -> str:
    """The last point or comma, unless it repeats as only a thousands separator can."""
    marks = re.findall("[.,]", text)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""
