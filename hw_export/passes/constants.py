"""LUTs whose output never changes."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Group
from hw_export.passes.truth_tables import rewire, unpack, with_layer


def fold_constants(circuit: Circuit, index: int = 0) -> Circuit:
    """Write each constant LUT of a layer into the tables that read it, or into its group's offset."""
    entries = unpack(circuit.layers[index])
    one = np.asarray(entries.all(axis=1))
    constant = one | ~entries.any(axis=1)
    if not constant.any():
        return circuit
    if index + 1 < len(circuit.layers):
        sources = np.where(constant, -1, np.arange(len(entries)))
        return with_layer(circuit, index + 1, rewire(circuit.layers[index + 1], sources, one))
    groups = [Group(g.bits[~constant[g.bits]], g.table, g.offset + int(one[g.bits].sum())) for g in circuit.groups]
    return replace(circuit, groups=tuple(groups))
