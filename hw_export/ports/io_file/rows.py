"""From an --io file of any format to its entries."""

import re
from collections.abc import Iterator
from pathlib import Path

from hw_export.errors import ExportError, warn
from hw_export.files.schema import check_version, fields_of, spelt
from hw_export.files.table_file import sheets_of
from hw_export.files.text import decode, key_of, read_bytes, text_of
from hw_export.files.yaml_file import Node, parse_yaml
from hw_export.ports.io_file.fields import DIRECTIONS, FIELDS, Entry
from hw_export.ports.io_file.table import is_header, table_entries

FORMAT_VERSION = 1
MAX_BYTES, MAX_LINES, MAX_COLUMNS = 4 << 20, 20_000, 256

_SECTION = re.compile(rf"(?im)^[{{ \t\xa0\"']*({'|'.join(DIRECTIONS)})[\"']?[ \t\xa0]*:[ \t\xa0]*($|[\[{{#&])")
_SECTIONS = {word: f"{direction}s" for word, direction in DIRECTIONS.items()}
_SECTIONS |= spelt("format_version", "title", "templates")
_NO_HEADER = "no header row follows. Start with the row direction,index,name,bits,signed,scale,offset."
# A channel may have several kinds of note.
_FIELDS = {spelling: spelling if name == "note" else name for spelling, name in FIELDS.items()}


def read_entries(path: Path) -> tuple[list[Entry], str]:
    """Return the entries and the CSV delimiter, which is empty for YAML."""
    data, suffix = read_bytes(path, MAX_BYTES), path.suffix.lower()
    # Where the name does not tell, as in io.txt, a line such as `inputs:` does.
    if suffix in (".yml", ".yaml", ".json") or (suffix not in (".csv", ".xlsx") and _SECTION.search(decode(data)[0])):
        return list(_yaml_entries(parse_yaml(path, text_of(path, data)))), ""
    sheets = sheets_of(path, data, MAX_LINES)
    if not any(tables := [sheet.table(is_header, MAX_COLUMNS) for sheet in sheets]):
        raise ExportError(f"{path}, line 1: {_NO_HEADER} If it is YAML, end its name in .yml.")
    entries, delimiter = [], ""
    for sheet, table in zip(sheets, tables, strict=True):
        if table is None and key_of(sheet.title) in DIRECTIONS:
            raise ExportError(f"{sheet.where} 1: {_NO_HEADER}")
        if table is None:
            warn(f"{path}, sheet {sheet.title!r} has no header row, so it is ignored.")
            continue
        side = {"direction": sheet.title} if key_of(sheet.title) in DIRECTIONS and sum(map(bool, tables)) > 1 else {}
        entries += [Entry(place, side | cells) for place, cells in table_entries(table)]
        delimiter = table.delimiter
    return entries, delimiter


def _yaml_entries(root: Node) -> Iterator[Entry]:
    if not root.is_mapping:
        yield from (Entry(item.place, _cells(item)) for item in root.items)
        return
    check_version(root, FORMAT_VERSION)
    sections = root.entries(lambda key: key.text)
    if "latency" not in sections:  # A manifest has many other sections.
        sections = fields_of(root, _SECTIONS)
    for direction in ("inputs", "outputs"):
        section = sections.get(direction, Node("", "null", ""))
        labelled = section.entries(lambda key: key.text).items() if section.is_mapping else ()
        for label, body in labelled if section.is_mapping else (("", item) for item in section.items):
            cells = {"direction": direction} | _cells(body)
            yield Entry(body.place, cells | ({"index" if "name" in cells else "name": label} if label else {}))


def _cells(node: Node) -> dict[str, str]:
    if not node.is_mapping:
        raise node.error("a channel must be a set of fields, such as `- {name: angle, bits: 12}`.")
    return {name: own.text for name, own in fields_of(node, _FIELDS).items() if own.kind != "null" and own.text}
