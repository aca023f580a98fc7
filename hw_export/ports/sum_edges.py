"""Input words that put each sum on both sides of each of its thresholds, and at both of its ends."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hw_export.circuit import Circuit, Sum

_TRIES = 24  # random starts for each total, of which the nearest is kept
_SWEEPS = 3


def on_sum_edges(
    circuit: Circuit,
    words: Sequence[np.ndarray],
    values: Sequence[np.ndarray],
    background: Callable[[int], np.ndarray],
    most: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return ``[vectors, sensors]`` words. Where a search finds no way to a total, it comes as near as it can.

    :param words: For each sensor, words that give every code its port can; ``values`` are what they stand for.
    :param background: Draws that many rows, for the sensors that a sum does not read.
    :param most: About how many rows may be made. Past that, each sum gets a sample of its thresholds.
    """
    choices = dict(enumerate(zip(words, values, strict=True)))
    parts, needed = [], 2 * (len(circuit.sums) + (circuit.bit_sensors >= len(circuit.sensors)).sum())
    for own, bits in zip(circuit.sums, circuit.bits_by_source()[len(circuit.sensors) :], strict=True):
        low, high = own.bounds(circuit.codes)
        limits = np.unique(circuit.bit_thresholds[bits].clip(low, high)).astype(np.int64)
        if needed > most:
            limits = rng.permutation(limits)[: most // (2 * len(circuit.sums))]
        targets = np.concatenate([limits, [high], limits - 1, [low]])
        parts.append(rows := background(len(targets)))
        aim_sum(circuit, own, targets, choices, rows, rng)
    return np.concatenate(parts)


def aim_sum(
    circuit: Circuit,
    own: Sum,
    targets: np.ndarray,
    choices: Mapping[int, tuple[np.ndarray, np.ndarray]],
    rows: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Change each row so that the sum comes to its target, given each sensor's words and their values."""
    worth, ways = dict[int, np.ndarray](), {}
    for term in own.terms:
        code = circuit.codes[term.code]
        words, values = choices[code.sensor]
        codes, first = np.unique(code.of(values), return_index=True)
        worth[code.sensor] = worth.get(code.sensor, 0) + term.weight * (codes >> term.shift)
        ways[code.sensor] = words[first]
    for sensor, picks in zip(worth, _aim(list(worth.values()), targets, rng), strict=True):
        rows[:, sensor] = ways[sensor][picks]


def _aim(worth: list[np.ndarray], targets: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Pick one entry of each array so that they add up to each target, changing one pick at a time.

    The first half of the targets are best missed from above, and the second half from below.
    """
    above = np.arange(len(targets)) < len(targets) / 2
    picks = [rng.integers(len(entries), size=(_TRIES, len(targets))) for entries in worth]
    missing = np.tile(targets, (_TRIES, 1)) - sum(entries[own] for entries, own in zip(worth, picks, strict=True))
    orders = [np.argsort(entries) for entries in worth]
    for i in (i for _ in range(_SWEEPS) for i in rng.permutation(len(worth))):
        wanted, rising = missing + worth[i][picks[i]], worth[i][orders[i]]
        picks[i] = orders[i][(np.searchsorted(rising, wanted + ~above) - ~above).clip(0, len(rising) - 1)]
        missing = wanted - worth[i][picks[i]]
    wrong_side = np.where(above, missing > 0, missing < 0)
    best = (np.abs(missing) + (wrong_side << 32)).argmin(axis=0)
    return [own[best, np.arange(len(targets))] for own in picks]
