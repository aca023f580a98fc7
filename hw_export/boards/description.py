"""A board's part, clock and pins, and the YAML file that gives them."""

import difflib
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export.boards.toolchains import Toolchain, toolchain_for
from hw_export.errors import ExportError
from hw_export.files.text import decode, read_bytes
from hw_export.files.yaml_file import MAX_BYTES, Document, read_yaml
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART, is_gowin
from hw_export.link.emit import DEFAULT_BAUD, bit_cycles

FORMAT_VERSION = 1
KNOWN_BOARDS = ("icebreaker", "ulx3s", "tang-nano-9k", "arty-a7")
DEFAULT_IO_STANDARD = "LVCMOS33"

_FIELDS = ("format_version", "name", "part", "family", "clock_mhz", "baud", "io_standard", "loader", "pins")
_PORTS = {"clock": "clk", "rx": "rx", "tx": "tx", "reset": "reset", "test_led": "test_led", "safe_led": "safe_led"}
_INPUTS = ("clock", "rx", "reset")
_REQUIRED_PINS = ("clock", "rx", "tx")
# What each value may look like. They all end up in scripts, where none of these needs quoting.
_FORMS = {
    "part": (r"[A-Za-z0-9][\w/-]{0,63}", "iCE40UP5K-SG48"),
    "family": (r"(?i)GW\w{2,4}-\w{1,4}", "GW1N-9C"),
    "io_standard": (r"\w{1,32}", DEFAULT_IO_STANDARD),
    "loader": (r"\w[\w.-]{0,63}", "ice40_generic"),
    "pin": (r"[A-Za-z]{0,2}\d{1,3}", "35 or G2"),
    "active": (r"(?i)low|high", "low or high"),
    "clock_mhz": (r"\+?\d{1,3}(\.\d*)?([eE][-+]?\d)?", "12 or 33.333, in MHz and with no unit"),
    "baud": (r"\+?\d[\d_]{0,9}(\.\d*)?([eE]\+?\d)?", "115200"),
}


@dataclass(frozen=True)
class Pin:
    """A port of the top level, and where it leaves the package."""

    port: str
    site: str
    is_input: bool
    active_low: bool
    io_standard: str

    @property
    def pull(self) -> str | None:
        """The level at which a resistor holds an input that nothing drives."""
        return {"rx": "UP", "reset": "UP" if self.active_low else "DOWN"}.get(self.port)


@dataclass(frozen=True)
class BoardSpec:
    """A board file's content; docs/boards.md explains the fields.

    :param pins: By their port's name.
    :param known: The name that ``--board`` has for it, if it ships with the package.
    :param text: The file itself.
    """

    name: str
    part: str
    family: str
    clock_mhz: float
    baud: int
    loader: str | None
    pins: dict[str, Pin]
    known: str | None
    text: str
    bridge_ms: float = 16.0

    @property
    def toolchain(self) -> Toolchain:
        return toolchain_for(self.part, self.family)

    @property
    def clock_hz(self) -> int:
        return round(self.clock_mhz * 1e6)


def load_board(board: str | PathLike[str], part: str = DEFAULT_PART, clock_mhz: float = DEFAULT_CLOCK_MHZ) -> BoardSpec:
    """Return a board by its name or from its file.

    :param part: Another chip in the same package, for a board that is sold in several sizes.
    :param clock_mhz: If given, it must be the board's.
    """
    found = _read_board(board)
    # By identity, since a value that the user gave counts even if it equals the default.
    if clock_mhz is not DEFAULT_CLOCK_MHZ and clock_mhz != found.clock_mhz:
        raise ExportError(f"The clock of {found.name} is {found.clock_mhz:g} MHz, not {clock_mhz:g}. Drop --clock-mhz.")
    if part is DEFAULT_PART:
        return found
    own, other = found.toolchain, toolchain_for(part, found.family)
    if (own.constraints, own.package) != (other.constraints, other.package):
        raise ExportError(
            f"The pins of {found.name} are those of {found.part}, and {part} has another family or package. "
            "Drop --part, or describe your board in a file."
        )
    return replace(found, part=part)


def _read_board(board: str | PathLike[str]) -> BoardSpec:
    spellings = {_letters(name): name for name in KNOWN_BOARDS}
    known = spellings.get(_letters(board)) if isinstance(board, str) else None
    if known is None and not os.path.lexists(board):
        close = difflib.get_close_matches(_letters(os.fspath(board)), spellings, n=1)
        remedy = f"Did you mean {spellings[close[0]]}?" if close else f"Give {', '.join(KNOWN_BOARDS)} or a YAML file."
        raise ExportError(f"{os.fspath(board)!r} is neither a known board nor a file. {remedy}")
    path = Path(__file__).with_name("known") / f"{known}.yml" if known else Path(board)
    return _Reader(read_yaml(path)).board(known)


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


