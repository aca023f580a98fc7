"""What other tools have built in an export folder, and a new export is about to leave behind."""

from collections.abc import Mapping
from pathlib import Path

from hw_export.boards.bitstream import find_bitstreams


def outdated_results(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """Return a warning for each result whose sources ``files`` change, or no longer include."""

    def stale(script: str, *parts: str) -> bool:
        sources = {folder / name: content for name, content in files.items() if name.startswith(parts)}
        same = all(path.is_file() and path.read_bytes() == content for path, content in sources.items())
        return not (same and script in files)

    cautions, reports, packaged = [], folder / "vivado" / "reports", folder / "vivado" / "ip_repo"
    if reports.is_dir() and stale("vivado/build.tcl", "rtl/", "vivado/"):
        cautions.append(f"{reports} describes the earlier design. Run build.tcl again.")
    if packaged.is_dir() and stale("vivado/package_ip.tcl", "rtl/"):
        cautions.append(f"{packaged} holds the earlier design until it is packaged again.")
    if (bitstreams := find_bitstreams(folder)) and stale("board/board.yml", "rtl/", "board/"):
        cautions += [f"{path} holds the earlier design until it is built again." for path in bitstreams]
    return cautions
