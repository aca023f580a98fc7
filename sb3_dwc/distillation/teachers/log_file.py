"""A log of observations and actions, as a table whose header names them as a circuit does."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from gymnasium import spaces

from hw_export.files.numbers import NumberReader, is_number
from hw_export.files.table_file import DELIMITERS, MAX_TITLE_LINES, Row, Sheet, Table, sheets_of
from hw_export.files.text import key_of, read_bytes
from hw_export.ports.io_file.fields import BOOLEANS
from hw_export.ports.names import Channels

MAX_BYTES, MAX_LINES, MAX_COLUMNS, MIN_ROWS = 128 << 20, 1_000_000, 4096, 100
_MAX_CHOICES = 32
_ABSENT = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "+inf"}
_USUAL = re.compile(r"(obs|action)_(\d{1,4})")
# Columns that tell episodes apart, by what a new one does to them.
_CHANGES, _FALLS = {"episode", "episode_id"}, {"step", "time", "t"}
_STARTS, _ENDS = {"episode_start", "episode_starts"}, {"done", "dones", "terminated", "truncated"}
_MARKS = _CHANGES | _FALLS | _STARTS | _ENDS


@dataclass(frozen=True)
class Log:
    """Each array has the rows in their order. ``actions`` are NaN where the log has none.

    :param lost: The rows that were left out, since they lack a sensor.
    """

    path: Path
    sensors: np.ndarray
    actions: np.ndarray
    starts: np.ndarray
    lost: int
    num_envs = 1

    @property
    def observation_space(self) -> spaces.Space:
        return spaces.Box(-np.inf, np.inf, self.sensors.shape[1:])

    @property
    def action_space(self) -> spaces.Space:
        """Small whole numbers from 0 are choices."""
        known = self.actions[np.isfinite(self.actions).all(axis=1)]
        low, high = known.min(axis=0), known.max(axis=0)
        if (known % 1 == 0).all() and not low.any() and 0 < high.min() <= high.max() < _MAX_CHOICES:
            return spaces.MultiDiscrete(high.astype(int) + 1) if len(high) > 1 else spaces.Discrete(int(high[0]) + 1)
        spare = (low == high) * np.maximum(np.abs(low), 1)
        return spaces.Box(np.float32(low - spare), np.float32(high + spare))


def read_log(path: Path, names: tuple[Channels, Channels] | None = None, needed: Sequence[int] | None = None) -> Log:
    """
    :param names: The sensors and the actions. By default they are as many as the header names.
    :param needed: The sensors to read. The others are 0.
    """
    sheets = sheets_of(path, read_bytes(path, MAX_BYTES), MAX_LINES, MAX_BYTES)
    if not (tables := [table for sheet in sheets if (table := _table(sheet, names))]):
        example = ",".join([*names[0].names[:2], names[1].names[0]] if names else ["obs_0", "obs_1", "action_0"])
        raise ValueError(f"{path} has no header that names its sensors and actions. Start it with one like {example}.")
    names = names or _counted(next(tables[0].rows()))
    count = len(names[0].names)
    values, starts = map(np.concatenate, zip(*(_read(table, names, needed) for table in tables), strict=True))
    with np.errstate(over="ignore"):
        sensors = values[:, :count].astype(np.float32)
    whole = np.isfinite(sensors).all(axis=1)
    starts = np.diff(starts.cumsum()[whole], prepend=0) > 0
    if len(values) and len(empty := np.flatnonzero(np.isnan(values).all(axis=0))):
        raise ValueError(f"{path}: the column {[*names[0].names, *names[1].names][empty[0]]} is empty. Log it too.")
    if (rows := np.isfinite(values[whole]).all(axis=1).sum()) < MIN_ROWS:
        raise ValueError(f"{path} has {rows} complete rows. Log at least {MIN_ROWS}; a good student takes thousands.")
    return Log(path, sensors[whole], values[whole, count:], starts, int(np.sum(~whole)))


def _column(title: str, names: tuple[Channels, Channels], place: str) -> int | None:
    """A position in the sensors followed by the actions."""
    for first, channels in zip((0, len(names[0].names)), names, strict=True):
        for key in title, key_of(title):
            if (index := channels.named(key, place, positions=False)) is not None:
                return first + index
    return None


def _table(sheet: Sheet, names: tuple[Channels, Channels] | None) -> Table | None:
    def known(cells: list[str]) -> int:
        return sum(
            bool(_USUAL.fullmatch(key_of(own)) or (names and _column(own, names, "") is not None)) for own in cells
        )

    def find(lines: list[str]) -> Table | None:
        own = Sheet(sheet.title, sheet.where, lines)
        return own.table(lambda cells: known(cells) > 1, MAX_COLUMNS, DELIMITERS) or own.table(
            lambda cells: known(cells) > max(len(cells) / 2, 1), MAX_COLUMNS, " "
        )

    # NumPy's savetxt writes its header as a comment.
    head, rest = sheet.lines[:MAX_TITLE_LINES], sheet.lines[MAX_TITLE_LINES:]
    if table := find(sheet.lines) or find([line.lstrip("# ") for line in head] + rest):
        lines = [*head[: table.start], table.sheet.lines[table.start], *sheet.lines[table.start + 1 :]]
        return Table(Sheet(sheet.title, sheet.where, lines), table.start, table.delimiter)
    return None


def _counted(header: Row) -> tuple[Channels, Channels]:
    found = [match for title in header.cells if (match := _USUAL.fullmatch(key_of(title)))]
    sensors, actions = (
        Channels(kind, [f"{stem}_{i}" for i in range(1 + max((int(m[2]) for m in found if m[1] == stem), default=0))])
        for kind, stem in (("sensor", "obs"), ("action", "action"))
    )
    return sensors, actions


def _places(header: Row, names: tuple[Channels, Channels], needed: Sequence[int] | None) -> dict[int, int]:
    """Return the cell of each channel that has one."""
    places, everyone, count = dict[int, int](), [*names[0].names, *names[1].names], len(names[0].names)
    for cell, title in enumerate(header.cells):
        if (column := _column(title, names, header.place)) in places:
            raise ValueError(f"{header.place}: {everyone[column]} has two columns. Keep one.")
        if column is not None:
            places[column] = cell
        elif _USUAL.fullmatch(key_of(title)):
            raise ValueError(f"{header.place}: the environment has no {title}. Name the one that the log is from.")
    for column in (columns := [*(range(count) if needed is None else needed), *range(count, len(everyone))]):
        if column not in places:
            raise ValueError(
                f"{header.place}: the column {everyone[column]} is missing. A log needs one for each action, and for "
                "each sensor that the student may read."
            )
    return {column: places[column] for column in columns}


def _data(rows: Iterator[Row], header: Row, cells: list[int]) -> Iterator[Row]:
    """Leave out comments, units, the header again, and a last line that was cut off."""
    short = None
    for row in rows:
        own = [row.cells[cell] for cell in cells if cell < len(row.cells)]
        if row.is_comment or not any(is_number(text) or text.casefold() in _ABSENT - {"", "-"} for text in own):
            continue
        if short or any(row.cells[len(header.cells) :]):
            place, found, _ = short or row
            raise ValueError(
                f"{place}: {len(found)} cells stand under {len(header.cells)} columns. Give each column one cell, and "
                "write decimal points if commas separate them."
            )
        if len(own) < len(cells):
            short = row
        else:
            yield row


def _read(
    table: Table, names: tuple[Channels, Channels], needed: Sequence[int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sensors followed by the actions, and which rows start an episode."""
    header, numbers = next(rows := table.rows()), NumberReader(table.delimiter)
    places, keys = _places(header, names, needed), list(map(key_of, header.cells))
    marks = [cell for cell, key in enumerate(keys) if key in _MARKS and cell not in places.values()]
    cells, labels = [*places.values(), *marks], dict[str, int]()

    data = list(_data(rows, header, cells))
    # Episodes may have names, and times be dates. Among numbers, a word such as "Total" starts no row of the log.
    named = [own for own in marks if keys[own] in _CHANGES | _FALLS and data and not is_number(data[0].cells[own])]

    def read(text: str, place: str, cell: int) -> float:
        if (word := text.casefold()) in _ABSENT:
            return math.nan
        if not is_number(text):
            if word in BOOLEANS:
                return BOOLEANS[word]
            if cell in named:
                return labels.setdefault(text, len(labels)) if keys[cell] in _CHANGES else math.nan
        return numbers.read(text, place, header.cells[cell])

    found = [[read(row.cells[cell], row.place, cell) for cell in cells] for row in data]
    numbers.settle()
    columns = np.array(found, np.float64).reshape(-1, len(cells)).T
    values = np.zeros((len(found), len(names[0].names) + len(names[1].names)))
    values[:, list(places)], starts = columns[: len(places)].T, np.arange(len(found)) == 0
    for cell, column in zip(marks, columns[len(places) :], strict=True):
        if keys[cell] in _STARTS | _ENDS:
            starts[1:] |= (column[1:] if keys[cell] in _STARTS else column[:-1]) > 0
        else:  # A blank cell goes on as the last one.
            steps = np.diff(column[filled := np.flatnonzero(np.isfinite(column))])
            starts[filled[1:]] |= steps != 0 if keys[cell] in _CHANGES else steps < 0
    return values, starts
