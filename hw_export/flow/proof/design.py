"""The emitted Verilog as logic: Yosys reads the text, and the pipeline's registers are checked and seen through."""

import graphlib
from collections.abc import Collection, Iterable, Mapping

from hw_export.console.tools import laid_out
from hw_export.flow.netlist import FLATTEN, Cell, Net, Netlist
from hw_export.flow.proof.logic import FALSE, TRUE, Logic, NotProvedError, Word
from hw_export.flow.tools import run_yosys
from hw_export.verilog import Rtl
from hw_export.verilog.step import Bit

# Where a path can start. Of a net's ages, bit ``4 * n + start`` tells that a path from there crosses n registers.
_OBS, _STATE, _CONTROL, _CONSTANT = range(4)


class Design:
    """The literals of the design's wires, as functions of its inputs and of what its memory and ``valid`` hold.

    :param given: The variables for ``obs``, and for each cell of the memory.
    :param fed: The wires that lead back to the memory.
    """

    def __init__(self, logic: Logic, rtl: Rtl, given: Mapping[str, Word], fed: Collection[str]) -> None:
        # Primitives are taken from Yosys's library, not from the models that we ship.
        commands = ["read_verilog -defer +/xilinx/cells_sim.v"] * rtl.options.primitives
        commands += [f"hierarchy -check -top {rtl.top}", "proc -norom"]
        commands += ["techmap t:* t:$bmux r:WIDTH=1 %i %d t:$ge r:A_SIGNED=0 %i r:Y_WIDTH=1 %i %d"]
        with laid_out({}) as folder:
            self.tool = run_yosys(rtl.files, [*commands, *FLATTEN, f"hierarchy -top {rtl.top}"], folder)
            netlist = Netlist.read(folder / "netlist.json", rtl.top)
        self.logic, self.wires = logic, netlist.wires
        self._literals: dict[Net, int] = {"0": FALSE, "1": TRUE}
        self._ages: dict[Net, int] = {}
        state, valid = [wire for wire in given if wire != "obs"], ["valid"] * (rtl.latency > 0)
        for start, wires in (_OBS, ["obs"]), (_STATE, state), (_CONTROL, ["clk", "rst", "in_valid", *valid]):
            for wire in wires:
                self._start(wire, given.get(wire) or [logic.variable() for _ in self._nets(wire)], start)
        # To the memory, what comes back may be any word: right after a reset it is.
        self._fed = {net: logic.variable() for wire in fed for net in self._nets(wire) if net not in self._literals}
        self._next: dict[Net, Net] = {}
        self._evaluate(netlist, set(self._nets(*state, *valid)))
        self._check_times(rtl, state, valid, fed)

    def word(self, wire: str) -> Word:
        return [self._literal(net) for net in self._nets(wire)]

    def of(self, bits: Iterable[Bit]) -> Word:
        return [self.word(bit.bus)[bit.position] if bit.bus else bit.position for bit in bits]

    def fed(self, wire: str) -> Word:
        """Return a wire from the core as the memory reads it."""
        return [self._fed.get(net, literal) for net, literal in zip(self.wires[wire], self.word(wire), strict=True)]

    def after(self, wire: str) -> Word:
        """Return what a wire of the memory, or ``valid``, holds after the clock's edge."""
        return [self._literal(self._next[net]) for net in self.wires[wire]]

    def _nets(self, *wires: str) -> list[Net]:
        if missing := [wire for wire in wires if wire not in self.wires]:
            raise NotProvedError(f"the design has no wire {missing[0]}")
        return [net for wire in wires for net in self.wires[wire]]

    def _start(self, wire: str, word: Word, start: int) -> None:
        if len(nets := self._nets(wire)) != len(word):
            raise NotProvedError(f"{wire} has {len(nets)} bits, but the circuit has {len(word)}")
        for net, literal in zip(nets, word, strict=True):
            if net in self._literals:
                raise NotProvedError(f"{wire} shares a bit with another input or register")
            self._literals[net], self._ages[net] = literal, 1 << start

    def _literal(self, net: Net) -> int:
        """An undriven or undefined bit may take any value, each time it is read."""
        return self._literals[net] if net in self._literals else self.logic.variable()

    def _evaluate(self, netlist: Netlist, held: set[Net]) -> None:
        def holds(cell: Cell) -> bool:
            return self._is_register(cell) and cell.outputs["Q"][0] in held

        try:
            cells = list(netlist.in_order(holds))
        except graphlib.CycleError:
            raise NotProvedError("the design has a feedback loop") from None
        for cell in cells:
            ((net,),) = cell.outputs.values()
            if holds(cell) and net not in self._next:
                self._next[net] = cell.inputs["D"][0]
                continue
            if net in self._literals:
                raise NotProvedError(f"the output of {cell.name} has a second driver, or is no register on clk")
            fed, register = self._fed if self._fed and cell.step == "memory" else {}, self._is_register(cell)
            pins = {pin: [fed.get(own) or self._literal(own) for own in nets] for pin, nets in cell.inputs.items()}
            self._literals[net], self._ages[net] = pins["D"][0] if register else self._gate(cell, pins), 0
            for source in cell.inputs["D"] if register else [own for nets in cell.inputs.values() for own in nets]:
                self._ages[net] |= (1 << _STATE if source in fed else self._age(source)) << 4 * register
        if held - self._next.keys():
            raise NotProvedError("a bit of the memory, or of valid, is no register on clk")

    def _is_register(self, cell: Cell) -> bool:
        return cell.type == "$_DFF_P_" and cell.inputs["C"] == self.wires["clk"]

    def _gate(self, cell: Cell, pins: dict[str, Word]) -> int:
        logic = self.logic
        match cell.type:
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

    def _age(self, net: Net) -> int:
        return self._ages.get(net, 1 << _CONSTANT)

    def _check_times(self, rtl: Rtl, state: list[str], valid: list[str], fed: Collection[str]) -> None:
        """Registers change nothing but time if all paths through them start from the same step.

        After a step, the memory stands still for ``interval`` cycles.
        """

        def check(nets: list[Net], claim: str, oldest: int, starts: Mapping[int, Iterable[int]]) -> None:
            ages = {_CONSTANT: range(oldest + 1), **starts}
            allowed = sum(1 << 4 * age + start for start, own in ages.items() for age in own if age >= 0)
            if any(self._age(net) & ~allowed for net in nets):
                raise NotProvedError(claim)

        latency, delay, interval = rtl.latency, rtl.step_delay, rtl.interval
        starts = {_STATE: range(latency - delay - interval, latency - delay)} if state else {_OBS: [latency]}
        for port in self.wires.keys() & {"action", "guarded"}:
            source = "the memory after the step" if state else "obs"
            check(
                self.wires[port],
                f"{port} does not depend on {source} of {latency} cycles before alone",
                latency,
                starts,
            )
        for wire in fed:
            claim = f"{wire} is not fed back from the memory alone within {interval} cycle(s)"
            check(self.wires[wire], claim, interval, {_STATE: range(interval)})
        for wire in state + valid:
            claim = f"{wire} does not step on the memory and on obs of {delay} cycles before alone"
            nets = [self._next[net] for net in self.wires[wire]]
            check(nets, claim, delay, {_OBS: [delay], _STATE: [0], _CONTROL: [0]})
        check(self._nets("out_valid"), "out_valid does not come straight from valid", 0, {_CONTROL: [0]})
