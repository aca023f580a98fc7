"""A board's part, clock and pins, and the YAML file that gives them."""

import os
import re
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Annotated

from msgspec import Struct

from hw_export.boards.toolchains import Toolchain, toolchain_for
from hw_export.errors import ExportError, did_you_mean
from hw_export.files.schema import check_version, fields_of, form, like, read_struct, read_value, spelt
from hw_export.files.text import read_text
from hw_export.files.yaml_file import MAX_BYTES, Node, parse_yaml
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART, is_gowin
from hw_export.link.emit import DEFAULT_BAUD, bit_cycles

FORMAT_VERSION = 1
KNOWN_BOARDS = ("icebreaker", "ulx3s", "tang-nano-9k", "arty-a7")
DEFAULT_IO_STANDARD = "LVCMOS33"

_INPUTS = ("clock", "rx", "reset")
_REQUIRED_PINS = ("clock", "rx", "tx")
_ROLES = (*_REQUIRED_PINS, "reset", "test_led", "safe_led", "high")
# Text ends up in scripts, where none of these forms needs quoting. The pin 010 or E3 is text too.
_Site = Annotated[str, like("35 or G2", r"[A-Za-z]{0,2}\d{1,3}")]
_Standard = Annotated[str, like(DEFAULT_IO_STANDARD, r"\w{1,32}")]


class _File(Struct):
    part: Annotated[str, like("iCE40UP5K-SG48", r"[A-Za-z0-9][\w/-]{0,63}")]
    clock_mhz: Annotated[float, form("Give 1 to 1000, in MHz and with no unit.", ge=1, le=1000)]
    name: Annotated[str, form("Write some words.")] = ""
    family: Annotated[str, like("GW1N-9C", r"[Gg][Ww]\w{2,4}-\w{1,4}")] = ""
    baud: Annotated[float, form("Write it like 115200.", ge=0, le=1e12)] = DEFAULT_BAUD
    bridge_ms: Annotated[float, form("Give 0 to 1000, in milliseconds and with no unit.", ge=0, le=1000)] = 16.0
    io_standard: _Standard = DEFAULT_IO_STANDARD
    loader: Annotated[str, like("ice40_generic", r"\w[\w.-]{0,63}")] | None = None


class _Wire(Struct):
    pin: _Site
    io_standard: _Standard = ""


class _Switch(_Wire):
    active: Annotated[str, like("low or high", "(?i:low|high)")] = "high"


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
    :param bridge_ms: How long the USB bridge may hold a reply back.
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
    bridge_ms: float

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
        remedy = did_you_mean(board, KNOWN_BOARDS, f"Give {', '.join(KNOWN_BOARDS)} or a YAML file.")
        raise ExportError(f"{os.fspath(board)!r} is neither a known board nor a file. {remedy}")
    path = Path(__file__).with_name("known") / f"{known}.yml" if known else Path(board)
    text = read_text(path, MAX_BYTES)
    check_version(root := parse_yaml(path, text), FORMAT_VERSION)
    file, nodes = read_struct(root, _File, "pins", "format_version")
    if "pins" not in nodes:
        raise root.error("there are no pins. Under `pins:`, give clock, rx and tx a pin each.")
    if is_gowin(file.part) and not file.family:
        raise nodes["part"].error("a Gowin part needs its die too. Add a line like `family: GW1N-9C`.")
    name, family, baud = " ".join((file.name or path.stem).split())[:80], file.family.upper(), round(file.baud)
    pins = _pins(nodes["pins"], file.io_standard)
    found = BoardSpec(name, file.part, family, file.clock_mhz, baud, file.loader, pins, known, text, file.bridge_ms)
    blamed = nodes["part"]
    try:
        toolchain_for(found.part, family)
        blamed = nodes.get("baud", nodes["clock_mhz"])
        bit_cycles(found.clock_hz, baud)
    except ExportError as error:
        raise blamed.error(str(error)) from None
    return found


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def _pins(node: Node, io_standard: str) -> dict[str, Pin]:
    roles = {role: own for role, own in fields_of(node, spelt(*_ROLES)).items() if own.items}
    if missing := [role for role in _REQUIRED_PINS if role not in roles]:
        raise node.error(f"there is no {' and no '.join(missing)}. Give clock, rx and tx a pin each.")
    places = [(role, role.replace("clock", "clk"), roles[role]) for role in _ROLES[:-1] if role in roles]
    places += [("high", f"high_{i}", own) for i, own in enumerate(roles["high"].items if "high" in roles else ())]
    pins: dict[str, Pin] = {}
    sites: dict[str, str] = {}
    for role, port, own in places:
        schema = _Wire if role in (*_REQUIRED_PINS, "high") else _Switch
        wire = read_struct(own, schema)[0] if own.is_mapping else _Wire(read_value(own, _Site, "pin"))
        if (site := re.sub(r"(?<!\d)0+(?=\d)", "", wire.pin.upper())) in sites:
            raise own.error(f"pin {site} is given to both {sites[site]} and {role}. Correct one.")
        sites[site], active_low = role, isinstance(wire, _Switch) and wire.active.lower() == "low"
        pins[port] = Pin(port, site, role in _INPUTS, active_low, (wire.io_standard or io_standard).upper())
    return pins
