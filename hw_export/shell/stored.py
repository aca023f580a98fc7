"""The shell in an export folder's manifest."""

import math
from os import PathLike
from pathlib import Path

from hw_export.errors import ExportError
from hw_export.folder import manifest
from hw_export.folder.exported import Exported
from hw_export.shell.design import MAX_CYCLES, SHELL_CYCLES, Shell, build_shell


def read_shell(folder: str | PathLike[str]) -> Shell:
    """Return the shell of an export folder, or the one that ``--shell`` would have given it."""
    found, path = Exported.open(folder), Path(folder) / manifest.NAME
    circuit, interface, top, latency = found.circuit, found.interface, found.top, found.latency
    try:
        clock_mhz = float(found.document["clock_mhz"])
        if not 0 < clock_mhz < math.inf:
            raise ValueError
        if (fields := found.document.get("shell")) is None:
            return build_shell(circuit, interface, top, latency, clock_mhz, interval=found.interval)
        words, period, timeout = tuple(map(int, fields["safe_words"])), int(fields["period"]), int(fields["timeout"])
        shell = Shell(
            circuit, interface, top, latency + SHELL_CYCLES, clock_mhz, period, timeout, words, found.interval
        )
        fits = all(port.lowest <= word <= port.highest for port, word in zip(interface.outputs, words, strict=True))
        fits &= 0 <= period <= MAX_CYCLES and 0 <= timeout <= MAX_CYCLES
        if fits and int(fields["checksum"], 16) == shell.checksum:
            return shell
    except ExportError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError):
        pass
    raise ExportError(f"{path} is damaged, or does not belong to the circuit.json beside it. Export the model again.")


def folder_checksum(folder: str | PathLike[str]) -> int:
    """Return the checksum that hardware built from this export folder reports."""
    return read_shell(folder).checksum