class _Reader:
    """Values are read as they were typed, so that YAML cannot take the pin 010 or E3 for some other number."""

    def __init__(self, document: Document) -> None:
        self._document = document

    def board(self, known: str | None) -> BoardSpec:
        path, data = self._document.path, self._document.data
        if isinstance(data, dict) and data.get("format_version", FORMAT_VERSION) not in (FORMAT_VERSION, "1", None):
            raise self._error(
                ("format_version",), f"this release reads only format_version {FORMAT_VERSION}. Upgrade sb3-dwc."
            )
        fields = self._mapping((), _FIELDS, required=("part", "clock_mhz", "pins"))
        part, clock_mhz = self._value(fields["part"], "part"), float(self._value(fields["clock_mhz"], "clock_mhz"))
        values = {name: self._value(keys, name) for name, keys in fields.items() if name in _FORMS}
        if is_gowin(part) and "family" not in values:
            raise self._error(fields["part"], "a Gowin part needs its die too. Add a line like `family: GW1N-9C`.")
        if not 1 <= clock_mhz <= 1000:
            raise self._error(fields["clock_mhz"], f"a clock of {clock_mhz:g} MHz is out of range. Give 1 to 1000.")
        name = " ".join(self._document.spellings.get(fields.get("name", ()), path.stem).split())[:80]
        pins = self._pins(fields["pins"], values.get("io_standard", DEFAULT_IO_STANDARD))
        family, baud = values.get("family", "").upper(), round(float(values.get("baud", DEFAULT_BAUD)))
        text, _ = decode(path, read_bytes(path, MAX_BYTES))
        board = BoardSpec(name, part, family, clock_mhz, baud, values.get("loader"), pins, known, text)
        with self._blaming(fields["part"]):
            toolchain_for(part, family)
        with self._blaming(fields.get("baud", fields["clock_mhz"])):
            bit_cycles(board.clock_hz, baud)
        return board

    def _pins(self, keys: tuple[Any, ...], io_standard: str) -> dict[str, Pin]:
        roles = self._mapping(keys, (*_PORTS, "high"), required=_REQUIRED_PINS)
        places = [(role, _PORTS[role], roles[role]) for role in _PORTS if role in roles]
        if high := roles.get("high"):
            listed = self._at(high)
            each = [(*high, i) for i in range(len(listed))] if isinstance(listed, list) else [high]
            places += [("high", f"high_{i}", own) for i, own in enumerate(each)]
        pins: dict[str, Pin] = {}
        sites: dict[str, str] = {}
        for role, port, own in places:
            options = ("pin", "io_standard") + ("active",) * (role not in (*_REQUIRED_PINS, "high"))
            fields = self._mapping(own, options, ("pin",)) if isinstance(self._at(own), dict) else {"pin": own}
            values = {name: self._value(place, name).upper() for name, place in fields.items()}
            site = re.sub(r"(?<!\d)0+(?=\d)", "", values["pin"])
            if site in sites:
                raise self._error(own, f"pin {site} is given to both {sites[site]} and {role}. Correct one.")
            sites[site] = role
            standard = values.get("io_standard", io_standard.upper())
            pins[port] = Pin(port, site, role in _INPUTS, values.get("active") == "LOW", standard)
        return pins

    def _mapping(
        self, keys: tuple[Any, ...], allowed: Collection[str], required: Collection[str]
    ) -> dict[str, tuple[Any, ...]]:
        """Return the keys that lead to each field that is not blank."""
        mapping = self._at(keys)
        if not isinstance(mapping, dict):
            raise self._error(keys, f"lines of `field: value` belong here, with {', '.join(required)} among them.")
        fields = {}
        for key, value in mapping.items():
            name = re.sub(r"[- ]", "_", str(key).strip().lower())
            if name not in allowed:
                close = difflib.get_close_matches(name, allowed, n=1, cutoff=0.5)
                remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(allowed)}."
                raise self._error((*keys, key), f"the field {key!r:.80} does not belong here. {remedy}")
            if name in fields:
                raise self._error((*keys, key), f"{name} is given twice. Keep one.")
            if value is not None:
                fields[name] = (*keys, key)
        if missing := [name for name in required if name not in fields]:
            raise self._error(keys, f"there is no {' and no '.join(missing)}. docs/boards.md shows a whole file.")
        return fields

    def _value(self, keys: tuple[Any, ...], field: str) -> str:
        form, example = _FORMS[field]
        text = self._document.spellings.get(keys, str(self._at(keys))).strip()
        if not re.fullmatch(form, text, re.ASCII):
            raise self._error(keys, f"{text!r:.80} cannot be the {field}. Write it like {example}.")
        return text

    def _at(self, keys: tuple[Any, ...]) -> Any:
        value = self._document.data
        for key in keys:
            value = value[key]
        return value

    @contextmanager
    def _blaming(self, keys: tuple[Any, ...]) -> Iterator[None]:
        try:
            yield
        except ExportError as error:
            raise self._error(keys, str(error)) from None

    def _error(self, keys: tuple[Any, ...], message: str) -> ExportError:
        return ExportError(f"{self._document.place(*keys)}: {message}")
