"""Input words that exercise a circuit, and the output words it must give for them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.ports.answers import Answers
from hw_export.ports.edges import edge_words, on_guard_edges, on_sum_edges
from hw_export.ports.episodes import episodes
from hw_export.ports.interface import Interface, float_sensors
from hw_export.ports.lowering import Lowered, lower

_FLOAT_ENDS = (0xFF7FFFFF, 0x7F7FFFFF)
_MOST_WORDS = 1 << 24  # in all the vectors, so that a design with thousands of words fits in memory
_CELLS_PER_BATCH = 1 << 22


@dataclass(frozen=True, eq=False)
class Vectors:
    """Integer words ``[vectors, ports]``, signed as their port. Any first few are a fair sample.

    :param guarded: For a circuit with guards, bool ``[vectors]``: whether they have changed the outputs.
    :param starts: For a circuit with registers, bool ``[vectors]``: whether a reset comes before each. The vectors are
        then consecutive steps, so only a slice from a start on stands alone. Otherwise any slice does.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    guarded: np.ndarray | None = None
    starts: np.ndarray | None = None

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
    :param observations: Rollout states ``[states, sensors]`` in the environment's units, in their order.
    :param reference: Maps a batch of words of ``readings_interface`` to the output words before any guard. The
        default is the circuit.
    """
    if count < 1:
        raise ExportError(f"A testbench needs at least one vector; got {count}.")
    rng, design = np.random.default_rng(seed), lower(circuit, interface)
    # The bare core is only defined on real thermometer codes, so its vectors are encoded from floats.
    sensed = lower(circuit, float_sensors(circuit)) if interface.kind == "bits" else design
    states, starts = _states(circuit, observations), None
    words = _sensor_words(sensed, count, None if circuit.registers else states, rng)
    words = words[rng.permutation(len(words))]
    if circuit.registers:
        words, starts = episodes(design, words, states, rng)

    widest = max(len(circuit.bit_sensors), *(len(layer.tables) for layer in circuit.layers), len(circuit.groups))
    answers, rows = Answers(circuit, interface), max(64, _CELLS_PER_BATCH // widest)
    batches = np.split(answers.readings(words, starts), range(rows, len(words), rows))
    if interface.kind == "bits":
        batches = [circuit.thermometer(batch.astype(np.uint32).view(np.float32)).view(np.uint8) for batch in batches]
        words = np.concatenate(batches)
    found = []
    for batch in batches:
        free = reference(batch) if reference else None
        if free is not None and free.shape != (len(batch), len(interface.outputs)):
            raise ExportError(
                f"The reference must give {len(interface.outputs)} words per vector; got shape {free.shape}."
            )
        found.append(answers.of_readings(batch, free))
    outputs, guarded = map(np.concatenate, zip(*found, strict=True))
    return Vectors(words, outputs.astype(np.int64), guarded if circuit.guards else None, starts)


def _states(circuit: Circuit, observations: np.ndarray | None) -> np.ndarray | None:
    if observations is None or not len(observations):
        return None
    states = np.asarray(observations, dtype=np.float64).reshape(len(observations), -1)
    if states.shape[1] != len(circuit.sensors):
        raise ExportError(
            f"The circuit has {len(circuit.sensors)} sensors, but the observations have {states.shape[1]}."
        )
    return states


def _sensor_words(design: Lowered, count: int, states: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Draw rows of words for the core's inputs."""
    circuit, inputs, edges = design.circuit, design.inputs, edge_words(design)
    sensors, encode = len(inputs), design.words
    most = _MOST_WORDS // max(sensors, len(design.interface.outputs))
    count = min(count, most)
    share = max(1, count // 10)
    lowest, highest = np.array([(own.port.lowest, own.port.highest) for own in inputs]).T
    first, last = np.where([own.is_float for own in inputs], np.array(_FLOAT_ENDS)[:, None], [lowest, highest])

    def plausible(rows: int) -> np.ndarray:
        mean, std, low, high = np.array([(s.mean, s.std, s.low, s.high) for s in circuit.sensors]).T
        spread = rng.choice([1.0, 1.0, 3.0], size=(rows, 1))
        return encode(np.clip(mean + std * spread * rng.standard_normal((rows, sensors)), low, high))

    def on_edges(rows: int) -> np.ndarray:
        # Every sensor sits on an edge at once, so each edge is seen in many contexts: one alone would often be masked.
        return np.stack([rng.permutation(np.resize(words, rows)) for words in edges], axis=1)

    def corners(rows: int) -> np.ndarray:
        return first + (last - first) * rng.integers(2, size=(rows, sensors))

    def either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(rng.random(first.shape) < 0.5, first, second)

    def keys(words: np.ndarray) -> np.ndarray:
        return np.stack([own.keys(column) for own, column in zip(inputs, words.T, strict=True)], axis=1)

    parts = [
        np.stack([first, last]),
        on_edges(min(most, max(2 * share, *map(len, edges)))),
        rng.integers(lowest, highest + 1, (share, sensors)),
        # At a corner every thermometer bit is a fair coin, which reaches the table entries behind rare thresholds.
        corners(share),
        either(corners(2 * share), on_edges(2 * share)),
        either(plausible(share), on_edges(share)),
    ]
    choices = [own.keys(words) for own, words in zip(inputs, edges, strict=True)]
    if aimed := [
        *on_sum_edges(design, choices, lambda rows: keys(plausible(rows)), most, rng),
        *on_guard_edges(design, choices, lambda rows: keys(either(plausible(rows), on_edges(rows))), rng),
    ]:
        columns = zip(inputs, np.concatenate(aimed).T, strict=True)
        parts.append(np.stack([own.words(column) for own, column in columns], axis=1))
    if states is not None:
        parts.append(encode(states[rng.permutation(len(states))[: 2 * share]]))
    parts.append(plausible(max(1, count - sum(map(len, parts)))))
    return np.concatenate(parts)
