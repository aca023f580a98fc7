"""Pins that never change their LUT's output."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Layer
from hw_export.passes.truth_tables import addresses, pin_mask, readdress, unpack


def drop_ignored_pins(circuit: Circuit) -> Circuit:
    """Disconnect each pin that its truth table does not depend on."""
    return replace(circuit, layers=tuple(_drop(layer) for layer in circuit.layers))


def _drop(layer: Layer) -> Layer:
    # First forget the entries that only an unused pin could address: they would make other pins seem to matter.
    layer = readdress(layer, layer.pins, addresses(layer) & pin_mask(layer.pins >= 0))
    entries = unpack(layer)
    matters = [(entries != entries[:, addresses(layer) ^ (1 << pin)]).any(axis=1) for pin in range(layer.pins.shape[1])]
    return Layer(np.where(np.stack(matters, axis=1), layer.pins, -1).astype(np.int32), layer.tables)
