"""LUTs and thresholds that no popcount depends on."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Layer


def remove_dead(circuit: Circuit, keep_thermometer: bool = False) -> Circuit:
    """Delete what nothing reads, from the groups backwards, and renumber the rest in its old order."""
    live = np.unique(np.concatenate([group.bits for group in circuit.groups]))
    groups = tuple(replace(group, bits=_renumber(group.bits, live)) for group in circuit.groups)
    layers: list[Layer] = []
    for index, layer in reversed(list(enumerate(circuit.layers))):
        pins, tables = layer.pins[live], layer.tables[live]
        live = np.arange(len(circuit.bit_sensors)) if index == 0 and keep_thermometer else np.unique(pins[pins >= 0])
        layers.insert(0, Layer(_renumber(pins, live), tables))
    return replace(
        circuit,
        bit_sensors=circuit.bit_sensors[live],
        bit_thresholds=circuit.bit_thresholds[live],
        layers=tuple(layers),
        groups=groups,
    )


def _renumber(sources: np.ndarray, live: np.ndarray) -> np.ndarray:
    return np.where(sources < 0, -1, np.searchsorted(live, sources)).astype(np.int32)
