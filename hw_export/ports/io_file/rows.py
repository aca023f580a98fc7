"""Splitting a YAML or CSV file into rows of text cells, each of which remembers its line."""

import csv
import difflib
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from hw_export.errors import ExportError, ExportWarning
from hw_export.files.text import read_text

FORMAT_VERSION = 1
MAX_BYTES = 4 << 20

_SPELLINGS = {
    "direction": ("dir",),
    "index": ("channel",),
    "name": (),
    "bits": ("width",),
    "signed": ("signedness",),
    "scale": ("gain",),
    "offset": (),
    "lsb": (),
    "note": ("notes", "comment", "comments", "remark", "remarks", "description", "unit", "units", "origin"),
}
FIELDS = {spelling: name for name, others in _SPELLINGS.items() for spelling in (name, *others)}
DIRECTIONS = {
    spelling: direction
    for direction, stems in (("input", "in input sensor obs observation"), ("output", "out output action actuator"))
    for stem in stems.split()
    for spelling in (stem, f"{stem}s")
}


@dataclass(frozen=True)
class Cell:
    text: str
    place: str


@dataclass
class Row:
    """One channel. Blank cells are left out."""

    place: str
    cells: dict[str, Cell] = field(default_factory=dict)

    def add(self, name: str, text: str, place: str) -> None:
        if name != "note" and (text := _clean(text)):
            self.cells[name] = Cell(text, place)


def read_rows(path: Path) -> tuple[list[Row], str]:
    """Return the rows and the CSV delimiter, which is empty for YAML. The content decides which it is."""
    text = read_text(path, MAX_BYTES)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ExportError(f"{path}, line {line}: a NUL byte stands here. Save the file as plain YAML or CSV text.")
    lines = text.split("\n")
    sections = any(
        re.match(rf"(?i)[{{\s\"']*({'|'.join(DIRECTIONS)})[\"']?\s*:\s*($|[\[{{#&])", line) for line in lines
    )
    if not sections and (header := _find_header(lines)):
        start, delimiter = header
        return list(_csv_rows(path, lines, start, delimiter)), delimiter
    if not sections and path.suffix.lower() not in (".yml", ".yaml", ".json"):
        raise ExportError(
            f"{path}, line 1: no header row follows. Start with the row direction,index,name,bits,signed,scale,offset."
        )
    return list(_yaml_rows(path, text)), ""


def _clean(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).replace("\xa0", " ").strip()


