"""The emitted Verilog as logic: Yosys reads the text, and the registers are checked and then seen through."""

import graphlib

from hw_export.console.tools import laid_out
from hw_export.flow.netlist import FLATTEN, Cell, Net, Netlist
from hw_export.flow.proof.logic import FALSE, TRUE, Logic, NotProvedError, Word
from hw_export.flow.tools import run_yosys
from hw_export.verilog import Rtl

_CONTROL = 1 << 200  # an age that no path from obs has


class Design:
    """The literals of the design's wires, as functions of ``obs``."""

    def __init__(self, logic: Logic, rtl: Rtl, obs: Word) -> None:
        # Primitives are taken from Yosys's library, not from the models that we ship.
        commands = ["read_verilog -defer +/xilinx/cells_sim.v"] * rtl.options.primitives
        commands += [f"hierarchy -check -top {rtl.top}", "proc -norom"]
        commands += ["techmap t:* t:$bmux r:WIDTH=1 %i %d t:$ge r:A_SIGNED=0 %i r:Y_WIDTH=1 %i %d"]
        with laid_out({}) as folder:
            self.tool = run_yosys(rtl.files, [*commands, *FLATTEN, f"hierarchy -top {rtl.top}"], folder)
            netlist = Netlist.read(folder / "netlist.json", rtl.top)
        self.logic, self.wires = logic, netlist.wires
        if len(self.wires["obs"]) != len(obs):
            raise NotProvedError(f"obs has {len(self.wires['obs'])} bits, but the interface has {len(obs)}")
        self._literals: dict[Net, int] = {"0": FALSE, "1": TRUE, **dict(zip(self.wires["obs"], obs, strict=True))}
        try:
            cells = list(netlist.in_order(lambda cell: False))
        except graphlib.CycleError:
            raise NotProvedError("the design has a feedback loop") from None
        for cell in cells:
            ((net,),) = cell.outputs.values()
            if net in self._literals:
                raise NotProvedError(f"the output of {cell.name} has a second driver")
            self._literals[net] = self._gate(cell)
        self._check_pipeline(cells, rtl.latency)

    def word(self, wire: str) -> Word:
        if wire not in self.wires:
            raise NotProvedError(f"the design has no wire {wire}")
        return [self._literal(net) for net in self.wires[wire]]

    def _literal(self, net: Net) -> int:
        """An undriven or undefined bit may take any value, each time it is read."""
        return self._literals[net] if net in self._literals else self.logic.variable()

    def _gate(self, cell: Cell) -> int:
        logic, pins = self.logic, {pin: [self._literal(net) for net in nets] for pin, nets in cell.inputs.items()}
        match cell.type:
            case "$_DFF_P_" if cell.inputs["C"] == self.wires["clk"]:
                return pins["D"][0]
            case "$_NOT_":
                return pins["A"][0] ^ 1
            case "$_AND_":
                return logic.both(*pins["A"], *pins["B"])
            case "$_OR_":
                return logic.either(*pins["A"], *pins["B"])
            case "$_XOR_" | "$_XNOR_":
                return logic.differ(*pins["A"], *pins["B"]) ^ (cell.type == "$_XNOR_")
            case "$_MUX_" | "$bmux":
                return logic.lookup(pins["A"] + pins.get("B", []), pins["S"])
            case "$ge":
                return logic.at_least(pins["A"], pins["B"])
        raise NotProvedError(f"{cell.name} is a {cell.type}, which is neither a gate nor a register on clk")

    def _check_pipeline(self, cells: list[Cell], latency: int) -> None:
        """Registers change nothing but time if every path from obs to action crosses the same number of them."""
        ages = dict.fromkeys(self.wires["obs"], 1)  # bit n is set if some path crosses n registers
        ages |= {net: _CONTROL for port in ("clk", "rst", "in_valid") for net in self.wires[port]}
        depth: dict[Net, int] = {}  # on any path, those from constants included
        for cell in cells:
            ((net,),), register = cell.outputs.values(), cell.type == "$_DFF_P_"
            sources = cell.inputs["D"] if register else [source for nets in cell.inputs.values() for source in nets]
            ages[net] = 0
            for source in sources:
                ages[net] |= ages.get(source, 0) << register
            depth[net] = max(depth.get(source, 0) for source in sources) + register
        for port in ("action", "guarded"):
            for position, net in enumerate(self.wires.get(port, ())):
                if ages.get(net, 0) not in (0, 1 << latency) or depth.get(net, 0) > latency:
                    raise NotProvedError(f"{port}[{position}] does not depend on obs of {latency} cycles before alone")
