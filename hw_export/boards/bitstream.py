"""Running the tools on a board's project, and saying what to change if the design does not fit or is too slow."""

import os
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hw_export.boards.budgets import budget_for_speed, measured_budget
from hw_export.boards.description import BoardSpec
from hw_export.boards.project import FOLDER, NETLIST, REPORT, bitstream_name, build_steps, load_command
from hw_export.errors import ExportError
from hw_export.flow.netlist import Netlist, step_of
from hw_export.flow.route import Routing, run_nextpnr
from hw_export.flow.synthesis import cell_table, count_cells
from hw_export.flow.tools import Tool, find_tool, run_yosys_script
from hw_export.folder.exported import Exported
from hw_export.link.design import folder_board
from hw_export.verilog import Rtl
from hw_export.verilog.rtl import MAX_PIPELINE

_TEACHER = "TEACHER --env ID"


@dataclass(frozen=True)
class Bitstream:
    """The outcome of a build.

    :param path: None if the design does not fit or misses the clock.
    :param lines: What there is to say.
    :param cells: From Yosys, by kind: those of the "circuit", and those of the "rest", with the circuit's registers.
    :param routing: From nextpnr. Neither it nor ``cells`` is there for a board that Vivado builds.
    """

    path: Path | None
    lines: tuple[str, ...]
    cells: dict[str, Counter[str]] | None = None
    routing: Routing | None = None

    @property
    def passed(self) -> bool:
        return self.path is not None

    def summary(self) -> str:
        return "\n".join(self.lines)


def find_builders(board: BoardSpec) -> dict[str, Tool]:
    """Return the programs that build for this board, or raise ``ExportError``."""
    if board.toolchain.synthesis:
        return {role: find_tool(step.tool, step.extra_first) for role, step in build_steps(board, "").items()}
    try:
        return {"vivado": find_tool("vivado")}
    except ExportError:
        raise ExportError(
            f"A bitstream for {board.name} needs Vivado, and neither the PATH nor the variable VIVADO leads to it. "
            "Drop --bitstream, and where Vivado is, run `vivado -mode batch -source board/build.tcl` in the folder."
        ) from None


def build_bitstream(folder: Path, board: BoardSpec, rtl: Rtl, teacher: str = _TEACHER) -> Bitstream:
    """Build the project that an export has written. A bitstream of an earlier build is deleted first.

    A folder that was edited, or is for another board, is refused. The script in ``board/`` builds it as it stands.

    :param teacher: What stands before ``--max-luts`` in the command that is suggested for a smaller circuit.
    """
    tools, project = find_builders(board), Path(folder, FOLDER)
    path = project / bitstream_name(board, rtl.top)
    path.unlink(missing_ok=True)
    before = _manifest(folder, board, rtl)
    try:
        built = (_build_in_vivado if "vivado" in tools else _build)(tools, board, rtl, path, teacher)
        if _manifest(folder, board, rtl) != before:
            raise ExportError(f"{folder} was exported again during the build, so there is no bitstream. Build again.")
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return built


def _manifest(folder: Path, board: BoardSpec, rtl: Rtl) -> dict[str, Any]:
    exported = Exported.open(folder).intact()
    built_for = folder_board(exported) and [exported.document.get(key) for key in ("top", "part", "clock_mhz")]
    if built_for != [rtl.top, board.part, board.clock_mhz]:
        raise ExportError(f"{folder} holds no project of {rtl.top} for {board.name}. Export it for that board first.")
    return exported.document


def _build(tools: dict[str, Tool], board: BoardSpec, rtl: Rtl, path: Path, teacher: str) -> Bitstream:
    steps, project = build_steps(board, rtl.top), path.parent
    (project / "build").mkdir(exist_ok=True)
    yosys = run_yosys_script(tools["yosys"], steps["yosys"].arguments, project, project / NETLIST)
    sections = count_cells(Netlist.read(project / NETLIST, f"{rtl.top}_board"), rtl)
    rest = sections.pop("top")
    cells = {"circuit": sum(sections.values(), Counter[str]()), "rest": rest}
    routing = run_nextpnr(tools["router"], steps["router"].arguments, project, project / REPORT)
    lines = (f"{yosys} and {routing.tool}, for {board.name} ({board.part}):", *cell_table(list(cells.items())))
    if routing.mhz is None:
        remedy, luts = _too_large(routing, cells)
    elif routing.mhz < board.clock_mhz:
        in_circuit = any(map(step_of, routing.slowest))
        remedy, luts = _too_slow(routing.mhz, in_circuit, board, rtl, cells["circuit"]["LUT"])
    else:
        done = tools["packer"].run(steps["packer"].arguments, project)
        if done.returncode != 0:
            raise tools["packer"].failure(done)
        os.replace(project / "build" / path.name, path)
        lines += (f"Fits: {routing.describe_use()}.", f"Meets {board.clock_mhz:g} MHz: up to {routing.mhz:.1f} MHz.")
        return Bitstream(path, (*lines, *_written(board, path)), cells, routing)
    command = [f"  sb3-dwc distill {teacher} --max-luts {luts} --part {board.toolchain.budget_part}"] if luts else []
    return Bitstream(None, (*lines, remedy, *command), cells, routing)


def _too_large(routing: Routing, cells: dict[str, Counter[str]]) -> tuple[str, int | None]:
    verdict = f"DOES NOT FIT: it needs {routing.describe_use()}, so there is no bitstream."
    if luts := measured_budget(routing, cells["circuit"], cells["rest"]):
        return f"{verdict} Export a smaller circuit, which this makes:", luts
    return (
        f"{verdict} The link and the registers for the observation leave no room for any `sb3-dwc distill --max-luts`. "
        "Use narrower words (--obs-bits), fewer sensors or a larger board.",
        None,
    )


def _too_slow(mhz: float, in_circuit: bool, board: BoardSpec, rtl: Rtl, luts: int) -> tuple[str, int | None]:
    verdict = f"MISSES {board.clock_mhz:g} MHz: it reaches {mhz:.1f} MHz, so there is no bitstream."
    if not in_circuit:
        return (
            f"{verdict} The slowest path lies in the link or the shell, where neither --pipeline nor "
            "`sb3-dwc distill --max-luts` helps. Use a slower clock or a faster part.",
            None,
        )
    stages = min(int(max(rtl.latency, 1) * board.clock_mhz / mhz) + 1, MAX_PIPELINE)
    remedy, budget = f"{verdict} Export again with --pipeline {stages}", budget_for_speed(luts, mhz / board.clock_mhz)
    if budget >= luts:
        return f"{remedy}.", None
    return f"{remedy}, or export a smaller circuit, which this makes:", budget


def _build_in_vivado(tools: dict[str, Tool], board: BoardSpec, rtl: Rtl, path: Path, teacher: str) -> Bitstream:
    done = tools["vivado"].run(["-mode", "batch", "-source", "build.tcl"], path.parent)
    verdicts = re.findall(r"^(?:PASS|ERROR): .*", done.stdout, re.MULTILINE)
    if not verdicts:
        raise tools["vivado"].failure(done)
    if done.returncode != 0 or not path.is_file():
        path.unlink(missing_ok=True)
        return Bitstream(None, (verdicts[-1].replace(_TEACHER, teacher),))
    return Bitstream(path, (verdicts[-1], *_written(board, path)))


def _written(board: BoardSpec, path: Path) -> tuple[str, str]:
    return f"Wrote {path}. To load it:", f"  {load_command(board, shlex.quote(str(path)))}"