def _key(text: str) -> str:
    """Lower the case and drop a remark in brackets, as in "Scale (V/LSB)"."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", _clean(text)).strip("\"'").casefold()


def _field(text: str, place: str, taken: list[str]) -> str:
    name = FIELDS.get(_key(text))
    if name is None:
        close = difflib.get_close_matches(_key(text), FIELDS, n=1)
        remedy = f"Did you mean {close[0]!r}?" if close else "Use index, name, bits, signed, scale, offset or note."
        if text[:1].isdigit():
            remedy = "If it is the end of a number, write a decimal point for the comma before it."
        raise ExportError(f"{place}: the field {text!r} is unknown. {remedy}")
    if name in taken and name != "note":
        raise ExportError(f"{place}: {name!r} is given twice. Keep one.")
    return name


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """Return the first line that names two columns, and its delimiter. Whatever stands above it is a title."""
    for number, line in enumerate(lines[:100]):
        known = {d: len({FIELDS.get(_key(cell)) for cell in line.split(d)} - {None, "note"}) for d in ",;\t|"}
        delimiter = max(known, key=known.__getitem__)
        if known[delimiter] >= 2 and not _is_comment(line):
            return number, delimiter
    return None


def _is_comment(line: str) -> bool:
    return re.match(r"\s*\"?#($|[^,;\t|])", line) is not None


def _csv_records(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    text = "\n".join("" if _is_comment(line) else line for line in lines[start:])
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    while True:
        place = f"{path}, line {start + reader.line_num + 1}"
        try:
            cells = next(reader, None)
        except csv.Error as error:
            raise ExportError(f"{place}: this is not CSV ({error}). Check the quotes.") from None
        if cells is None:
            return
        if any(map(_clean, cells)):
            yield place, [_clean(cell) for cell in cells]


def _csv_rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    records = _csv_records(path, lines, start, delimiter)
    place, header = next(records)
    while not header[-1]:
        header.pop()
    columns: list[str] = []
    # Beside a full description of each word, another column cannot be a misspelt one, such as "zero" for "offset".
    complete = {"name", "bits", "signed", "scale", "offset"} <= {FIELDS.get(_key(title)) for title in header}
    for title in header:
        foreign = complete and title and not difflib.get_close_matches(_key(title), FIELDS, cutoff=0.75)
        if foreign:
            warnings.warn(f"{place}: the column {title!r} is ignored.", ExportWarning, stacklevel=2)
        columns.append(_field(title, place, columns) if title and not foreign else "note")
    for place, cells in records:
        if cells[: len(header)] == header:  # two tables pasted one under the other
            continue
        if len(cells) < len(columns) or any(cells[len(columns) :]):
            remedy = "Give every column a cell, even if blank."
            if len(cells) > len(columns) and delimiter == ",":
                remedy = "Write decimal points, and put quotes round any text that holds a comma."
            raise ExportError(f"{place}: {len(cells)} cells stand under {len(columns)} columns. {remedy}")
        row = Row(place)
        for name, text in zip(columns, cells, strict=False):
            row.add(name, text, place)
        yield row


def _yaml_rows(path: Path, text: str) -> Iterator[Row]:
    # Nodes keep their lines and spelling: loading would make `no` a boolean, `1e-3` a string and `012` ten.
    def place(node: yaml.Node) -> str:
        return f"{path}, line {node.start_mark.line + 1}"

    root = _compose(path, text)
    if isinstance(root, yaml.SequenceNode):
        yield from (_yaml_row(item, place(item), path) for item in root.value)
        return
    if not isinstance(root, yaml.MappingNode):
        raise ExportError(f"{path}, line 1: there are no channels. List them under `inputs:` and `outputs:`.")
    manifest, seen = any(key.value == "latency" for key, _ in root.value), set()
    for key, section in root.value:
        name = _key(str(key.value))
        if name == "format_version" and section.value != str(FORMAT_VERSION):
            raise ExportError(
                f"{place(key)}: this release reads format_version {FORMAT_VERSION} only. Mend it, or upgrade sb3-dwc."
            )
        if name in ("format_version", "title", "templates") or (manifest and name not in ("inputs", "outputs")):
            continue
        if name not in DIRECTIONS:
            raise ExportError(f"{place(key)}: the section {name!r} is unknown. Use `inputs:` and `outputs:`.")
        if DIRECTIONS[name] in seen:
            raise ExportError(f"{place(key)}: the section {name!r} is given twice. Join the two.")
        seen.add(DIRECTIONS[name])
        if isinstance(section, yaml.ScalarNode) and not _is_null(section):
            raise ExportError(f"{place(key)}: {name!r} must hold a list of channels, each starting with `- `.")
        for item in () if _is_null(section) else section.value:
            label, body = item if isinstance(section, yaml.MappingNode) else (None, item)
            row = _yaml_row(body, place(label or body), path)
            if label is not None:
                row.add("index" if "name" in row.cells else "name", str(label.value), row.place)
            row.cells.setdefault("direction", Cell(name, row.place))
            yield row


def _compose(path: Path, text: str) -> yaml.Node | None:
    try:
        # YAML forbids tabs and no-break spaces in most places, yet editors and web pages put them there.
        return yaml.compose(text.replace("\xa0", " ").expandtabs(4), yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ExportError(f"{path}, line {line}: this is not YAML ({error.problem}). Check the indentation.") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ExportError(f"{path}, line {line}: a control character stands here. Delete it.") from None
    except RecursionError:
        raise ExportError(f"{path} nests too deeply to be a list of channels.") from None


def _yaml_row(node: yaml.Node, place: str, path: Path, merging: bool = False) -> Row:
    if not isinstance(node, yaml.MappingNode):
        raise ExportError(f"{place}: a channel must be a set of fields, such as {{name: angle, bits: 12}}.")
    row, taken = Row(place), list[str]()
    merged: dict[str, Cell] = {}
    for key, value in node.value:
        here = f"{path}, line {key.start_mark.line + 1}"
        if key.value == "<<" and not merging:
            merged |= _yaml_row(value, here, path, merging=True).cells
            continue
        taken.append(_field(str(key.value), here, taken))
        if not isinstance(value, yaml.ScalarNode):
            raise ExportError(f"{here}: {key.value!r} must be a single value. Put quotes round text with brackets.")
        row.add(taken[-1], "" if _is_null(value) else value.value, here)
    return Row(place, merged | row.cells)


def _is_null(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"
