"""Reading the sheets of an .xlsx workbook as text, within limits."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from hw_export.errors import ExportError

ZIP_MARK = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 1 << 20
# Up to the last cell of each row, and an empty row counts as one: a few bytes can place a cell anywhere.
MAX_CELLS = 2_000_000


def read_sheets(path: Path, data: bytes, limit: int = MAX_UNPACKED_BYTES) -> dict[str, str]:
    """Return each sheet that is not empty by its title, as one line of tab-separated CSV for each row."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist() if not part.filename.startswith("xl/media/"))
        if size > limit:
            raise ExportError(f"{path} unpacks to more than the limit of {limit >> 20} MiB. Save the one sheet as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and drawings.
            return _sheets(path, data)
    except (ExportError, ImportError):
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise.
        raise ExportError(f"{path} is not an .xlsx workbook, or is damaged. Save it as .xlsx or as CSV.") from None


def _sheets(path: Path, data: bytes) -> dict[str, str]:
    from openpyxl import load_workbook

    books = [load_workbook(io.BytesIO(data), read_only=True, data_only=only).worksheets for only in (True, False)]
    sheets, cells = {}, 0
    for values, formulas in zip(*books, strict=True):
        for sheet in (values, formulas):
            sheet.reset_dimensions()  # Some programs record too small a size, which would hide rows.
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        rows = []
        for row, written in zip(values.rows, formulas.rows, strict=True):
            if (cells := cells + (len(row) or 1)) > MAX_CELLS:
                raise ExportError(f"{path} spans more than the limit of {MAX_CELLS:,} cells. Delete the unused ones.")
            rows.append(list(map(_text, row, written)) if row else ())
        width = len(max(rows[:100], key=len, default=()))
        writer.writerows([*row, *[""] * (min(width, 256) - len(row))] if any(row) else () for row in rows)
        if content := text.getvalue().rstrip("\n"):
            sheets[values.title] = content
    return sheets


def _text(cell: Any, written: Any) -> str:
    """A formula that no spreadsheet has yet worked out must not pass for a blank."""
    value = written.value if cell.value is None and cell.data_type != "str" else cell.value
    return "" if value is None else " ".join(str(value).splitlines())
