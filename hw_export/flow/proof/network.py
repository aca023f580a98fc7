"""The first part of the proof: each thermometer bit and LUT of the plain circuit, matched to a wire of the design."""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.flow.proof.classes import Classes
from hw_export.flow.proof.logic import FALSE, SAMPLES, Logic, Word, constant
from hw_export.flow.proof.sums import Sums
from hw_export.ports import Interface, bus_bits
from hw_export.ports.keys import keys_at
from hw_export.ports.vectors import edge_words


def observation(logic: Logic, circuit: Circuit, interface: Interface) -> Word:
    """Return free variables for ``obs``, whose samples lie on both sides of the thresholds."""
    rng, samples = np.random.default_rng(0), [0] * bus_bits(interface.inputs)
    edges = edge_words(circuit, interface.inputs if interface.kind == "int" else None)
    for sensor, port in enumerate(interface.inputs):
        words = rng.integers(2, size=SAMPLES) if interface.kind == "bits" else rng.choice(edges[sensor], SAMPLES)
        for bit in range(port.bits):
            samples[port.lsb + bit] = int.from_bytes(np.packbits(words >> bit & 1).tobytes(), "little")
    return [logic.variable(value) for value in samples]


def match_network(
    classes: Classes, circuit: Circuit, interface: Interface, obs: Word, totals: list[Word]
) -> tuple[Word, Word]:
    """Return the plain circuit's last layer, and whether the observation is in each guard's region.

    Each output of the layer is the design's wire, if one is proved equal to it.

    :param totals: The design's sums.
    """
    logic, words = classes.logic, [obs[port.lsb : port.lsb + port.bits] for port in interface.inputs]
    first_edge, circuit = len(circuit.bit_sensors), circuit.with_guard_edges()
    read = np.isin(np.arange(len(circuit.bit_sensors)), circuit.layers[0].pins)
    read[first_edge:] = True
    if interface.kind == "bits":
        literals = {bit: words[bit][0] for bit in np.flatnonzero(read).tolist()}
    else:
        keys = [_key(logic, interface, sensor, word) for sensor, word in enumerate(words)]
        sums, literals = Sums(classes, circuit, interface, keys, totals), {}
        raw = np.flatnonzero(read & (circuit.bit_sensors < len(keys)))
        for bit, limit in zip(
            raw.tolist(), keys_at(interface, circuit.bit_sensors[raw], circuit.bit_thresholds[raw]), strict=True
        ):
            literals[bit] = logic.at_least(keys[circuit.bit_sensors[bit]], constant(int(limit), 33))
        for own, bits in zip(circuit.sums, circuit.bits_by_source()[len(keys) :], strict=True):
            if len(bits := bits[read[bits]]):
                literals |= zip(bits, sums.at_least(own, circuit.bit_thresholds[bits]), strict=True)
    classes.offer(r"encoder_\d+", 0)
    signals = [classes.find(literals[bit], 0) if bit in literals else FALSE for bit in range(len(read))]
    edges = iter(signals[first_edge:])
    inside = [logic.any(logic.either(next(edges) ^ 1, next(edges)) for _ in own.when) ^ 1 for own in circuit.guards]

    for number, layer in enumerate(circuit.layers, start=1):
        classes.offer(f"layer_{number}", number)
        inputs = [*signals, FALSE]  # pin -1 reads 0
        signals = [
            classes.find(logic.lookup(constant(table, 1 << len(pins)), [inputs[pin] for pin in pins]), number)
            for pins, table in zip(layer.pins.tolist(), layer.tables.tolist(), strict=True)
        ]
    return signals, inside


def _key(logic: Logic, interface: Interface, sensor: int, word: Word) -> Word:
    """Return an unsigned word that orders as the sensor's value does, and is 0 for NaN."""
    (*low, top), port = word, interface.inputs[sensor]
    if interface.kind == "int":
        return [bit ^ (port.scale < 0) for bit in [*low, top ^ port.signed]]
    is_number = logic.at_least(constant(0x7F800000, 31), low)
    return [logic.both(is_number, bit) for bit in [*(logic.differ(bit, top) for bit in low), top ^ 1]]
