"""The slowest path of a synthesised 7-series netlist, from cell delays and an allowance for each routed net.

No open tool routes these parts, so this is an estimate; docs/synthesis.md gives the method.
"""

from hw_export.flow.netlist import Cell, Net, Netlist
from hw_export.fpga.parts import SERIES_7

# The slowest arc of each kind in an Artix-7 of speed grade -1, in ns.
WIDE_MUX = 0.30
INTO_CARRY = 0.66
CARRY_TO_SUM = 0.34
CARRY_TO_NEXT = 0.12
SHIFT_REGISTER = 1.2  # how much later than a flip-flop's its output is


def is_lut(cell: Cell) -> bool:
    return cell.type.startswith(("LUT", "INV", "SRL"))


def slowest_path(netlist: Netlist) -> float:
    """Return its delay in ns. Ports count as registers at the edge of the design."""
    arrival: dict[Net, float] = {}
    from_lut = {net for cell in netlist.cells if is_lut(cell) for nets in cell.outputs.values() for net in nets}
    for cell in netlist.in_order(_is_register):
        for pin, nets in cell.outputs.items():
            for position, net in enumerate(nets):
                if _is_register(cell):
                    arrival[net] = SHIFT_REGISTER * is_lut(cell)
                    continue
                delays = [
                    arrival.get(source, 0.0) + _arc(cell.type, name, source in from_lut, (pin, position))
                    for name, sources in cell.inputs.items()
                    for source in (sources[: position + 1] if cell.type == "CARRY4" else sources)
                    if not isinstance(source, str)
                ]
                arrival[net] = max(delays, default=0.0)
    return max(arrival.values(), default=0.0) + SERIES_7.net + SERIES_7.register


def _is_register(cell: Cell) -> bool:
    return cell.type.startswith(("FD", "SRL"))


def _arc(cell_type: str, pin: str, from_lut: bool, output: tuple[str, int]) -> float:
    """Return the delay from a pin to an output, with that of the net if the general routing leads to the pin."""
    if cell_type.startswith("MUXF"):
        return WIDE_MUX + SERIES_7.net * (pin == "S")
    if cell_type != "CARRY4":
        return SERIES_7.net + SERIES_7.lut
    if pin == "CI":
        return CARRY_TO_NEXT if output == ("CO", 3) else CARRY_TO_SUM
    if pin == "S":  # only the slice's own LUT can drive it, so any other signal passes through that
        return INTO_CARRY if from_lut else SERIES_7.net + SERIES_7.lut + INTO_CARRY
    return SERIES_7.net + INTO_CARRY
