"""Exact passes. Each maps a Circuit to one with the same popcounts and guards for every input."""

from hw_export.circuit import Circuit
from hw_export.passes.constants import fold_constants
from hw_export.passes.dead import remove_dead, remove_dead_registers
from hw_export.passes.equal_luts import merge_equal_luts
from hw_export.passes.ignored_pins import drop_ignored_pins
from hw_export.passes.order import use_thermometer_order
from hw_export.passes.repeated_pins import merge_repeated_pins
from hw_export.passes.sums import simplify_sums
from hw_export.passes.thresholds import merge_thresholds
from hw_export.ports import Interface, Lowered

__all__ = ["optimize"]


def optimize(circuit: Circuit, interface: Interface | None = None) -> Circuit:
    """Return a smaller circuit with the same popcounts for every observation.

    :param interface: Be exact only for the words of these ports, which can save more. With ``"bits"`` the thermometer
        is left as it is and any pattern may arrive on it; otherwise its bits are renumbered. Guards are taken
        as fitted to those words already, since the passes change the sums whose rounding the fitting measures.
    """
    return remove_dead_registers(_optimize(circuit, interface))


def _optimize(circuit: Circuit, interface: Interface | None) -> Circuit:
    owns_thermometer = interface is None or interface.kind != "bits"
    if owns_thermometer:
        circuit = merge_thresholds(simplify_sums(circuit), interface)
    # What is found in one layer opens chances in the next, and none in the layers before, so one sweep is enough.
    # The first layer goes twice: turning its LUTs upright fills addresses that the thermometer's order had cleared.
    for index in (0, *range(len(circuit.layers))):
        if not len(circuit.layers[index].tables):
            continue
        circuit = drop_ignored_pins(merge_repeated_pins(circuit, index), index)
        if index == 0 and owns_thermometer:
            circuit = use_thermometer_order(circuit)
        circuit = merge_equal_luts(fold_constants(merge_repeated_pins(circuit, index), index), index)
    return remove_dead(circuit, keep_thermometer=not owns_thermometer)


def simplify(design: Lowered) -> Lowered:
    """The registers keep their numbers, and so the cells their names. One that nothing reads has no cell."""
    return Lowered(_optimize(design.whole, design.ports), design.ports)
