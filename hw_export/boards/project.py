"""The files of ``board/``: top level, link, self-test, pins and build scripts."""

import math
from dataclasses import dataclass

from hw_export.boards.bridge import check_bridge
from hw_export.boards.budgets import budget_for_speed, budget_to_fit, rough_luts
from hw_export.boards.description import BoardSpec
from hw_export.boards.selftest import selftest_script
from hw_export.files.templating import render
from hw_export.flow.synthesis import four_input_commands
from hw_export.flow.tools import YOSYS_SCRIPT, program_names, yosys_files
from hw_export.folder.contribution import Contribution
from hw_export.fpga.parts import series_7_luts, vivado_part
from hw_export.link.emit import bit_cycles, emit_link
from hw_export.link.frames import Frames
from hw_export.ports import bus_bits
from hw_export.ports.vectors import Vectors
from hw_export.shell import Shell
from hw_export.shell.emit import safe_literal
from hw_export.verilog import Rtl
from hw_export.verilog.modules import bus_widths, render_module
from hw_export.vivado.project import emit_scripts

FOLDER = "board"
DESCRIPTION = "board.yml"
NETLIST, REPORT = "build/netlist.json", "build/report.json"

_BLINKS_A_SECOND = 4
# Between two bytes of the self-test lie at most two bytes on the line, and the controller's latency.
_PATIENCE_BITS = 40
_MEANINGS = {
    "clk": "{board.clock_mhz:g} MHz",
    "rx": "from the host, at {board.baud:,} baud",
    "tx": "to the host",
    "reset": "a button",
    "test_led": "lit once the self-test has passed, and blinking if it has failed",
    "safe_led": "lit while the safe action is driven",
}


@dataclass(frozen=True)
class Step:
    """A program to run in ``board/``. No argument needs quoting."""

    tool: str
    arguments: tuple[str, ...]
    extra_first: bool = False


def bitstream_name(board: BoardSpec, top: str) -> str:
    return top + board.toolchain.suffix


def load_command(board: BoardSpec, path: str) -> str:
    """:param path: The bitstream's, as a shell would take it."""
    loader = board.loader
    # The name tells openFPGALoader which chip to reach the flash through.
    if loader in ("arty", "arty_a7_35t") and (vivado_part(board.part) or "").startswith("xc7a100t"):
        loader = "arty_a7_100t"
    return f"openFPGALoader {f'-b {loader}' if loader else '-c CABLE'} {path}"


def build_steps(board: BoardSpec, top: str) -> dict[str, Step]:
    """Return the open tools' steps, the last of which writes the bitstream into ``build/``."""
    tools = board.toolchain
    routing = ("--json", NETLIST, "--report", REPORT, "--freq", f"{board.clock_mhz:g}", "--seed", "1")
    return {
        "yosys": Step("yosys", ("-q", "-l", "build/yosys.log", "-s", YOSYS_SCRIPT), tools.recent_yosys),
        "router": Step(tools.router[0], (*tools.router[1:], *routing, "-l", "build/nextpnr.log")),
        "packer": Step(tools.packer[0], (*tools.packer[1:], f"build/{bitstream_name(board, top)}")),
    }


def board_contribution(board: BoardSpec, shell: Shell, rtl: Rtl, vectors: Vectors) -> Contribution:
    check_bridge(board, shell)
    bitstream = f"{FOLDER}/{bitstream_name(board, rtl.top)}"
    fields = {
        "name": board.name,
        "top": f"{rtl.top}_board",
        "bench": f"{rtl.top}_bench",
        "clock_mhz": board.clock_mhz,
        "baud": board.baud,
        "settings": f"{Frames(shell).settings:08x}",
        "build": "sh board/build.sh" if board.toolchain.synthesis else "vivado -mode batch -source board/build.tcl",
        "bitstream": bitstream,
        "load": load_command(board, bitstream),
    }
    files = {f"{FOLDER}/{name}": text for name, text in _files(board, shell, rtl, vectors).items()}
    return Contribution(files, {"board": fields})


def _files(board: BoardSpec, shell: Shell, rtl: Rtl, vectors: Vectors) -> dict[str, str]:
    """By their paths in ``board/``. The project reads the core and the shell from ``rtl/``."""
    top, (script, tested), cycles = rtl.top, selftest_script(shell, vectors), bit_cycles(board.clock_hz, board.baud)
    values = {
        "top": top,
        "name": board.name if board.known else f"the board in {DESCRIPTION}",
        "board": board,
        "shell": shell,
        "pins": board.pins,
        "meanings": {port: text.format(board=board) for port, text in _MEANINGS.items()},
        "bit_cycles": cycles,
        **bus_widths(shell.interface),
        "safe_action": safe_literal(shell),
        "script": script,
        "vectors": tested,
        "test_ms": math.ceil(len(script) * 10_000 / board.baud),
        "patience_bit": (_PATIENCE_BITS * cycles + 2 * shell.latency).bit_length(),
        "blink_bit": round(math.log2(board.clock_hz / _BLINKS_A_SECOND / 2)),
    }
    verilog = emit_link(shell, board.baud)
    for part in "board", "selftest":
        verilog[f"{top}_{part}.v"] = render_module(__package__, f"{part}.v.j2", **values)
    sources = [*(f"rtl/{name}" for name in [*rtl.files, f"{shell.top}.v"]), *(f"{FOLDER}/{name}" for name in verilog)]
    constraints = board.toolchain.constraints
    return {
        **verilog,
        **_scripts(board, shell, rtl, sources),
        constraints: render(__package__, f"{constraints}.j2", **values),
        f"sim/{top}_bench.v": render_module(__package__, "bench.v.j2", **values),
        DESCRIPTION: board.text,
    }


def _scripts(board: BoardSpec, shell: Shell, rtl: Rtl, sources: list[str]) -> dict[str, str]:
    tools, top, bitstream = board.toolchain, f"{rtl.top}_board", bitstream_name(board, rtl.top)
    if tools.synthesis is None:
        faster = budget_for_speed(rough_luts(shell.circuit), 1.0)
        size = series_7_luts(board.part)
        # The link and the shell each hold the observation, in flip-flops of which a LUT has two.
        fitting = size and budget_to_fit(size, bus_bits(shell.interface.inputs))
        design = {"top": top, "clock": "clk", "clock_mhz": board.clock_mhz, "part": vivado_part(board.part)}
        design |= {"latency": rtl.latency, "fitting_luts": fitting or faster, "faster_luts": faster}
        return emit_scripts(sources=sources, constraints=tools.constraints, bitstream=bitstream, **design)
    steps, commands = build_steps(board, rtl.top), four_input_commands(rtl, tools.synthesis.format(top=top), top)
    script = render(__package__, "build.sh.j2", steps=steps, bitstream=bitstream, programs=program_names)
    return yosys_files([f"../{source}" for source in sources], commands, NETLIST) | {"build.sh": script}
