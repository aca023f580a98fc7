"""Synthesis with Yosys: cells per section of the design, whether it fits, and how fast it can run."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from hw_export.console.tools import laid_out
from hw_export.flow.netlist import FLATTEN, Netlist
from hw_export.flow.route import Routing, harness, place_and_route
from hw_export.flow.timing import slowest_path
from hw_export.flow.tools import find_tool, run_yosys
from hw_export.fpga.parts import GOWIN, INTEL_ALM, INTEL_LE, SERIES_7, family_of, lattice_target, series_7_luts
from hw_export.verilog import Rtl
from hw_export.verilog.step import Section

_SECTIONS = (*get_args(Section), "top")
_KINDS = {  # inverters and shift registers take a LUT too, and so does a Gowin or Intel carry cell; an ECP5's takes two
    "LUT": ("LUT", "INV", "SRL", "SB_LUT4", "ALU", "MISTRAL_ALUT", "MISTRAL_NOT"),
    "FF": ("FD", "TRELLIS_FF", "SB_DFF", "DFF", "MISTRAL_FF"),
    "carry": ("CARRY4", "CCU2C", "SB_CARRY", "ALU", "MISTRAL_ALUT_ARITH"),
    "mux": ("MUXF", "PFUMX", "L6MUX21", "MUX2_LUT"),
    "BRAM": ("RAMB", "DP16KD", "SB_RAM", "pROM", "SP", "SDP", "DPB", "DPX9"),
    "DSP": ("DSP", "MULT18", "SB_MAC"),
}
# Families whose cells Yosys counts, but which are not routed here. Its own flow for Intel's logic elements has no carry
# chains, so those are counted as the iCE40's cells, which are built alike.
_COUNTED = {
    GOWIN: "synth_gowin -noiopads",
    INTEL_LE: "synth_ice40",
    INTEL_ALM: "synth_intel_alm -nolutram -nodsp -noiopad -noclkbuf",
}


@dataclass(frozen=True)
class Synthesis:
    """What the open tools made of a design.

    :param cells: For each section (memory, sums, encoder, layers, popcounts, tables, direct, guard, and top for the
        rest), how many cells of each kind (LUT, FF, carry, mux, BRAM, DSP).
    :param fits: None if the part's size is not known.
    :param mhz: The highest clock: nextpnr's if ``routing`` is there, else an estimate from the netlist.
    :param loop_mhz: As ``Rtl`` has it.
    """

    tool: str
    part: str
    clock_mhz: float
    cells: dict[str, Counter[str]]
    fits: bool | None
    mhz: float | None
    routing: Routing | None = None
    loop_mhz: float = math.inf

    @property
    def total(self) -> Counter[str]:
        return sum(self.cells.values(), Counter())

    @property
    def passed(self) -> bool:
        """False if the design does not fit, or misses the clock when routed. An estimate alone fails nothing."""
        return self.fits is not False and not (self.routing and (self.mhz or 0) < self.clock_mhz)

    def summary(self) -> str:
        rows = [(name.replace("layers", "LUT layers"), self.cells[name]) for name in _SECTIONS if name in self.cells]
        return "\n".join([f"{self.tool}, for {self.part}:", *cell_table(rows), self._fit(), *self._clock()])

    def _fit(self) -> str:
        if self.fits is None:
            return "The size of this part is not known here: compare the totals with its data sheet."
        if self.routing:
            use = f"{self.routing.describe_use()}, with the shift registers that stand in for the pins (in top)"
        else:
            use = f"{self.total['LUT']:,} of {series_7_luts(self.part):,} LUTs"
        remedy = "Choose a larger --part, or make a smaller circuit with `sb3-dwc distill --max-luts`."
        return f"Fits: {use}." if self.fits else f"DOES NOT FIT: {use}. {remedy}"

    def _clock(self) -> list[str]:
        if self.mhz is None:
            return []
        source = f"placed and routed by {self.routing.tool}" if self.routing else "estimated from the netlist, unrouted"
        if self.mhz >= self.clock_mhz:
            return [f"Meets {self.clock_mhz:g} MHz: up to {self.mhz:.1f} MHz, {source}."]
        verdict = "MISSES" if self.routing else "May miss"
        remedy = "Raise --pipeline or lower --clock-mhz."
        if self.loop_mhz < self.clock_mhz:
            remedy = "Lower --clock-mhz: no pipeline speeds up an average or an integral."
        return [f"{verdict} {self.clock_mhz:g} MHz: {self.mhz:.1f} MHz, {source}. {remedy}"]


def cell_table(rows: Sequence[tuple[str, Counter[str]]]) -> list[str]:
    """Return the lines of a table with a column for each kind of cell, and a last row of totals."""
    lines = [" " * 14 + "".join(f"{kind:>8}" for kind in _KINDS)]
    for title, counts in [*rows, ("total", sum((counts for _, counts in rows), Counter[str]()))]:
        lines.append(f"  {title:<12}" + "".join(f"{counts[kind]:>8,}" for kind in _KINDS))
    return lines


def four_input_commands(rtl: Rtl, synth: str, top: str, flatten: bool = False) -> list[str]:
    """Return Yosys's commands around ``synth``, which maps to LUTs of four inputs. They end with a flat netlist."""
    keep = [] if flatten else [f"setattr -mod -set keep_hierarchy 1 {' '.join(rtl.sections)}"] * bool(rtl.sections)
    small_comparisons = "techmap -map +/cmp2lut.v -D LUT_WIDTH=6"  # or each would take a carry chain
    return [*keep, small_comparisons, synth, *FLATTEN, f"hierarchy -top {top}"]


