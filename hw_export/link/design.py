"""The link in an export folder: its line speed, and the design that a simulator runs for it."""

from dataclasses import replace
from typing import Annotated

import msgspec

from hw_export.errors import ExportError
from hw_export.folder import manifest
from hw_export.folder.exported import Exported
from hw_export.link.emit import FEWEST_BIT_CYCLES, emit_link
from hw_export.link.frames import Frames
from hw_export.link.simulation import SimulatedBoard
from hw_export.shell import Shell, emit_shell
from hw_export.sim.cores import rtl_sources
from hw_export.verilog.modules import render_module


class FolderBoard(msgspec.Struct):
    """What the link needs of the manifest's ``board``."""

    bench: Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z][A-Za-z0-9_]*\Z")]
    clock_mhz: Annotated[float, msgspec.Meta(gt=0, le=1000)]
    baud: Annotated[int, msgspec.Meta(gt=0, lt=1 << 31)]
    settings: str = ""


def folder_board(exported: Exported) -> FolderBoard | None:
    try:
        return msgspec.convert(exported.document.get("board"), FolderBoard | None)
    except msgspec.ValidationError as error:
        raise ExportError(f"The board in {exported.path / manifest.NAME} is damaged: {error}. Export again.") from None


def simulate_board(exported: Exported, shell: Shell) -> SimulatedBoard:
    """Start the folder's board design. Without one, its core gets a link that is as quick to simulate as can be."""
    sources: dict[str, str | bytes] = {**rtl_sources(exported)}
    if board := folder_board(exported):
        sources |= exported.read("board/*.v", "board/*.vh", "board/sim/*.v")
        bench, clock_hz, baud = board.bench, board.clock_mhz * 1e6, board.baud
    else:
        shell, bench, clock_hz = replace(shell, period=0), f"{shell.core}_bench", shell.clock_mhz * 1e6
        baud = round(clock_hz / FEWEST_BIT_CYCLES)
        if shell.stateful and shell.timeout:  # a watchdog that was not set for this link must not fire between steps
            shell = replace(shell, timeout=max(shell.timeout, round(reply_seconds(shell, clock_hz, baud) * clock_hz)))
        made = emit_link(shell, baud) | {f"{bench}.v": render_module(__package__, "bench.v.j2", top=shell.core)}
        made |= {} if exported.document.get("shell") else emit_shell(shell)
        sources |= {f"link/{name}": text for name, text in made.items()}
    patience = 2 * reply_seconds(shell, clock_hz, baud)
    return SimulatedBoard(
        sources, bench, clock_hz, baud, patience=patience, title=f"The board design in {exported.path}"
    )


def reply_seconds(shell: Shell, clock_hz: float, baud: int) -> float:
    """The longest that a request and its reply take on the line and in the hardware."""
    return 10 * Frames(shell).longest_exchange / baud + (shell.period + shell.latency) / clock_hz
