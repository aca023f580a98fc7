"""The fields of a channel, how people spell them, and a row of text cells that remember their lines."""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass, field

from hw_export.errors import ExportError
from hw_export.files.text import clean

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
# A spreadsheet saves its booleans in the language of its menus.
_PAIRS = (
    "TRUE/FALSE YES/NO Y/N T/F 1/0 ON/OFF SIGNED/UNSIGNED S/U WAHR/FALSCH VRAI/FAUX VERDADERO/FALSO VERDADEIRO/FALSO "
    "VERO/FALSO CERT/FALS WAAR/ONWAAR SANT/FALSKT SAND/FALSK SANN/USANN TOSI/EPÄTOSI PRAWDA/FAŁSZ PRAVDA/NEPRAVDA "
    "IGAZ/HAMIS ADEVĂRAT/FALS DOĞRU/YANLIŞ ИСТИНА/ЛОЖЬ ІСТИНА/ХИБНІСТЬ ΑΛΗΘΕΣ/ΨΕΥΔΕΣ "
    "JA/NEIN JA/NEE JA/NEJ OUI/NON SI/NO SÍ/NO SIM/NÃO"
)
BOOLEAN_WORDS = re.split("[ /]", _PAIRS)
BOOLEANS = {word.casefold(): position % 2 == 0 for position, word in enumerate(BOOLEAN_WORDS)}
# East Asian keyboards type a wide form of each ASCII character.
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


@dataclass(frozen=True)
class Cell:
    text: str
    place: str


@dataclass
class Row:
    """One channel. Blank cells are left out.

    :param doubt: For a line that looks like a channel but stands where none is read, the cause and the remedy.
    """

    place: str
    cells: dict[str, Cell] = field(default_factory=dict)
    doubt: str = ""

    def add(self, name: str, text: str, place: str) -> None:
        if name != "note" and (text := clean(text)):
            self.cells[name] = Cell(text if name in ("name", "index") else text.translate(_NARROW), place)


def key_of(title: str) -> str:
    """Lower the case and drop a remark in brackets, as in "Scale (V/LSB)"."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", clean(title)[:200].translate(_NARROW)).strip("\"'.:").casefold()


def field_of(title: str, place: str, taken: Collection[str]) -> str:
    name = FIELDS.get(title) or FIELDS.get(key_of(title))
    if name is None:
        close = difflib.get_close_matches(key_of(title), [one for one in FIELDS if FIELDS[one] not in taken], n=1)
        remedy = f"Did you mean {close[0]!r}?" if close else "Use index, name, bits, signed, scale, offset or note."
        if title[:1].isdigit():
            remedy = "If it is the end of a number, write a decimal point for the comma before it."
        raise ExportError(f"{place}: the field {title[:80]!r} is unknown. {remedy}")
    if name in taken and name != "note":
        raise ExportError(f"{place}: {name!r} is given twice. Keep one.")
    return name
