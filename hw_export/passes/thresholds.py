"""Thresholds that are equal, always met or never met, and guards' bounds that are."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit
from hw_export.passes.truth_tables import rewire, with_layer
from hw_export.ports import Interface
from hw_export.ports.interface import float_sensors
from hw_export.ports.lowering import Lowered


def merge_thresholds(circuit: Circuit, interface: Interface | None = None) -> Circuit:
    """Read the first of each set of equal thermometer bits, and no bit that is constant.

    On integer ports, thresholds between the same two words are equal and those outside the range are constant.
    """
    design, count = Lowered(circuit, interface or float_sensors(circuit)), len(circuit.bit_sensors)
    sources, limits, regions = design.thermometer
    low, high = design.ranges[sources].T
    always, first = limits <= low, dict[tuple[int, int], int]()
    pairs = zip(sources.tolist(), limits.tolist(), strict=True)
    equal = np.array([first.setdefault(pair, bit) for bit, pair in enumerate(pairs)], dtype=np.int32)
    layer = rewire(circuit.layers[0], np.where(always | (limits > high), -1, equal)[:count], always[:count])
    guards = []
    for guard, bits in regions:
        tested = set(sources[list(bits)].tolist())
        guards.append(replace(guard, when=tuple(bound for bound in guard.when if bound.source in tested)))
    return with_layer(replace(circuit, guards=tuple(guards)), 0, layer)
