"""The fields of a channel, how people spell them, and a channel's text as a file of any format gives it."""

import re
from typing import NamedTuple

from hw_export.files.schema import spelt

FIELDS = spelt(
    *("direction", "index", "name", "bits", "signed", "scale", "offset", "lsb"),
    direction="dir",
    index="channel",
    bits="width",
    signed="signedness",
    scale="gain",
    note="notes comment comments remark remarks description unit units origin",
)
DIRECTIONS = spelt(
    input="inputs in sensor sensors obs observation observations",
    output="outputs out action actions actuator actuators",
)
# A spreadsheet saves its booleans in the language of its menus.
_PAIRS = (
    "TRUE/FALSE YES/NO Y/N T/F 1/0 ON/OFF SIGNED/UNSIGNED S/U WAHR/FALSCH VRAI/FAUX VERDADERO/FALSO VERDADEIRO/FALSO "
    "VERO/FALSO CERT/FALS WAAR/ONWAAR SANT/FALSKT SAND/FALSK SANN/USANN TOSI/EPÄTOSI PRAWDA/FAŁSZ PRAVDA/NEPRAVDA "
    "IGAZ/HAMIS ADEVĂRAT/FALS DOĞRU/YANLIŞ ИСТИНА/ЛОЖЬ ІСТИНА/ХИБНІСТЬ ΑΛΗΘΕΣ/ΨΕΥΔΕΣ "
    "JA/NEIN JA/NEE JA/NEJ OUI/NON SI/NO SÍ/NO SIM/NÃO"
)
BOOLEANS = {word.casefold(): position % 2 == 0 for position, word in enumerate(re.split("[ /]", _PAIRS))}


class Entry(NamedTuple):
    """One channel: where it stands, and its fields that are not blank."""

    place: str
    cells: dict[str, str]
