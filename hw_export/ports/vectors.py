"""Input words that exercise a circuit, and the output words it must give for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.ports import Interface, Port, fit_guards, output_words, word_limits
from hw_export.ports.answers import guard_words
from hw_export.ports.guard_edges import on_guard_edges
from hw_export.ports.sum_edges import on_sum_edges

# Zero, the least and the greatest subnormal, the least and the greatest normal, infinity and three NaNs; both signs.
_MAGNITUDES = (0, 1, 0x007FFFFF, 0x00800000, 0x7F7FFFFF, 0x7F800000, 0x7F800001, 0x7FC00000, 0x7FFFFFFF)
SPECIAL_FLOATS = np.array([sign | magnitude for sign in (0, 1 << 31) for magnitude in _MAGNITUDES], dtype=np.int64)
_FLOAT_ENDS = (0xFF7FFFFF, 0x7F7FFFFF)
_MOST_WORDS = 1 << 24  # in all the vectors, so that a design with thousands of words fits in memory
_CELLS_PER_BATCH = 1 << 22


@dataclass(frozen=True, eq=False)
class Vectors:
    """Integer words ``[vectors, ports]``, signed as their port. They are shuffled: any slice is a fair sample.

    :param guarded: For a circuit with guards, bool ``[vectors]``: whether they have changed the outputs.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    guarded: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.inputs)


def make_vectors(
    circuit: Circuit,
    interface: Interface,
    count: int = 10_000,
    observations: np.ndarray | None = None,
    reference: Callable[[np.ndarray], np.ndarray] | None = None,
    seed: int = 0,
) -> Vectors:
    """Mix rollout states, plausible states, random words, both ends of each range and both sides of every threshold.

    :param count: How many vectors; more are made if the thresholds need more, and fewer if each has thousands of words.
    :param observations: Rollout states ``[states, sensors]`` in the environment's units.
    :param reference: Maps a batch of input words to the output words before any guard. The default is the circuit.
    """
    if count < 1:
        raise ExportError(f"A testbench needs at least one vector; got {count}.")
    rng, fitted, free = np.random.default_rng(seed), fit_guards(circuit, interface), replace(circuit, guards=())
    words = _sensor_words(fitted.with_guard_edges(), interface, count, observations, rng)
    words = words[rng.permutation(len(words))]

    widest = max(len(circuit.bit_sensors), *(len(layer.tables) for layer in circuit.layers), len(circuit.groups))
    rows = max(64, _CELLS_PER_BATCH // widest)
    batches = [words[start : start + rows] for start in range(0, len(words), rows)]
    if interface.kind == "bits":
        batches = [circuit.thermometer(batch.astype(np.uint32).view(np.float32)).view(np.uint8) for batch in batches]
    outputs = [reference(batch) if reference else output_words(free, interface, batch) for batch in batches]
    vectors = Vectors(np.concatenate(batches), np.concatenate(outputs).astype(np.int64))
    if vectors.outputs.shape != (len(words), len(interface.outputs)):
        raise ExportError(
            f"The reference must give {len(interface.outputs)} words per vector; got shape {vectors.outputs.shape}."
        )
    if not circuit.guards:
        return vectors
    clamped = np.concatenate([guard_words(fitted, interface, *pair) for pair in zip(batches, outputs, strict=True)])
    return Vectors(vectors.inputs, clamped, np.any(clamped != vectors.outputs, axis=1))


def edge_words(circuit: Circuit, ports: tuple[Port, ...] | None) -> list[np.ndarray]:
    """For each sensor, the words on both sides of each threshold and code edge, and at the ends of the range."""
    steps = [circuit.bit_thresholds[bits] for bits in circuit.bits_by_source()[: len(circuit.sensors)]]
    for code in circuit.codes:
        steps[code.sensor] = np.append(steps[code.sensor], code.edges)
    if ports is None:
        with np.errstate(over="ignore"):
            return [
                np.union1d(_float_words([at, np.nextafter(at, np.float32(-np.inf))]), SPECIAL_FLOATS) for at in steps
            ]
    sizes = list(map(len, steps))
    limits = word_limits(ports, np.repeat(np.arange(len(ports)), sizes), np.concatenate(steps))
    return [
        np.unique(
            np.clip(np.concatenate([own - 1, own, [port.lowest, port.highest, -1, 0]]), port.lowest, port.highest)
        )
        for port, own in zip(ports, np.split(limits, np.cumsum(sizes)[:-1]), strict=True)
    ]


def _sensor_words(
    circuit: Circuit, interface: Interface, count: int, observations: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``[vectors, sensors]`` words for integer ports, or else float32 bit patterns."""
    # The bare core is only defined on real thermometer codes, so its vectors are encoded from floats.
    ports = interface.inputs if interface.kind == "int" else None
    sensors, edges = len(circuit.sensors), edge_words(circuit, ports)
    most = _MOST_WORDS // max(sensors, len(interface.outputs))
    count = min(count, most)
    share = max(1, count // 10)
    lowest, highest = np.array([(p.lowest, p.highest) for p in ports] if ports else [_FLOAT_ENDS] * sensors).T

    def encode(values: np.ndarray) -> np.ndarray:
        if ports is None:
            return _float_words(values)
        return np.stack([port.quantize(values[:, i]) for i, port in enumerate(ports)], axis=1)

    def plausible(rows: int) -> np.ndarray:
        mean, std, low, high = np.array([(s.mean, s.std, s.low, s.high) for s in circuit.sensors]).T
        spread = rng.choice([1.0, 1.0, 3.0], size=(rows, 1))
        return encode(np.clip(mean + std * spread * rng.standard_normal((rows, sensors)), low, high))

    def on_edges(rows: int) -> np.ndarray:
        # Every sensor sits on an edge at once, so each edge is seen in many contexts: one alone would often be masked.
        return np.stack([rng.permutation(np.resize(words, rows)) for words in edges], axis=1)

    def corners(rows: int) -> np.ndarray:
        return lowest + (highest - lowest) * rng.integers(2, size=(rows, sensors))

    def either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(rng.random(first.shape) < 0.5, first, second)

    parts = [
        np.stack([lowest, highest]),
        on_edges(min(most, max(2 * share, *map(len, edges)))),
        rng.integers(lowest, highest + 1, (share, sensors)) if ports else rng.integers(1 << 32, size=(share, sensors)),
        # At a corner every thermometer bit is a fair coin, which reaches the table entries behind rare thresholds.
        corners(share),
        either(corners(2 * share), on_edges(2 * share)),
        either(plausible(share), on_edges(share)),
    ]
    if circuit.sums:
        with np.errstate(over="ignore"):
            values = [
                ports[i].value(words).astype(np.float32) if ports else words.astype(np.uint32).view(np.float32)
                for i, words in enumerate(edges)
            ]
        parts.append(on_sum_edges(circuit, edges, values, plausible, most, rng))
    if circuit.guards:
        parts.append(
            on_guard_edges(circuit, interface, edges, lambda n: either(plausible(n), on_edges(n)), encode, rng)
        )
    if observations is not None and len(observations):
        states = np.asarray(observations, dtype=np.float64).reshape(len(observations), -1)
        if states.shape[1] != sensors:
            raise ExportError(f"The circuit has {sensors} sensors, but the observations have {states.shape[1]}.")
        parts.append(encode(states[rng.permutation(len(states))[: 2 * share]]))
    parts.append(plausible(max(1, count - sum(map(len, parts)))))
    return np.concatenate(parts)


def _float_words(values: ArrayLike) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(values).astype(np.float32).view(np.uint32).astype(np.int64)
