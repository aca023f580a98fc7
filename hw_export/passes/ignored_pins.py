"""Pins that never change their LUT's output."""

import numpy as np

from hw_export.circuit import Circuit, Layer
from hw_export.passes.truth_tables import addresses, pin_mask, readdress, unpack, with_layer


def drop_ignored_pins(circuit: Circuit, index: int = 0) -> Circuit:
    """Disconnect each pin of a layer that its truth table does not depend on."""
    layer = circuit.layers[index]
    # First forget the entries that only an unused pin could address: they would make other pins seem to matter.
    layer = readdress(layer, layer.pins, addresses(layer) & pin_mask(layer.pins >= 0))
    entries = unpack(layer)
    matters = [(entries != entries[:, addresses(layer) ^ (1 << pin)]).any(axis=1) for pin in range(layer.pins.shape[1])]
    pins = np.where(np.stack(matters, axis=1), layer.pins, -1).astype(np.int32)
    return with_layer(circuit, index, Layer(pins, layer.tables))
