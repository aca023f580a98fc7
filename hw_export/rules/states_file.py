"""Reading observations that a user has recorded, one in each row."""

import io
import json
import re
from array import array
from itertools import chain
from pathlib import Path

import numpy as np

from hw_export.errors import ExportError
from hw_export.files.numbers import NumberReader, is_number
from hw_export.files.table_file import DELIMITERS, Row, Table, sheets_of
from hw_export.files.text import read_bytes
from hw_export.ports.names import Channels

MAX_BYTES, MAX_ROWS, MAX_NUMBERS, MAX_OTHER_COLUMNS = 32 << 20, 1_000_000, 4_000_000, 4_096
_NUMPY_MARK = b"\x93NUMPY"


def read_states(path: Path, sensors: Channels) -> np.ndarray:
    """Read a .npy file, a JSON list of rows, or a table whose header, if it has one, names the sensors."""
    data, count = read_bytes(path, MAX_BYTES), len(sensors.names)
    text = None
    if not data.startswith(_NUMPY_MARK):
        sheets = sheets_of(path, data, MAX_ROWS)
        if not next((line.lstrip() for sheet in sheets for line in sheet.lines if line.strip()), "").startswith("["):

            def starts(cells: list[str]) -> bool:
                filled = list(filter(None, cells))
                return len(filled) >= count and (all(map(is_number, filled)) or bool(_columns(cells, sensors)))

            found = (sheet.table(starts, count + MAX_OTHER_COLUMNS, DELIMITERS + " ") for sheet in sheets)
            if not (tables := list(filter(None, found))):
                raise ExportError(f"{path}, line 1: {_advice(sensors)}")
            return np.concatenate([_numbers(table, sensors) for table in tables])
        text = "\n".join(sheets[0].lines)
        if text.count("[") + text.count("{") > MAX_ROWS + 1 or text.count(",") > MAX_NUMBERS:
            raise _too_long(str(path))
    try:
        given = np.array(json.loads(text)) if text else np.load(io.BytesIO(data), allow_pickle=False)
        states = given.astype(np.float64).reshape(1 if given.size == count else len(given), count)
    except (ValueError, TypeError, EOFError, RecursionError, OverflowError, MemoryError):
        raise ExportError(f"{path} does not hold rows of {count} numbers. Save one observation a row.") from None
    if len(states) > MAX_ROWS:
        raise _too_long(str(path))
    return states


def _numbers(table: Table, sensors: Channels) -> np.ndarray:
    if (len(table.sheet.lines) - table.start - 2) * len(sensors.names) > MAX_NUMBERS:
        raise _too_long(f"{table.sheet.where} {table.start + 1}")
    rows = (row for row in table.rows() if not _is_remark(row))
    first = next(rows)
    columns, header = _layout(table, first, sensors)
    width, last = len(header or columns), max(columns)
    numbers, values = NumberReader(table.delimiter), array("d")
    for place, cells, _ in rows if header is first.cells else chain([first], rows):
        if len(cells) <= last or any(cells[width:]):
            raise ExportError(f"{place}: {len(cells)} cells stand here, not {width}. Mend the row: {_advice(sensors)}")
        if 0 not in columns and cells[0].casefold() in ("total", "sum", "mean", "average"):
            raise ExportError(f"{place}: {cells[0]!r} looks like a summary, not a state. Delete the row or that word.")
        if cells != header:  # Logs get appended to.
            values.extend([numbers.read(cells[column], place, "value") for column in columns])
    numbers.settle()
    return np.frombuffer(values).reshape(-1, len(columns))


def _layout(table: Table, first: Row, sensors: Channels) -> tuple[list[int], list[str]]:
    """Return where each sensor stands, and the header if there is one."""
    count = len(sensors.names)
    positions = list(map(str, range(count)))
    if columns := _columns(first.cells, sensors):
        return columns, first.cells
    if first.cells == ["", *positions]:  # pandas numbers the rows, and the columns that have no name.
        return list(range(1, count + 1)), first.cells
    if first.cells == positions:
        raise ExportError(
            f"{first.place} could be a state, or pandas' numbers for the columns. Write 0.0 for its 0 if it is a "
            "state. Otherwise delete it, or name the sensors there."
        )
    for row in reversed(list(table.above())):
        place, cells, is_comment = row
        # NumPy writes its header as a comment, with whatever separator it was given.
        line = table.delimiter.join(cells).lstrip("# ")
        titles = re.split("[,;\t|]", line) if re.search("[,;\t|]", line) else line.split()
        if is_comment and (columns := _columns(titles, sensors)):
            return columns, titles
        named = len(titles) >= count and any(sensors.named(title, place, False) is not None for title in titles)
        if named or not (_is_remark(row) or (sum(map(bool, cells)) == 1 and not is_number(line))):
            raise ExportError(f"{place}: this is neither a title, a whole header nor a state: {_advice(sensors)}")
    return list(range(count)), []


def _is_remark(row: Row) -> bool:
    """A spreadsheet's #N/A is none, and nor is a label such as #1."""
    return row.is_comment and row.cells[0][1:2] in ("", " ", "#")


def _columns(header: list[str], sensors: Channels) -> list[int]:
    """Return where each sensor stands, if the header names each once. Other columns are passed over."""
    named = ((sensors.named(title, "The states' header", False), column) for column, title in enumerate(header))
    found = sorted((sensor, column) for sensor, column in named if sensor is not None)
    return [column for _, column in found] if [sensor for sensor, _ in found] == list(range(len(sensors.names))) else []


def _advice(sensors: Channels) -> str:
    first, last, count = sensors.names[0], sensors.names[-1], len(sensors.names)
    return f"give {count} numbers, one for each sensor. A header must name each sensor once, from {first} to {last}."


def _too_long(place: str) -> ExportError:
    return ExportError(f"{place}: this passes the limit of {MAX_ROWS:,} states or {MAX_NUMBERS:,} numbers. Give fewer.")
