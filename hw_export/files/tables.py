"""Putting a user's words into CSV and Markdown so that they stay text."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

# A spreadsheet takes a cell that starts so for a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Give numbers as numbers: a string is guarded against being read as a formula."""
    buffer = io.StringIO()
    for row in rows:
        cells = (f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row)
        csv.writer(buffer, lineterminator="\n").writerow(cells)
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to read UTF-8


def unguarded(cell: str) -> str:
    """Return the text that `csv_bytes` was given."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def markdown_text(text: str) -> str:
    """Keep text from being read as Markdown or HTML, or from ending its cell of a table."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", re.sub(r"[\x00-\x1f\x7f]", " ", text))
