"""The first part of the proof: each thermometer bit and LUT of the plain circuit, matched to a wire of the design."""

import numpy as np

from hw_export.flow.proof.classes import Classes
from hw_export.flow.proof.logic import FALSE, SAMPLES, Logic, Word, constant
from hw_export.flow.proof.sums import Sums
from hw_export.ports import Lowered, bus_bits
from hw_export.ports.edges import edge_words
from hw_export.ports.keys import Input


def observation(logic: Logic, plain: Lowered) -> Word:
    """Return free variables for ``obs``, whose samples lie on both sides of the thresholds."""
    rng, samples = np.random.default_rng(0), [0] * bus_bits(plain.interface.inputs)
    for port, edges in zip(plain.interface.inputs, edge_words(plain), strict=True):
        words = rng.choice(edges, SAMPLES)
        for bit in range(port.bits):
            samples[port.lsb + bit] = int.from_bytes(np.packbits(words >> bit & 1).tobytes(), "little")
    return [logic.variable(value) for value in samples]


def match_network(classes: Classes, plain: Lowered, obs: Word, totals: list[Word]) -> tuple[Word, Word]:
    """Return the plain circuit's last layer, and whether the observation is in each guard's region.

    Each output of the layer is the design's wire, if one is proved equal to it.

    :param totals: The design's sums.
    """
    logic, layers, (_, limits, regions) = classes.logic, plain.circuit.layers, plain.thermometer
    keys = [_key(logic, source, obs) for source in plain.inputs]
    read = np.isin(np.arange(len(limits)), np.append(layers[0].pins, [bit for own in regions for bit in own.bits]))
    sums, literals = Sums(classes, plain.codes, keys, totals), dict[int, int]()
    for source, ladder in zip(plain.sources, plain.ladders, strict=True):
        bits = ladder[read[ladder]].tolist()
        if isinstance(source, Input):
            literals |= {bit: logic.at_least(keys[source.position], constant(int(limits[bit]), 33)) for bit in bits}
        elif bits:
            literals |= zip(bits, sums.at_least(source, limits[bits]), strict=True)
    classes.offer(r"encoder_\d+", 0)
    signals = [classes.find(literals[bit], 0) if bit in literals else FALSE for bit in range(len(read))]
    inside = [logic.any(signals[bit] ^ wanted for bit, wanted in region.bits.items()) ^ 1 for region in regions]

    for number, layer in enumerate(layers, start=1):
        classes.offer(f"layer_{number}", number)
        inputs = [*signals, FALSE]  # pin -1 reads 0
        signals = [
            classes.find(logic.lookup(constant(table, 1 << len(pins)), [inputs[pin] for pin in pins]), number)
            for pins, table in zip(layer.pins.tolist(), layer.tables.tolist(), strict=True)
        ]
    return signals, inside


def _key(logic: Logic, source: Input, obs: Word) -> Word:
    *low, top = obs[source.port.lsb : source.port.lsb + source.port.bits]
    if not source.is_float:
        return [bit ^ source.falling for bit in [*low, top ^ source.port.signed]]
    is_number = logic.at_least(constant(0x7F800000, 31), low)
    return [logic.both(is_number, bit) for bit in [*(logic.differ(bit, top) for bit in low), top ^ 1]]
