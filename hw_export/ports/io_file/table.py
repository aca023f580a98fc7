"""The rows of a CSV file or a sheet. Each line is read, or is plainly no channel, or is named to the user."""

import csv
import difflib
import re
from collections.abc import Container, Iterator

from hw_export.errors import ExportError, warn
from hw_export.files.tables import unguarded
from hw_export.ports.io_file.fields import BOOLEANS, DIRECTIONS, FIELDS, Row, clean, field_of, key_of

MAX_LINES = 20_000
MAX_COLUMNS = 256

_DESCRIPTION = {"name", "bits", "signed", "scale", "offset"}
_WIRING = {"pin", "pins", "gpio", "adc", "dac", "connector", "terminal", "wire", "cable", "signal", "#"}
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[-+\d.,/eE]*")
_COMMENT = re.compile(r"\s*\"?#($|[^,;\t|])")
# No channel is named so.
_CLEAR_COMMENT = re.compile(r"[ \t\"]*#([ #]|(obs|action)_\d+[,;\t|])")


def find_header(lines: list[str]) -> tuple[int, str] | None:
    """Return the first line that names two columns, and its delimiter. Whatever stands above it is a title."""
    for number, line in enumerate(lines[:100]):
        titles = {d: line.split(d, MAX_COLUMNS) for d in ",;\t|"}
        known = {d: len({FIELDS.get(key_of(title)) for title in titles[d]} - {None, "note"}) for d in titles}
        delimiter = max(known, key=known.__getitem__)
        if known[delimiter] >= 2 and not _COMMENT.match(line):
            return number, delimiter
    return None


