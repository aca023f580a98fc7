"""Thresholds that are equal, always met or never met."""

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.passes.truth_tables import rewire, with_layer
from hw_export.ports import Interface
from hw_export.ports.keys import keys_at


def merge_thresholds(circuit: Circuit, interface: Interface | None = None) -> Circuit:
    """Read the first of each set of equal thermometer bits, and no bit that is constant.

    On integer ports, thresholds between the same two words are equal and those outside the range are constant.
    """
    keys = circuit.bit_thresholds.astype(np.float64)
    value, never = keys <= -FLOAT32_MAX, keys > FLOAT32_MAX
    if interface is not None and interface.kind == "int":
        raw = circuit.bit_sensors < len(circuit.sensors)
        keys[raw] = keys_at(interface, circuit.bit_sensors[raw], circuit.bit_thresholds[raw])
        ends = np.array([1 << port.bits for port in interface.inputs])[circuit.bit_sensors[raw]]
        value[raw], never[raw] = keys[raw] == 0, keys[raw] == ends
    constant = value | never
    first: dict[tuple[int, float], int] = {}
    pairs = zip(circuit.bit_sensors.tolist(), keys.tolist(), strict=True)
    sources = np.array([first.setdefault(pair, bit) for bit, pair in enumerate(pairs)], dtype=np.int32)
    return with_layer(circuit, 0, rewire(circuit.layers[0], np.where(constant, -1, sources), value))
