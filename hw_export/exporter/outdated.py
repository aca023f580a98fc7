"""What other tools have built in an export folder, and a new export is about to leave behind."""

from collections.abc import Iterable
from pathlib import Path

# What each kind of result is built from, and where it lies.
_RESULTS = {
    ("rtl/", "board/"): ("board/*.bin", "board/*.bit", "board/*.fs", "board/build", "board/project", "board/reports"),
    ("rtl/", "vivado/"): ("vivado/project", "vivado/reports"),
    ("rtl/", "vivado/", "driver/"): ("vivado/ip_project", "vivado/ip_repo"),
    ("c/",): ("c/*_test", "c/*.exe", "c/*.o", "c/*.su", "c/*.a", "c/*.so"),
    ("driver/",): ("driver/*.o", "driver/*.a", "driver/*.so"),
}


def outdated_results(folder: Path, changed: Iterable[str]) -> list[str]:
    """Name the results that were built from any of the files that change, appear or go."""
    parts = {name.partition("/")[0] + "/" for name in changed}
    patterns = [pattern for sources, own in _RESULTS.items() if parts.intersection(sources) for pattern in own]
    return sorted(path.relative_to(folder).as_posix() for pattern in patterns for path in folder.glob(pattern))
