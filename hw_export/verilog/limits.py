"""How large a design may be. A circuit past these limits still loads and runs in Python."""

import numpy as np

from hw_export.circuit import Circuit, Sum
from hw_export.circuit.validate import LIMITS, TooLarge
from hw_export.errors import ExportError
from hw_export.ports import Interface, bus_bits
from hw_export.verilog import syntax

# Each of these could grow far beyond the size of the circuit's file, or costs its square.
DESIGN_LIMITS = {
    "bits in its popcounts": LIMITS["LUTs"],
    "entries in its actions' tables": LIMITS["LUTs"] + LIMITS["groups"],
    "groups, or choices of its actions": 4_096,
    "thresholds on one sensor or sum": 8_192,
    "thresholds on sums": 65_536,
    "code edges that each need a comparator": 65_536,
    "choices of an action with a guard": 256,
}


def check_count(what: str, count: int, remedy: str = "Use a smaller model.") -> None:
    if count > DESIGN_LIMITS[what]:
        raise TooLarge(f"The design has {count:,} {what}, past the limit of {DESIGN_LIMITS[what]:,}. {remedy}")


def check_design(circuit: Circuit, interface: Interface) -> None:
    for name, ports in (("obs", interface.inputs), ("action", interface.outputs)):
        if bus_bits(ports) > syntax.MAX_VECTOR_BITS:
            remedy = "--input int" if interface.kind == "bits" else "narrower integer words"
            raise ExportError(
                f"The {name} port would be {bus_bits(ports):,} bits wide, but Verilog tools need only accept "
                f"{syntax.MAX_VECTOR_BITS:,}: use {remedy}."
            )
    tables = [len(circuit.groups[group].bits) + 1 for action in circuit.actions for group in action.groups]
    check_count("bits in its popcounts", sum(len(group.bits) for group in circuit.groups))
    check_count("groups, or choices of its actions", max(len(circuit.groups), len(tables)))
    check_count("entries in its actions' tables", sum(tables))
    check_count("thresholds on one sensor or sum", np.bincount(circuit.bit_sensors).max(initial=0))
    for limit in (limit for guard in circuit.guards for limit in guard.then):
        check_count("choices of an action with a guard", len(circuit.actions[limit.action].groups))
    check_count("thresholds on sums", int(circuit.bits_on(Sum).sum()))
