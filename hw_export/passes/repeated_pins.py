"""Pins of one LUT that read the same bit."""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.passes.truth_tables import addresses, readdress, with_layer


def merge_repeated_pins(circuit: Circuit, index: int = 0) -> Circuit:
    """Give each LUT of a layer one pin per bit it reads, in rising order of the bits, so that equal LUTs look equal."""
    layer = circuit.layers[index]
    if (np.diff(layer.pins, prepend=-1) > 0).all():
        return circuit
    last = np.iinfo(np.int32).max
    pins = np.sort(np.where(layer.pins < 0, last, layer.pins), axis=1)
    pins[:, 1:][pins[:, 1:] == pins[:, :-1]] = last
    pins.sort(axis=1)
    old_addresses = np.zeros((len(pins), len(addresses(layer))), dtype=np.uint8)
    for old_position, sources in enumerate(layer.pins.T):
        position = (pins == sources[:, None]).argmax(axis=1).astype(np.uint8)
        old_addresses |= ((addresses(layer) >> position[:, None]) & (sources >= 0)[:, None]) << old_position
    return with_layer(circuit, index, readdress(layer, np.where(pins == last, -1, pins), old_addresses))
