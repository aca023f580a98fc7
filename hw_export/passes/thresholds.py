"""Thresholds that are equal, always met or never met."""

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.passes.truth_tables import rewire, with_layer
from hw_export.ports import Interface, word_thresholds


def merge_thresholds(circuit: Circuit, interface: Interface | None = None) -> Circuit:
    """Read the first of each set of equal thermometer bits, and no bit that is constant.

    On integer ports, thresholds between the same two words are equal and those outside the range are constant.
    """
    if interface is not None and interface.kind == "int":
        keys = word_thresholds(circuit, interface)
        ports = [interface.inputs[sensor] for sensor in circuit.bit_sensors]
        below, above = keys <= [port.lowest for port in ports], keys > [port.highest for port in ports]
        constant, value = below | above, below != np.array([port.scale < 0 for port in ports], dtype=bool)
    else:
        keys = circuit.bit_thresholds
        value = keys <= -FLOAT32_MAX
        constant = value | (keys > FLOAT32_MAX)
    first: dict[tuple[int, float], int] = {}
    pairs = zip(circuit.bit_sensors.tolist(), keys.tolist(), strict=True)
    sources = np.array([first.setdefault(pair, bit) for bit, pair in enumerate(pairs)], dtype=np.int32)
    return with_layer(circuit, 0, rewire(circuit.layers[0], np.where(constant, -1, sources), constant & value))
