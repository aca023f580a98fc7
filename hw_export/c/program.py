"""A circuit laid out as the constant tables that the C code walks."""

from dataclasses import dataclass

import numpy as np

from hw_export.circuit import Layer
from hw_export.ports import Lowered
from hw_export.ports.keys import Staircase


@dataclass(frozen=True, eq=False)
class Encoder:
    """The thermometer bits that a pin or guard reads, ordered by source. Bit 0 is a constant 0, which unused pins read.

    Bit ``1 + i`` is whether its source, counted from its lowest value, is at least ``thresholds[i]``.

    :param sources: The numbers of those that are read, ascending.
    :param ends: For each of those, one past its last threshold.
    """

    sources: np.ndarray
    ends: np.ndarray
    thresholds: np.ndarray


@dataclass(frozen=True, eq=False)
class Program:
    """Everything between the input words and the popcounts.

    :param layers: Pins index the bits of the stage before, whose bit 0 is a constant 0. The last layer is in the order
        of the groups, so that a popcount is the sum of a run of LUTs.
    :param group_ends: For each group, one past its last LUT.
    :param regions: Those of the guards, by the encoder's bits.
    """

    encoder: Encoder
    layers: list[Layer]
    group_ends: np.ndarray
    regions: list[list[tuple[int, bool]]]


def lay_out(design: Lowered) -> Program:
    circuit, regions = design.circuit, [region.bits for region in design.thermometer.regions]
    layers = list(circuit.layers)
    counted = np.concatenate([group.bits for group in circuit.groups]).astype(np.int64)
    layers[-1] = Layer(layers[-1].pins[counted], layers[-1].tables[counted])
    watched = np.array([bit for region in regions for bit in region], dtype=np.int64)
    encoder, slots = _encoder(design, np.append(layers[0].pins, watched))
    # Pin -1 reads the last slot, which is 0.
    pins = [slots[layers[0].pins], *(layer.pins + 1 for layer in layers[1:])]
    return Program(
        encoder,
        [_trim(Layer(own, layer.tables)) for own, layer in zip(pins, layers, strict=True)],
        np.cumsum([len(group.bits) for group in circuit.groups]),
        [[(int(slots[bit]), wanted) for bit, wanted in region.items()] for region in regions],
    )


def _encoder(design: Lowered, pins: np.ndarray) -> tuple[Encoder, np.ndarray]:
    """Also return where each thermometer bit is kept, with one more entry for pin -1."""
    sources, limits, _ = design.thermometer
    low, high = design.ranges[sources].T
    read = np.intersect1d(pins, np.flatnonzero(limits <= high))
    pairs, position = np.unique(np.stack([sources, limits - low], axis=1)[read], axis=0, return_inverse=True)
    slots = np.zeros(len(sources) + 1, dtype=np.int64)
    slots[read] = 1 + position.ravel()
    used, counts = np.unique(pairs[:, 0], return_counts=True)
    return Encoder(used, np.cumsum(counts), pairs[:, 1]), slots


def code_rule(stairs: Staircase) -> tuple[int, np.ndarray, int]:
    """Return a code's lowest value, the keys at which it rises, and the shift that spaces those evenly, or -1."""
    gaps = set(np.diff(stairs.limits).tolist())
    even = len(gaps) == 1 and min(gaps).bit_count() == 1
    return stairs.lowest, stairs.limits, min(gaps).bit_length() - 1 if even else -1


def _trim(layer: Layer) -> Layer:
    """Drop the trailing pins that no LUT uses. One stays, since C has no empty arrays."""
    pins = np.pad(layer.pins, ((0, 0), (0, 1)))
    k = int(np.flatnonzero(pins.any(axis=0)).max(initial=0)) + 1
    return Layer(pins[:, :k], layer.tables & np.uint64((1 << (1 << k)) - 1))
