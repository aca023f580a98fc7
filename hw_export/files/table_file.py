"""The one reader of tables: text with any usual separator, and the sheets of an .xlsx workbook."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hw_export.errors import ExportError
from hw_export.files.numbers import is_number
from hw_export.files.text import clean, text_of
from hw_export.files.workbook import MAX_UNPACKED_BYTES, ZIP_MARK, read_sheets

MAX_TITLE_LINES = 100
DELIMITERS = ",;\t|"
_COMMENT = re.compile(r" *#(?![,;\t|])")  # A column may be titled #.
_BLANK = re.compile(r"[\s,;|]*")


class Row(NamedTuple):
    """:param is_comment: The line starts with #. Its cells are those of that line alone, and keep the #."""

    place: str
    cells: list[str]
    is_comment: bool = False


@dataclass(frozen=True)
class Sheet:
    """The lines of a text file or of one sheet. ``where`` goes before a line's number in a message."""

    title: str
    where: str
    lines: list[str]

    def table(
        self, starts: Callable[[list[str]], bool], max_columns: int, delimiters: str = DELIMITERS
    ) -> "Table | None":
        """Find the first line, and the separator, whose cells ``starts`` takes for the start of the table."""
        for number, line in enumerate(self.lines[:MAX_TITLE_LINES]):
            # Commas come first, so that 0,5 alone is two cells and never a guess at one.
            for delimiter in "" if _COMMENT.match(line) else [d for d in delimiters if d in line or d == ","]:
                if line.rstrip(delimiter).count(delimiter) >= max_columns and delimiter != " ":
                    raise ExportError(f"{self.where} {number + 1}: this passes the limit of {max_columns:,} columns.")
                if starts(_cells(line, delimiter)[:max_columns]):
                    return Table(self, number, delimiter)
        return None


@dataclass(frozen=True)
class Table:
    """The rows of a sheet from the line ``start`` on. Blank rows are left out."""

    sheet: Sheet
    start: int
    delimiter: str

    def above(self) -> Iterator[Row]:
        """The titles and comments that stand above the table."""
        for number, line in enumerate(self.sheet.lines[: self.start], 1):
            if any(cells := _cells(line, self.delimiter)):
                yield Row(f"{self.sheet.where} {number}", cells, bool(_COMMENT.match(line)))

    def rows(self) -> Iterator[Row]:
        lines, end, width = self.sheet.lines, self.start, 0
        while (number := end) < len(lines):
            line, place, end = lines[number], f"{self.sheet.where} {number + 1}", number + 1
            is_comment = "#" in line and bool(_COMMENT.match(line))
            if '"' in line and not is_comment:
                cells, end = self._record(number, place, width)
            else:
                cells = _cells(line, self.delimiter)
            if any(cells):
                width = width or len(cells)
                yield Row(place, cells, is_comment)

    def _record(self, start: int, place: str, width: int) -> tuple[list[str], int]:
        """Return cells that may run over several lines, and the line after them. A stray quote must hide no row."""
        lines = self.sheet.lines
        following = (lines[number] + "\n" for number in range(start, len(lines)))
        reader = csv.reader(following, delimiter=self.delimiter, skipinitialspace=True)
        try:
            cells, spanned = next(reader), lines[start : start + reader.line_num]
        except csv.Error:
            cells, spanned = [], []
        split = (line.split(self.delimiter) for line in spanned)
        rows = sum(2 * len(parts) > width and any(map(is_number, parts)) for parts in split) if spanned[1:] else 1
        if not spanned or rows > 1 or (spanned[1:] and "".join(spanned).count('"') % 2):
            remedy = 'Close the quote, and write "" for one inside it.'
            raise ExportError(f"{place}: a quote opens here and takes in the rows below. {remedy}")
        return list(map(clean, cells)), start + len(spanned)


def sheets_of(path: Path, data: bytes, max_lines: int, max_unpacked: int = MAX_UNPACKED_BYTES) -> list[Sheet]:
    """Return the sheets of a workbook, or a text file as one sheet with no title."""
    texts = read_sheets(path, data, max_unpacked) if data.startswith(ZIP_MARK) else {"": text_of(path, data)}
    sheets = []
    for title, text in texts.items():
        where = f"{path}, sheet {title!r}, row" if title else f"{path}, line"
        *lines, rest = (text + "\n").split("\n", max_lines)
        if not _BLANK.fullmatch(rest):  # A spreadsheet may save thousands of empty rows.
            raise ExportError(f"{where} {max_lines + 1}: this passes the limit of {max_lines:,} lines. Shorten it.")
        sheets.append(Sheet(title, where, lines))
    return sheets


def _cells(line: str, delimiter: str) -> list[str]:
    """Of one line alone, whose quotes need not pair up."""
    try:
        return list(map(clean, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
    except csv.Error:  # It is too long for a cell, and its reader will say that it does not belong.
        return [line[:80]]
