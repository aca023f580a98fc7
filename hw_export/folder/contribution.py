"""What one back end adds to an export."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Contribution:
    """
    :param files: Their text, by path inside the folder.
    :param manifest: Entries at the top level of ``manifest.json``.
    :param flags: The flags of ``sb3-dwc-export`` that ask for it again.
    """

    files: Mapping[str, str]
    manifest: Mapping[str, Any] = field(default_factory=dict)
    flags: Sequence[str] = ()