class Table:
    """:param where: What goes before a line's number in a message."""

    def __init__(self, where: str, lines: list[str], start: int, delimiter: str) -> None:
        if len(lines) > MAX_LINES:
            raise ExportError(f"{where} {MAX_LINES + 1}: this passes the limit of {MAX_LINES:,} lines. Shorten it.")
        self._where, self._lines, self._start, self._delimiter = where, lines, start, delimiter
        self._header, self._body = self._record(start)
        self._width = len(self._header)
        while self._header and not self._header[-1]:
            self._header.pop()
        self._columns = _columns(self._header, self._place(start))
        # A row that is commented out often stays beside the one that replaces it.
        self._first_cells = {line.partition(delimiter)[0].strip() for line in lines} - {""}
        # A row may end early, if only notes are missing.
        self._needed = max((i + 1 for i, name in enumerate(self._columns) if name != "note"), default=0)

    def rows(self) -> Iterator[Row]:
        yield from self._strays(range(self._start), "it stands above the header. Move it down")
        end = self._body
        while (number := end) < len(self._lines):
            line, end = self._lines[number], number + 1
            if _COMMENT.match(line) and not self._is_named_with_hash(number):
                yield from self._commented_out(number)
                continue
            cells, end = self._record(number)
            inside = f"it stands inside a quote that opens on line {number + 1}. Close that quote"
            yield from self._strays(range(number + 1, end), inside)
            is_comment = _COMMENT.match(line) and not self._fitting(cells)
            if any(cells) and not is_comment and cells[: len(self._header)] != self._header:  # Tables get pasted.
                yield self._row(cells, self._place(number))

    def _record(self, start: int) -> tuple[list[str], int]:
        """Return the cells that start on a line, and the line after their end."""
        lines = (self._lines[number] + "\n" for number in range(start, len(self._lines)))
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            cells, end = next(reader), start + reader.line_num
            if any(self._lines[start + 1 : end]):  # A stray quote is harmless only within its line.
                text = re.sub(r'" +', '"', "\n".join(self._lines[start:end]))
                next(csv.reader([text], reader.dialect, strict=True))
        except csv.Error:
            raise ExportError(
                f"{self._place(start)}: a quote opens here and is not closed at the end of a cell, or a cell is "
                'too long. Close the quote, and write "" for one inside it.'
            ) from None
        return [clean(cell) for cell in cells], end

    def _row(self, cells: list[str], place: str) -> Row:
        columns, commas = self._columns, self._delimiter == ","
        # 0.001,-2,048 is an offset of -2 and a note of 048, unless its comma was meant as a decimal one.
        last, beyond = [*cells[self._needed - 1 : self._needed + 1], "", ""][:2]
        split = (
            commas
            and columns[self._needed - 1] in ("scale", "offset")
            and _NUMBER.fullmatch(beyond)
            and any(re.fullmatch(r"-?\d+", cell) for cell in cells[self._needed - 2 : self._needed])
        )
        if len(cells) < self._needed or any(cells[len(columns) :]) or (split and len(cells) > self._width):
            remedy = "Give every column a cell, even if blank."
            if len(cells) > len(columns) and commas:
                remedy = "Write decimal points, and put quotes round any text that holds a comma."
            raise ExportError(f"{place}: {len(cells)} cells stand under {len(columns)} columns. {remedy}")
        if split and key_of(self._header[self._needed]) in FIELDS:
            warn(f"{place}: {last},{beyond} is read as a number and a note. For a decimal comma, write a point.")
        row = Row(place)
        for name, text in zip(columns, cells, strict=False):
            row.add(name, unguarded(text), place)
        return row

    def _is_named_with_hash(self, number: int) -> bool:
        """Whether a line starts with text such as ``#1 encoder``, or with quoted text, which may have more lines."""
        line = self._lines[number].lstrip(" ")
        if line.startswith(self._delimiter):  # a blank cell before a tab
            return self._resembles_row(number, 1)
        if self._columns[0] not in ("name", "note"):
            return False
        return line.startswith('"') or (line[1:2].isdigit() and self._resembles_row(number, 1))

    def _commented_out(self, number: int) -> Iterator[Row]:
        first = self._cells(number)[0].lstrip("#")
        is_clear = _CLEAR_COMMENT.match(self._lines[number]) or first.strip() in self._first_cells
        if self._columns[0] in ("name", "note") and not is_clear and self._resembles_row(number, 1):
            yield Row(self._place(number), doubt="it starts with #, as a comment does. Remove the # or quote that cell")
        elif self._resembles_row(number, 2) and key_of(first) not in DIRECTIONS:
            warn(f"{self._place(number)} starts with #, so it is a comment. If it is a channel, remove the #.")

    def _strays(self, numbers: range, cause: str) -> Iterator[Row]:
        for number in numbers:
            if not _COMMENT.match(self._lines[number]) and self._resembles_row(number, 2):
                yield Row(self._place(number), doubt=cause)

    def _resembles_row(self, number: int, evidence: int) -> bool:
        cells, typed = self._cells(number), len(set(self._columns) - {"name", "note"})
        return self._fitting(cells) >= (min(evidence, typed) if len(cells) >= self._needed else 2)

    def _cells(self, number: int) -> list[str]:
        """Of one line alone, whose quotes need not pair up."""
        return next(csv.reader([self._lines[number][:10_000]], delimiter=self._delimiter, skipinitialspace=True), [])

    def _fitting(self, cells: list[str]) -> int:
        """How many cells hold the kind of value that their column takes."""
        words: dict[str, Container[str]] = {"direction": DIRECTIONS, "signed": BOOLEANS, "name": {}, "note": {}}
        texts = zip(self._columns, (clean(cell).casefold() for cell in cells), strict=False)
        return sum(text in words[name] if name in words else bool(_NUMBER.fullmatch(text)) for name, text in texts)

    def _place(self, number: int) -> str:
        return f"{self._where} {number + 1}"


def _columns(header: list[str], place: str) -> list[str]:
    """Return each column's field. One that is ignored counts as a note."""
    if len(header) > MAX_COLUMNS:
        raise ExportError(f"{place}: {len(header):,} columns pass the limit of {MAX_COLUMNS}. Delete the unused ones.")
    keys = list(map(key_of, header))
    absent = set(FIELDS.values()) - {FIELDS.get(key) for key in keys} - {"note"}
    columns: list[str] = []
    for title, key in zip(header, keys, strict=True):
        foreign = (key == "channel" and "index" in keys) or (key and key not in FIELDS and _is_foreign(key, absent))
        if foreign:
            warn(f"{place}: the column {title!r} is ignored.")
        columns.append(field_of(title, place, columns) if title and not foreign else "note")
    if len(set(columns) - {"note"}) < 2:
        raise ExportError(f"{place}: this header names fewer than two fields. Check its quotes.")
    return columns


def _is_foreign(key: str, absent: set[str]) -> bool:
    """Whether an unknown column cannot be meant for an absent field, as "ofset", "zero" or "ADC offset" can."""
    words = re.split(r"[\s_-]+", key)
    if _WIRING.intersection(words):
        rest = set(words) - _WIRING - {"channel", "ch", "no", "number"}
        return not (rest and absent & _DESCRIPTION)
    spellings = [one for one in FIELDS if FIELDS[one] in absent]
    return not absent & _DESCRIPTION and not difflib.get_close_matches(key, spellings, cutoff=0.75)