def find_tools(part: str) -> None:
    """Raise ``ExportError`` at once unless ``synthesize`` has what it needs for this part."""
    find_tool("yosys")
    if family_of(part) not in (SERIES_7, *_COUNTED):
        find_tool(f"nextpnr-{lattice_target(part)[0]}")


def synthesize(rtl: Rtl, flatten: bool = False, route: bool = True) -> Synthesis:
    """Synthesise for the part and clock in ``rtl.options``; for an ECP5 or an iCE40, place and route too.

    On a Gowin or Intel part it only counts the cells.

    :param flatten: Let Yosys optimise across the modules of an unoptimised design, whose cells then all count as top.
    :param route: False only counts the cells of the design itself on an ECP5 or an iCE40.
    """
    part, clock_mhz = rtl.options.part, rtl.options.clock_mhz
    find_tools(part)
    with laid_out({}) as folder:
        if family_of(part) is SERIES_7:
            synth = f"synth_xilinx -family xc7 -top {rtl.top} -noiopad -noclkbuf -nobram" + " -flatten" * flatten
            tool = run_yosys(rtl.files, [synth, *FLATTEN], folder)
            netlist = Netlist.read(folder / "netlist.json", rtl.top)
            cells = count_cells(netlist, rtl)
            total, luts = sum(cells.values(), Counter[str]()), series_7_luts(part)
            fits = None if luts is None else max(total["LUT"], total["FF"] / 2, total["carry"] * 4) <= luts
            tool += "" if luts or part[2:3] == "7" else ", mapping to 7-series cells"
            return Synthesis(tool, part, clock_mhz, cells, fits, 1000 / slowest_path(netlist), None, rtl.loop_mhz)

        counted = _COUNTED.get(family_of(part))
        route = route and not counted
        top, files = rtl.top + "_harness" * route, dict(rtl.files)
        if route:
            files[f"{top}.v"] = harness(rtl.top, _port_bits(rtl, "obs"), _port_bits(rtl, "action"), rtl.guarded)
        synth = (counted or f"synth_{lattice_target(part)[0]}") + f" -top {top} -nobram"
        tool = run_yosys(files, four_input_commands(rtl, synth, top, flatten), folder)
        cells = count_cells(Netlist.read(folder / "netlist.json", top), rtl)
        if not route:
            tool += ", counting iCE40 cells as logic elements" * (family_of(part) is INTEL_LE)
            return Synthesis(tool, part, clock_mhz, cells, None, None)
        routing = place_and_route(folder, part, clock_mhz)
        return Synthesis(tool, part, clock_mhz, cells, routing.mhz is not None, routing.mhz, routing, rtl.loop_mhz)


def _port_bits(rtl: Rtl, port: str) -> int:
    return int(re.findall(rf"put +wire \[(\d+):0\] {port}\b", rtl.files[f"{rtl.top}.v"])[-1]) + 1


def count_cells(netlist: Netlist, rtl: Rtl) -> dict[str, Counter[str]]:
    """Return the cells of each section. What lies in none of them counts as top."""
    cells: dict[str, Counter[str]] = {}
    for cell in netlist.cells:
        section = rtl.sections.get(f"{rtl.top}_{cell.step}", "top")
        kinds = [kind for kind, prefixes in _KINDS.items() if cell.type.startswith(prefixes)]
        cells.setdefault(section, Counter()).update(kinds + ["LUT"] * 2 * (cell.type == "CCU2C"))
    return cells
