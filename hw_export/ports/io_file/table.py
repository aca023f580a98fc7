"""The channels of an --io table. Each row is read, or is plainly no channel, or is refused."""

import difflib
import re
from collections.abc import Iterator

from hw_export.errors import ExportError, did_you_mean, warn
from hw_export.files.numbers import is_number
from hw_export.files.table_file import Row, Table
from hw_export.files.tables import unguarded
from hw_export.files.text import key_of
from hw_export.ports.io_file.fields import BOOLEANS, FIELDS, Entry

_DESCRIPTION = {"name", "bits", "signed", "scale", "offset"}
_WIRING = {"pin", "pins", "gpio", "adc", "dac", "connector", "terminal", "wire", "cable", "signal", "#"}
# No channel is named so.
_CLEAR_COMMENT = re.compile(r"#([ #]|(obs|action)_\d+$)")


def is_header(cells: list[str]) -> bool:
    return len({FIELDS.get(key_of(cell)) for cell in cells} - {None, "note"}) >= 2 and cells[0][:2] != "# "


def table_entries(table: Table) -> Iterator[Entry]:
    header, *rows = table.rows()
    columns, firsts = _columns(header), {row.cells[0] for row in rows}
    # A row may end early, if only notes are missing.
    needed = max(i + 1 for i, name in enumerate(columns) if name != "note")

    def resembles_channel(row: Row) -> bool:
        texts = [
            text.casefold() for name, text in zip(columns, row.cells, strict=False) if name not in ("name", "note")
        ]
        return sum(is_number(text) or text in BOOLEANS for text in texts) >= min(
            2, len(set(columns) - {"name", "note"})
        )

    for row in table.above():
        if not row.is_comment and resembles_channel(row):
            raise ExportError(f"{row.place} looks like a channel, but it stands above the header. Move it down.")
    for row in rows:
        place, cells, first = row.place, row.cells, row.cells[0]
        if first.startswith("#") and not (columns[0] in ("name", "note") and resembles_channel(row)):
            if row.is_comment or not resembles_channel(row):
                continue
        elif row.is_comment and not first[1:2].isdigit():  # "#1 encoder" is a name
            if _CLEAR_COMMENT.match(first) or first[1:] in firsts:
                continue
            raise ExportError(f"{place} could be a channel or a comment. Quote its first cell, or put a space after #.")
        if cells[: len(columns)] == header.cells[: len(columns)]:  # Tables get pasted.
            continue
        # 0.001,-2,048 is an offset of -2 and a note of 048, unless its comma was meant as a decimal one.
        split = (
            table.delimiter == ","
            and columns[needed - 1] in ("scale", "offset")
            and is_number("".join(cells[needed : needed + 1]))
            and any(re.fullmatch(r"-?\d+", cell) for cell in cells[needed - 2 : needed])
        )
        if len(cells) < needed or any(cells[len(columns) :]) or (split and len(cells) > len(header.cells)):
            remedy = "Give every column a cell, even if blank."
            if len(cells) > len(columns) and table.delimiter == ",":
                remedy = "Write decimal points, and put quotes round any text that holds a comma."
            raise ExportError(f"{place}: {len(cells)} cells stand under {len(columns)} columns. {remedy}")
        if split and FIELDS.get(key_of(header.cells[needed])) == "note":
            both = ",".join(cells[needed - 1 : needed + 1])
            raise ExportError(f"{place}: {both} could be one number, or one and a note. Give each number a point.")
        yield Entry(place, {name: unguarded(text) for name, text in zip(columns, cells, strict=False) if text})


def _columns(header: Row) -> list[str]:
    """Return each column's field, up to the last with a title. One that is ignored counts as a note."""
    keys = list(map(key_of, header.cells))
    absent = set(FIELDS.values()) - {FIELDS.get(key) for key in keys} - {"note"}
    columns: list[str] = []
    for title, key in zip(header.cells, keys[: max(i + 1 for i, key in enumerate(keys) if key)], strict=False):
        name = FIELDS.get(key, None if key else "note")
        if (key == "channel" and "index" in keys) or (name is None and _is_foreign(key, absent)):
            warn(f"{header.place}: the column {title!r} is ignored.")
            name = "note"
        if name is None:
            remedy = did_you_mean(key, sorted(absent), "Use index, name, bits, signed, scale, offset or note.")
            raise ExportError(f"{header.place}: the field {title[:80]!r} is unknown. {remedy}")
        if name in columns and name != "note":
            raise ExportError(f"{header.place}: {name} is given twice. Keep one.")
        columns.append(name)
    return columns


def _is_foreign(key: str, absent: set[str]) -> bool:
    """Whether an unknown column cannot be meant for an absent field, as "ofset", "zero" or "ADC offset" can."""
    words = set(key.split("_"))
    if _WIRING & words:
        return not (words - _WIRING - {"channel", "ch", "no", "number"} and absent & _DESCRIPTION)
    spellings = [one for one in FIELDS if FIELDS[one] in absent]
    return not absent & _DESCRIPTION and not difflib.get_close_matches(key, spellings, cutoff=0.75)
