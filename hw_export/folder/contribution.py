"""What one back end adds to an export."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Contribution:
    """
    :param files: Their text, by path inside the folder.
    :param manifest: Entries at the top level of ``manifest.json``.
    """

    files: Mapping[str, str]
    manifest: Mapping[str, Any] = field(default_factory=dict)
