"""Addresses that cannot occur, because a sensor above one threshold is above every lower one."""

import itertools

import numpy as np

from hw_export.circuit import Circuit, Layer
from hw_export.passes.truth_tables import addresses, pack, pin_mask, unpack, with_layer


def use_thermometer_order(circuit: Circuit) -> Circuit:
    """Disconnect first-layer pins that matter only at impossible addresses, and clear the entries there."""
    layer = circuit.layers[0]
    pins, entries, possible = layer.pins.copy(), unpack(layer), _possible(circuit, layer)
    entries &= possible
    for pin in range(pins.shape[1]):
        flipped = addresses(layer) ^ (1 << pin)
        needless = ~((entries != entries[:, flipped]) & possible & possible[:, flipped]).any(axis=1)
        entries[needless] |= entries[needless][:, flipped]
        possible[needless] |= possible[needless][:, flipped]
        pins[needless, pin] = -1
    return with_layer(circuit, 0, Layer(pins, pack(entries)))


def _possible(circuit: Circuit, layer: Layer) -> np.ndarray:
    sensors = np.append(circuit.bit_sensors, -1)[layer.pins]
    thresholds = np.append(circuit.bit_thresholds, np.nan)[layer.pins]
    address = addresses(layer)
    possible = (address & pin_mask(layer.pins < 0)) == 0
    for high, low in itertools.permutations(range(layer.pins.shape[1]), 2):
        implies = (sensors[:, high] == sensors[:, low]) & (thresholds[:, high] >= thresholds[:, low])
        possible[implies] &= ((address >> high) & 1) <= ((address >> low) & 1)
    return possible
