"""The first part of the proof: each thermometer bit and LUT of the plain circuit, matched to a wire of the design."""

import numpy as np

from hw_export.flow.proof.logic import FALSE, SAMPLES, Logic, Word, constant
from hw_export.flow.proof.sums import Sums
from hw_export.ports import Lowered, Port
from hw_export.ports.keys import Input


def variables(logic: Logic, port: Port, words: np.ndarray) -> Word:
    """Return free variables for a port, whose samples are drawn from those words."""
    words = np.random.default_rng(len(logic.gates)).choice(words, SAMPLES)
    columns = (np.packbits(words >> bit & 1).tobytes() for bit in range(port.bits))
    return [logic.variable(int.from_bytes(column, "little")) for column in columns]


def match_network(sums: Sums, plain: Lowered, keys: list[Word]) -> tuple[Word, Word]:
    """Return the plain circuit's last layer, and whether the observation is in each guard's region.

    Each output of the layer is the design's wire, if one is proved equal to it.
    """
    classes, logic, layers, (_, limits, regions) = sums.classes, sums.logic, plain.circuit.layers, plain.thermometer
    read = np.isin(np.arange(len(limits)), np.append(layers[0].pins, [bit for own in regions for bit in own.bits]))
    literals = dict[int, int]()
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


def key_of(logic: Logic, source: Input, word: Word) -> Word:
    *low, top = word
    if not source.is_float:
        return [bit ^ source.falling for bit in [*low, top ^ source.port.signed]]
    is_number = logic.at_least(constant(0x7F800000, 31), low)
    return [logic.both(is_number, bit) for bit in [*(logic.differ(bit, top) for bit in low), top ^ 1]]
