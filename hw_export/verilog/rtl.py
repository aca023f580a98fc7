"""What goes into the Verilog emitter, and what comes out."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

from hw_export.errors import ExportError
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART, SERIES_7, family_of
from hw_export.verilog.step import Bit

MAX_PIPELINE = 64
# Verilog's and SystemVerilog's keywords (Verilator reads both), and names that the design itself uses.
_RESERVED = """
accept_on alias always always_comb always_ff always_latch and assert assign assume automatic before begin bind bins
binsof bit break buf bufif0 bufif1 byte case casex casez cell chandle checker class clocking cmos config const
constraint context continue cover covergroup coverpoint cross deassign default defparam design disable dist do edge
else end endcase endchecker endclass endclocking endconfig endfunction endgenerate endgroup endinterface endmodule
endpackage endprimitive endprogram endproperty endsequence endspecify endtable endtask enum event eventually expect
export extends extern final first_match for force foreach forever fork forkjoin function generate genvar global highz0
highz1 if iff ifnone ignore_bins illegal_bins implements implies import incdir include initial inout input inside
instance int integer interconnect interface intersect join join_any join_none large let liblist library local
localparam logic longint macromodule matches medium modport module nand negedge nettype new nexttime nmos nor
noshowcancelled not notif0 notif1 null or output package packed parameter pmos posedge primitive priority program
property protected pull0 pull1 pulldown pullup pulsestyle_ondetect pulsestyle_onevent pure rand randc randcase
randsequence rcmos real realtime ref reg reject_on release repeat restrict return rnmos rpmos rtran rtranif0 rtranif1
s_always s_eventually s_nexttime s_until s_until_with scalared sequence shortint shortreal showcancelled signed small
soft solve specify specparam static string strong strong0 strong1 struct super supply0 supply1 sync_accept_on
sync_reject_on table tagged task this throughout time timeprecision timeunit tran tranif0 tranif1 tri tri0 tri1 triand
trior trireg type typedef union unique unique0 unsigned until until_with untyped use uwire var vectored virtual void
wait wait_order wand weak weak0 weak1 while wildcard wire with within wor xnor xor
clk rst in_valid obs out_valid action valid unused LUT6 LUT6_2 CARRY4
"""
RESERVED = frozenset(_RESERVED.split())


@dataclass(frozen=True)
class RtlOptions:
    """How to write the Verilog.

    :param top: The top module's name, which also starts the name of every other module.
    :param optimize: False writes the plain circuit: a ``>=`` per threshold, every LUT, and a sum per group.
    :param pipeline: The latency in cycles; 0 is combinational, which registers cannot be. None takes the fewest
        that should meet the clock.
    :param part: Its family decides how much logic fits in a cycle.
    :param primitives: Build the popcounts from 7-series LUT6_2 and CARRY4 cells, which is smaller but not portable.
    """

    top: str = "dwc_top"
    optimize: bool = True
    pipeline: int | None = None
    clock_mhz: float = DEFAULT_CLOCK_MHZ
    part: str = DEFAULT_PART
    primitives: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", self.top) or self.top in RESERVED:
            raise ExportError(
                f"{self.top!r} cannot name a Verilog module: use up to 64 letters, digits and underscores, "
                "start with a letter, and avoid keywords and the names of the ports."
            )
        if not re.fullmatch(r"[A-Za-z0-9][\w/-]{0,63}", self.part, re.ASCII):
            raise ExportError(f"{self.part!r} is not a part name. Give one like {DEFAULT_PART} or iCE40UP5K-SG48I.")
        if self.pipeline is not None and not (isinstance(self.pipeline, int) and 0 <= self.pipeline <= MAX_PIPELINE):
            raise ExportError(f"The pipeline must be auto or from 0 to {MAX_PIPELINE} cycles, not {self.pipeline}.")
        if not (math.isfinite(self.clock_mhz) and self.clock_mhz > 0):
            raise ExportError(f"The clock must be a positive number of MHz, not {self.clock_mhz}.")
        if self.primitives and not self.optimize:
            raise ExportError("Primitives are part of the optimised design: drop --primitives or --no-optimize.")
        if self.primitives and family_of(self.part) is not SERIES_7:
            raise ExportError(f"{self.part} has no 7-series primitives: drop --primitives or choose an xc7 part.")


@dataclass(frozen=True)
class Rtl:
    """A design.

    :param files: Text by file name, one module a file: everything that synthesis needs.
    :param latency: Cycles from ``in_valid`` to ``out_valid``.
    :param estimated_mhz: The clock that the slowest stage allows, by logic depth. No tool has measured it.
    :param sections: Which ``Section`` each module under the top belongs to.
    :param counts: For each group, the bus and position of each bit of its count. The proof cuts the design there.
    :param models: Simulation models of the vendor's primitives, by file name. Not for synthesis.
    :param sums: The bits of each sum that is built, as ``counts`` has them.
    :param guarded: Whether it has guards, and so the port ``guarded``.
    :param interval: The least number of cycles from one ``in_valid`` to the next.
    :param stateful: Whether it has registers, so that each ``in_valid`` is one step and ``rst`` starts anew.
    :param loop_mhz: The clock that the registers allow which read themselves. No pipeline raises it.
    :param luts: By section, the most that Yosys should count. None for plain Verilog, primitives or float32 sensors.
    :param state: The lowest bit that is kept of each cell of the memory, which is the top's wire of that name. The wire
        ``first`` is high from ``rst`` until the first step, and all that time a cell that reads itself is 0.
    :param step_delay: Cycles from ``in_valid`` to the one at whose end the memory steps.
    :param increments: What each integral gains at a step, in two's complement, as ``counts`` has them.
    :param corrected: For each output that is a direct path, its sum and correction, up to a constant.
    :param wished: For each output whose rate is limited, its word before any guard.
    """

    files: dict[str, str]
    top: str
    latency: int
    options: RtlOptions
    estimated_mhz: float
    sections: dict[str, str]
    counts: list[list[Bit]]
    models: dict[str, str] = field(default_factory=dict)
    sums: list[list[Bit]] = field(default_factory=list)
    guarded: bool = False
    interval: int = 1
    stateful: bool = False
    loop_mhz: float = math.inf
    luts: Counter[str] | None = None
    state: dict[str, int] = field(default_factory=dict)
    step_delay: int = 0
    increments: dict[str, list[Bit]] = field(default_factory=dict)
    corrected: dict[int, list[Bit]] = field(default_factory=dict)
    wished: dict[int, list[Bit]] = field(default_factory=dict)
