"""From an --io file of any format to its rows. The content decides which format it is."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from hw_export.errors import ExportError, warn
from hw_export.files.text import ZIP_MARK, decode, read_bytes, warn_of_guess
from hw_export.files.workbook import read_sheets
from hw_export.files.yaml_file import compose, is_null, merged, place_of
from hw_export.ports.io_file.fields import BOOLEAN_WORDS, DIRECTIONS, Cell, Row, field_of, key_of
from hw_export.ports.io_file.table import Table, find_header

FORMAT_VERSION = 1
MAX_BYTES = 4 << 20

_SECTION = re.compile(rf"(?im)^[{{ \t\xa0\"']*({'|'.join(DIRECTIONS)})[\"']?[ \t\xa0]*:[ \t\xa0]*($|[\[{{#&])")
_NO_HEADER = "no header row follows. Start with the row direction,index,name,bits,signed,scale,offset."


def read_rows(path: Path) -> tuple[list[Row], str]:
    """Return the rows and the CSV delimiter, which is empty for the other formats."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(ZIP_MARK):
        return _workbook_rows(path, data), ""
    text, guess = decode(path, data, BOOLEAN_WORDS)
    lines = text.split("\n")
    while lines and not lines[-1].strip(",;\t| "):  # A spreadsheet may save thousands of empty rows.
        lines.pop()
    header, sections = find_header(lines), _SECTION.search(text)
    named_yaml = path.suffix.lower() in (".yml", ".yaml", ".json")
    if header and not (sections and named_yaml):
        rows, delimiter = list(Table(f"{path}, line", lines, *header).rows()), header[1]
    elif sections or named_yaml:
        rows, delimiter = list(_yaml_rows(path, text)), ""
    else:
        raise ExportError(f"{path}, line 1: {_NO_HEADER}")
    any(warn_of_guess(row.place, row.cells["name"].text, guess) for row in rows if "name" in row.cells)
    return rows, delimiter


def _workbook_rows(path: Path, data: bytes) -> list[Row]:
    sheets = read_sheets(path, data)
    headers = {title: header for title, lines in sheets.items() if (header := find_header(lines))}
    if not headers:
        raise ExportError(f"{path}, row 1: {_NO_HEADER}")
    rows = []
    for title, lines in sheets.items():
        where = f"{path}, sheet {title!r}"
        if title not in headers:
            warn(f"{where} has no header row, so it is ignored.")
            continue
        for row in Table(f"{where}, row", lines, *headers[title]).rows():
            if key_of(title) in DIRECTIONS and len(headers) > 1:
                row.cells.setdefault("direction", Cell(key_of(title), row.place))
            rows.append(row)
    return rows


def _yaml_rows(path: Path, text: str) -> Iterator[Row]:
    # Nodes keep their spelling: as values, a channel named `no` would be a boolean, and one named 1.10 a number.
    root = compose(path, text)
    if isinstance(root, yaml.SequenceNode):
        yield from (_yaml_row(item, place_of(path, item), path) for item in root.value)
        return
    if not isinstance(root, yaml.MappingNode):
        raise ExportError(f"{path}, line 1: there are no channels. List them under `inputs:` and `outputs:`.")
    manifest, seen = any(key.value == "latency" for key, _ in root.value), set()
    for key, section in root.value:
        name, place = key_of(_text(key, path)), place_of(path, key)
        if name == "format_version" and section.value != str(FORMAT_VERSION):
            raise ExportError(
                f"{place}: this release reads format_version {FORMAT_VERSION} only. Mend it, or upgrade sb3-dwc."
            )
        if name in ("format_version", "title", "templates") or (manifest and name not in ("inputs", "outputs")):
            continue
        if name not in DIRECTIONS:
            raise ExportError(f"{place}: the section {name!r} is unknown. Use `inputs:` and `outputs:`.")
        if DIRECTIONS[name] in seen:
            raise ExportError(f"{place}: the section {name!r} is given twice. Join the two.")
        seen.add(DIRECTIONS[name])
        if isinstance(section, yaml.ScalarNode) and not is_null(section):
            raise ExportError(f"{place}: {name!r} must hold a list of channels, each starting with `- `.")
        for item in () if is_null(section) else section.value:
            label, body = item if isinstance(section, yaml.MappingNode) else (None, item)
            row = _yaml_row(body, place_of(path, label or body), path)
            if label is not None:
                row.add("index" if "name" in row.cells else "name", _text(label, path), row.place)
            row.cells.setdefault("direction", Cell(name, row.place))
            yield row


def _yaml_row(node: yaml.Node, place: str, path: Path) -> Row:
    if not isinstance(node, yaml.MappingNode):
        raise ExportError(f"{place}: a channel must be a set of fields, such as {{name: angle, bits: 12}}.")
    row, taken, inherited = Row(place), set[str](), dict[str, Cell]()
    for key, value in node.value:
        here = place_of(path, key)
        if key.value == "<<":
            for source in merged(value):
                inherited |= _yaml_row(source, here, path).cells
        else:
            taken.add(name := field_of(_text(key, path), here, taken))
            row.add(name, "" if is_null(value) else _text(value, path), here)
    return Row(place, inherited | row.cells)


def _text(node: yaml.Node, path: Path) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise ExportError(f"{place_of(path, node)}: a single value belongs here. Put quotes round text with brackets.")
    return str(node.value)
