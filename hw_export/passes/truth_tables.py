"""Edits to whole layers of truth tables, which the passes share."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Layer


def addresses(layer: Layer) -> np.ndarray:
    return np.arange(1 << layer.pins.shape[1], dtype=np.uint8)


def unpack(layer: Layer) -> np.ndarray:
    """Return the entries as bool ``[LUTs, addresses]``."""
    return ((layer.tables[:, None] >> addresses(layer)) & np.uint64(1)).astype(bool)


def pack(entries: np.ndarray) -> np.ndarray:
    return (entries.astype(np.uint64) << np.arange(entries.shape[1], dtype=np.uint64)).sum(axis=1, dtype=np.uint64)


def readdress(layer: Layer, pins: np.ndarray, old_addresses: np.ndarray) -> Layer:
    """Return LUTs on ``pins`` whose entry ``a`` is the old entry at ``old_addresses[lut, a]``."""
    return Layer(pins.astype(np.int32), pack(np.take_along_axis(unpack(layer), old_addresses, axis=1)))


def pin_mask(chosen: np.ndarray) -> np.ndarray:
    """Map bool ``[LUTs, k]`` to the address bits of the chosen pins, as a column."""
    return (chosen << np.arange(chosen.shape[1])).sum(axis=1, keepdims=True).astype(np.uint8)


def rewire(layer: Layer, sources: np.ndarray, inverted: np.ndarray) -> Layer:
    """Make pins that read bit i read ``sources[i] ^ inverted[i]`` instead. A source of -1 is 0, as a pin of -1 is."""
    pins, flips = np.append(sources, -1)[layer.pins], np.append(inverted, False)[layer.pins]
    return readdress(layer, pins, (addresses(layer) & pin_mask(pins >= 0)) ^ pin_mask(flips))


def with_layer(circuit: Circuit, index: int, layer: Layer) -> Circuit:
    return replace(circuit, layers=(*circuit.layers[:index], layer, *circuit.layers[index + 1 :]))
