"""Checking the rows of an --io file and matching them to the circuit's sensors and actions."""

import re
from dataclasses import dataclass
from pathlib import Path

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.errors import ExportError
from hw_export.files.numbers import NumberReader
from hw_export.files.text import NARROW, key_of
from hw_export.ports.io_file.fields import BOOLEANS, DIRECTIONS, Entry
from hw_export.ports.io_file.rows import read_entries
from hw_export.ports.names import Channels, channels_of

MAX_WORD_BITS = 32


@dataclass(frozen=True)
class Channel:
    """What the file says of one word, and where. None leaves the choice to the export."""

    place: str = ""
    name: str | None = None
    bits: int | None = None
    signed: bool | None = None
    scale: float | None = None
    offset: float | None = None
    lsb: int | None = None


def read_channels(path: Path, circuit: Circuit) -> tuple[list[Channel], list[Channel]]:
    """Return one Channel for each sensor and one for each action."""
    rows, delimiter = read_entries(path)
    if not rows:
        raise ExportError(f"{path} lists no channels. --io-template writes a file to start from.")
    numbers, result = NumberReader(delimiter), []
    directions = _directions(rows, len(circuit.sensors), len(circuit.actions))
    for direction, known in zip(("input", "output"), channels_of(circuit), strict=True):
        listed = [row for row, its in zip(rows, directions, strict=True) if its == direction]
        channels = [Channel()] * len(known.names)
        for row, index in zip(listed, _indices(listed, known, direction), strict=True):
            if channels[index].place:
                raise ExportError(f"{row.place}: {direction} {index} is described twice. Keep one.")
            channels[index] = _channel(row, numbers)
        _check_names(channels, known.names)
        result.append(channels)
    numbers.settle()
    return result[0], result[1]


def _directions(rows: list[Entry], sensors: int, actions: int) -> list[str]:
    if not any("direction" in row.cells for row in rows):
        if len(rows) not in (sensors, sensors + actions):
            raise ExportError(
                f"{rows[0].place}: with no direction column the file must list the {sensors} inputs and then all or "
                f"none of the {actions} outputs, but it has {len(rows)} rows. Add the columns direction and index."
            )
        return ["input" if position < sensors else "output" for position in range(len(rows))]
    for place, cells in rows:
        if key_of(text := cells.get("direction", "")) not in DIRECTIONS:
            raise ExportError(f"{place}: the direction is {text!r}. Write input or output.")
    return [DIRECTIONS[key_of(row.cells["direction"])] for row in rows]


def _indices(rows: list[Entry], known: Channels, direction: str) -> list[int]:
    """Match rows by index, else by the circuit's own names, else by position."""
    if any("index" in row.cells for row in rows):
        return [_index(row, known, direction) for row in rows]
    named = [known.named(cells.get("name", ""), place, positions=False) for place, cells in rows]
    if None not in named:
        return [index for index in named if index is not None]
    if len(rows) != len(known.names):
        raise ExportError(
            f"{rows[-1].place}: the file lists {len(rows)} {direction}s, but the circuit has {len(known.names)}. "
            "List them all in order, or give each an index."
        )
    for position, (row, index) in enumerate(zip(rows, named, strict=True)):
        if index not in (None, position):
            raise ExportError(
                f"{row.place}: {known.names[index]!r} is {direction} {index} of the circuit, but stands at {position}. "
                "Give each row an index."
            )
    return list(range(len(rows)))


def _index(row: Entry, known: Channels, direction: str) -> int:
    if "index" not in row.cells:
        raise ExportError(f"{row.place}: this {direction} has no index, though others have. Give it one.")
    text = row.cells["index"]
    return (
        _whole(row, "index", 0, len(known.names) - 1) if re.match(r"[+\d.,]+$", text) else known.index(text, row.place)
    )


def _channel(row: Entry, numbers: NumberReader) -> Channel:
    place, cells = row
    scale, offset = (numbers.read(cells[key], place, key) if key in cells else None for key in ("scale", "offset"))
    if scale is None and offset is not None:
        raise ExportError(f"{place}: there is an offset but no scale. Give both, or neither for an automatic range.")
    if scale == 0:
        raise ExportError(f"{place}: the scale is 0. Give the value of one step, with all its digits.")
    if max(abs(scale or 0), abs(offset or 0)) > FLOAT32_MAX or 0 < abs(scale or 0) < 1e-60:
        raise ExportError(f"{place}: the scale or offset is beyond what a float32 can hold. Check the exponent.")
    signed = BOOLEANS.get(cells.get("signed", "").translate(NARROW).casefold())
    if "signed" in cells and signed is None:
        other = "" if cells["signed"].isascii() else ", or save the file as UTF-8 if those are not your letters"
        raise ExportError(f"{place}: signed is {cells['signed'][:80]!r}. Write true or false{other}.")
    if re.search(r"[\x00-\x1f\x7f]", cells.get("name", "")):
        raise ExportError(f"{place}: the name holds a line break or a control character. Delete it.")
    bits = _whole(row, "bits", 1, MAX_WORD_BITS) if "bits" in cells else None
    lsb = _whole(row, "lsb", 0, 1 << 24) if "lsb" in cells else None
    return Channel(place, cells.get("name"), bits, signed, scale, offset, lsb)


def _whole(row: Entry, field: str, low: int, high: int) -> int:
    match = re.fullmatch(r"\+?(\d{1,9})([.,]0*)?", text := row.cells[field])
    if not match or not low <= int(match[1]) <= high:
        raise ExportError(f"{row.place}: {field} is {text[:80]!r}. Give a whole number from {low} to {high}.")
    return int(match[1])


def _check_names(channels: list[Channel], defaults: list[str]) -> None:
    taken = {default for channel, default in zip(channels, defaults, strict=True) if channel.name is None}
    for channel in channels:
        if channel.name in taken:
            raise ExportError(f"{channel.place}: another channel is named {channel.name!r} too. Rename one.")
        if channel.name is not None:
            taken.add(channel.name)
