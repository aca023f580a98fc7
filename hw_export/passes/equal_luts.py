"""LUTs of one layer that are equal or each other's inverse."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Group, Layer
from hw_export.passes.truth_tables import pack, rewire, unpack, with_layer


def merge_equal_luts(circuit: Circuit, index: int = 0) -> Circuit:
    """Read only the first of each set of a layer's LUTs with the same pins and table.

    A reader's table absorbs an inversion for free, so inner LUTs are all turned to give 0 at address 0: inverses
    become equal, and inverters become wires. A popcount cannot, but there a LUT and its inverse always add up to 1.
    """
    if index + 1 < len(circuit.layers):
        layer, inverted = _upright(circuit.layers[index])
        circuit = with_layer(circuit, index, layer)
        return with_layer(circuit, index + 1, rewire(circuit.layers[index + 1], _first_equal(layer), inverted))
    equal, equal_or_inverse = _first_equal(circuit.layers[-1]), _first_equal(_upright(circuit.layers[-1])[0])
    groups = [_cancel_inverses(replace(group, bits=equal[group.bits]), equal_or_inverse) for group in circuit.groups]
    return replace(circuit, groups=tuple(groups))


def _upright(layer: Layer) -> tuple[Layer, np.ndarray]:
    entries = unpack(layer)
    return Layer(layer.pins, pack(entries ^ entries[:, :1])), entries[:, 0]


def _first_equal(layer: Layer) -> np.ndarray:
    first: dict[tuple[int, ...], int] = {}
    rows = zip(layer.pins.tolist(), layer.tables.tolist(), strict=True)
    return np.array([first.setdefault((*pins, table), lut) for lut, (pins, table) in enumerate(rows)], dtype=np.int32)


def _cancel_inverses(group: Group, equal_or_inverse: np.ndarray) -> Group:
    kept: dict[int, list[int]] = {}
    offset = group.offset
    for bit in group.bits.tolist():
        copies = kept.setdefault(int(equal_or_inverse[bit]), [])
        if copies and copies[-1] != bit:
            copies.pop()
            offset += 1
        else:
            copies.append(bit)
    return Group(np.array([bit for copies in kept.values() for bit in copies], dtype=np.int32), group.table, offset)
