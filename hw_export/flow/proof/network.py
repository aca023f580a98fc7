"""The first part of the proof: each thermometer bit and LUT of the plain circuit, matched to a wire of the design."""

import re

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import FALSE, SAMPLES, TRUE, Logic, Word, constant
from hw_export.ports import Interface, bus_bits, word_thresholds


class Classes:
    """Sets of signals that are proved equal for every input. Samples only suggest which pairs to try."""

    def __init__(self, logic: Logic) -> None:
        self.logic = logic
        self._candidates = {0: [FALSE]}
        self._layer: dict[int, int] = {}
        self._found = {FALSE: FALSE}

    def find(self, literal: int, layer: int) -> int:
        """Return the first signal seen that equals this one. The thermometer is layer 0."""
        flip = self.logic.sampled(literal) & 1
        upright = literal ^ flip
        if upright not in self._found:
            self._layer.setdefault(literal >> 1, layer)
            candidates = self._candidates.setdefault(self.logic.sampled(upright), [])
            self._found[upright] = next((c for c in candidates if self._equal(c, upright, layer)), upright)
            if self._found[upright] == upright:
                candidates.append(upright)
        return self._found[upright] ^ flip

    def _equal(self, a: int, b: int, layer: int) -> bool:
        """Try with the layer before taken as free inputs, which mostly is enough, then look ever further back."""
        differ = self.logic.differ(a, b)
        return any(
            self.logic.impossible(differ, lambda node: self._layer.get(node, layer) < first)  # noqa: B023
            for first in range(layer, -1, -1)
        )


def observation(logic: Logic, circuit: Circuit, interface: Interface) -> Word:
    """Return free variables for ``obs``, whose samples lie on both sides of the thresholds."""
    rng, samples = np.random.default_rng(0), [0] * bus_bits(interface.inputs)
    if interface.kind == "int":
        edges = word_thresholds(circuit, interface)
    else:
        edges = circuit.bit_thresholds.astype(np.float32).view(np.uint32).astype(np.int64)
    for sensor, port in enumerate(interface.inputs):
        if interface.kind == "bits":
            words = rng.integers(2, size=SAMPLES)
        else:
            own = np.append(edges[circuit.bit_sensors == sensor], 0)
            words = rng.choice(own, SAMPLES) + rng.integers(-1, 2, SAMPLES)
        for bit in range(port.bits):
            samples[port.lsb + bit] = int.from_bytes(np.packbits(words >> bit & 1).tobytes(), "little")
    return [logic.variable(value) for value in samples]


def match_network(classes: Classes, design: Design, circuit: Circuit, interface: Interface, obs: Word) -> Word:
    """Return the plain circuit's last layer, each output as the design's wire if one is proved equal to it."""
    logic, words = classes.logic, [obs[port.lsb : port.lsb + port.bits] for port in interface.inputs]

    def offer(step: str, layer: int) -> None:
        for wire in design.wires:
            if re.fullmatch(rf"{step}(_part_\d+)?", wire):
                for literal in design.word(wire):
                    classes.find(literal, layer)

    offer(r"encoder_\d+", 0)
    limits = word_thresholds(circuit, interface) if interface.kind == "int" else circuit.bit_thresholds
    keys = [_float_key(logic, word) for word in words] if interface.kind == "float32" else []
    signals = [FALSE] * len(circuit.bit_sensors)
    for bit in np.unique(circuit.layers[0].pins[circuit.layers[0].pins >= 0]):
        sensor = circuit.bit_sensors[bit]
        if interface.kind == "bits":
            literal = words[bit][0]
        elif interface.kind == "float32":
            literal = _float_at_least(logic, keys[sensor], limits[bit])
        else:
            port, (*low, top) = interface.inputs[sensor], words[sensor]
            limit = constant(int(limits[bit]) - port.lowest, port.bits + 1)
            literal = logic.at_least([*low, top ^ port.signed], limit) ^ (port.scale < 0)
        signals[bit] = classes.find(literal, 0)

    for number, layer in enumerate(circuit.layers, start=1):
        offer(f"layer_{number}", number)
        inputs = [*signals, FALSE]  # pin -1 reads 0
        signals = [
            classes.find(logic.lookup(constant(table, 1 << len(pins)), [inputs[pin] for pin in pins]), number)
            for pins, table in zip(layer.pins.tolist(), layer.tables.tolist(), strict=True)
        ]
    return signals


def _float_key(logic: Logic, word: Word) -> Word:
    """Return an unsigned word that orders as the float does, and is 0 for NaN."""
    *magnitude, sign = word
    is_number = logic.at_least(constant(0x7F800000, 31), magnitude)
    return [logic.both(is_number, bit) for bit in [*(logic.differ(bit, sign) for bit in magnitude), sign ^ 1]]


def _float_at_least(logic: Logic, key: Word, threshold: float) -> int:
    if not -FLOAT32_MAX < threshold <= FLOAT32_MAX:
        return TRUE if threshold < 0 else FALSE
    magnitude = int(np.float32(abs(threshold)).view(np.uint32))
    return logic.at_least(key, constant((1 << 31) + magnitude if threshold > 0 else (1 << 31) - 1 - magnitude, 32))
