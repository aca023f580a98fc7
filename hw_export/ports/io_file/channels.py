"""Checking the rows of an --io file and matching them to the circuit's sensors and actions."""

import re
from dataclasses import dataclass
from pathlib import Path

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.errors import ExportError, warn
from hw_export.ports.io_file.fields import BOOLEANS, DIRECTIONS, Cell, Row, key_of
from hw_export.ports.io_file.numbers import NumberReader
from hw_export.ports.io_file.rows import read_rows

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
    rows, delimiter = read_rows(path)
    doubts = [f"{row.place} looks like a channel, but {row.doubt}, or delete the line." for row in rows if row.doubt]
    rows = [row for row in rows if not row.doubt]
    # Such a line can be passed over only if no channel is left for it to describe.
    if doubts and len(rows) < len(circuit.sensors) + len(circuit.actions):
        raise ExportError(doubts[0])
    if doubts:
        warn(f"{doubts[0]} It is not read.")
    if not rows:
        raise ExportError(f"{path} lists no channels. --io-template writes a file to start from.")
    numbers = NumberReader((row.cells[k] for row in rows for k in ("scale", "offset") if k in row.cells), delimiter)
    names = {
        "input": [sensor.name for sensor in circuit.sensors],
        "output": [action.name for action in circuit.actions],
    }
    directions = _directions(rows, names)
    result = []
    for direction, defaults in names.items():
        listed = [row for row, its in zip(rows, directions, strict=True) if its == direction]
        channels = [Channel()] * len(defaults)
        for row, index in zip(listed, _indices(listed, defaults, direction), strict=True):
            if channels[index].place:
                raise ExportError(f"{row.place}: {direction} {index} is described twice. Keep one.")
            channels[index] = _channel(row, numbers)
        _check_names(channels, defaults)
        result.append(channels)
    return result[0], result[1]


def _directions(rows: list[Row], names: dict[str, list[str]]) -> list[str]:
    if not any("direction" in row.cells for row in rows):
        sensors, actions = len(names["input"]), len(names["output"])
        if len(rows) not in (sensors, sensors + actions):
            raise ExportError(
                f"{rows[0].place}: with no direction column the file must list the {sensors} inputs and then all or "
                f"none of the {actions} outputs, but it has {len(rows)} rows. Add the columns direction and index."
            )
        return ["input" if position < sensors else "output" for position in range(len(rows))]
    directions = []
    for row in rows:
        text = row.cells.get("direction", Cell("", "")).text
        if key_of(text) not in DIRECTIONS:
            raise ExportError(f"{row.place}: the direction is {text!r}. Write input or output.")
        directions.append(DIRECTIONS[key_of(text)])
    return directions


def _indices(rows: list[Row], defaults: list[str], direction: str) -> list[int]:
    """Match rows by index, else by the circuit's own names, else by position."""
    positions = {name.casefold(): index for index, name in enumerate(defaults)}
    if any("index" in row.cells for row in rows):
        return [_index(row, positions, len(defaults), direction) for row in rows]
    named = [positions.get(row.cells["name"].text.casefold()) if "name" in row.cells else None for row in rows]
    if None not in named:
        return [index for index in named if index is not None]
    if len(rows) != len(defaults):
        raise ExportError(
            f"{rows[-1].place}: the file lists {len(rows)} {direction}s, but the circuit has {len(defaults)}. "
            "List them all in order, or give each an index."
        )
    for position, (row, index) in enumerate(zip(rows, named, strict=True)):
        if index not in (None, position):
            raise ExportError(
                f"{row.place}: {defaults[index]!r} is {direction} {index} of the circuit, but stands at {position}. "
                "Give each row an index."
            )
    return list(range(len(rows)))


def _index(row: Row, positions: dict[str, int], count: int, direction: str) -> int:
    if "index" not in row.cells:
        raise ExportError(f"{row.place}: this {direction} has no index, though others have. Give it one.")
    cell = row.cells["index"]
    if cell.text.casefold() in positions:
        return positions[cell.text.casefold()]
    return _whole(cell, f"index of an {direction}", 0, count - 1)


def _channel(row: Row, numbers: NumberReader) -> Channel:
    cells = row.cells
    scale, offset = (numbers.read(cells[key], key) if key in cells else None for key in ("scale", "offset"))
    if scale is None and offset is not None:
        raise ExportError(
            f"{row.place}: there is an offset but no scale. Give both, or neither for an automatic range."
        )
    if scale == 0:
        raise ExportError(f"{cells['scale'].place}: the scale is 0. Give the value of one step, with all its digits.")
    if max(abs(scale or 0), abs(offset or 0)) > FLOAT32_MAX or 0 < abs(scale or 0) < 1e-60:
        raise ExportError(f"{row.place}: the scale or offset is beyond what a float32 can hold. Check the exponent.")
    if "signed" in cells and cells["signed"].text.casefold() not in BOOLEANS:
        raise ExportError(f"{cells['signed'].place}: signed is {cells['signed'].text!r}. Write true or false.")
    if "name" in cells and re.search(r"[\x00-\x1f\x7f]", cells["name"].text):
        raise ExportError(f"{cells['name'].place}: the name holds a line break or a control character. Delete it.")
    return Channel(
        place=row.place,
        name=cells["name"].text if "name" in cells else None,
        bits=_whole(cells["bits"], "width in bits", 1, MAX_WORD_BITS) if "bits" in cells else None,
        signed=BOOLEANS[cells["signed"].text.casefold()] if "signed" in cells else None,
        scale=scale,
        offset=offset,
        lsb=_whole(cells["lsb"], "lsb, a position on the bus,", 0, 1 << 24) if "lsb" in cells else None,
    )


def _whole(cell: Cell, what: str, low: int, high: int) -> int:
    match = re.fullmatch(r"\+?(\d{1,9})([.,]0*)?", cell.text)
    if not match or not low <= int(match[1]) <= high:
        raise ExportError(f"{cell.place}: the {what} is {cell.text!r}. Give a whole number from {low} to {high}.")
    return int(match[1])


def _check_names(channels: list[Channel], defaults: list[str]) -> None:
    taken = {default for channel, default in zip(channels, defaults, strict=True) if channel.name is None}
    for channel in channels:
        if channel.name in taken:
            raise ExportError(f"{channel.place}: another channel is named {channel.name!r} too. Rename one.")
        if channel.name is not None:
            taken.add(channel.name)
