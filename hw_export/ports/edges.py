"""Inputs on both sides of each edge of a lowered circuit: its thresholds, its codes' steps and its guards' bounds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hw_export.ports.keys import Input, Total
from hw_export.ports.lowering import Lowered
from hw_export.ports.outputs import Path

Background = Callable[[int], np.ndarray]  # draws so many rows of keys

# Zero, the least and the greatest subnormal, the least and the greatest normal, infinity and three NaNs; both signs.
_MAGNITUDES = (0, 1, 0x007FFFFF, 0x00800000, 0x7F7FFFFF, 0x7F800000, 0x7F800001, 0x7FC00000, 0x7FFFFFFF)
_SPECIAL_FLOATS = [sign | magnitude for sign in (0, 1 << 31) for magnitude in _MAGNITUDES]
_STARTS, _SWEEPS = 24, 3  # random starts for each total, of which the nearest is kept
_TRIES, _KEPT = 128, 4  # for each side of each edge of a guard
_CODE_EDGES = 4096  # a code with so many gets a sample
_LEVELS = 64  # of a direct path
_MOST_TRIED = 1 << 22  # keys, over all guards


def edge_words(design: Lowered) -> list[np.ndarray]:
    """For each input, the words on both sides of each threshold and code edge, and at the ends of the range."""
    limits = [design.thermometer.limits[bits] for bits in design.ladders]
    for code in design.codes:
        steps = code.stairs.limits[:: 1 + len(code.stairs.limits) // _CODE_EDGES * 2]  # an odd stride varies every bit
        limits[code.source.position] = np.append(limits[code.source.position], steps)
    found = []
    for source, own in zip(design.inputs, limits, strict=False):
        keys = np.concatenate([own - 1, own, [source.low, source.high]]).clip(source.low, source.high)
        special = _SPECIAL_FLOATS if source.is_float else [max(-1, source.port.lowest), 0]
        found.append(np.union1d(source.words(keys), special))
    return found


def on_sum_edges(
    design: Lowered, choices: Sequence[np.ndarray], background: Background, most: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield rows of keys that put each sum on both sides of each of its thresholds, and at both of its ends.

    :param choices: For each input, keys that give every code it can.
    :param most: About how many rows may be made. Past that, each sum gets a sample of its thresholds.
    """
    sums = [(own, bits) for own, bits in zip(design.sources, design.ladders, strict=True) if isinstance(own, Total)]
    needed = sum(2 + 2 * len(bits) for _, bits in sums)
    paths = [own for own in design.outputs if isinstance(own, Path)]
    for total, bits in sums:
        levels = [_path_edges(own, rng) for own in paths if own.total == total]
        limits = np.unique(np.concatenate([design.thermometer.limits[bits], *levels]).clip(total.low, total.high))
        if needed > most:
            limits = rng.permutation(limits)[: most // (2 * len(sums))]
        targets = np.concatenate([limits, [total.high], limits - 1, [total.low]])
        yield _aimed(design, total, targets, choices.__getitem__, background(len(targets)), rng)


def _path_edges(path: Path, rng: np.random.Generator) -> np.ndarray:
    """Totals at which a direct path comes to its ends, to its stops, and to some of the levels between."""
    stops = [np.abs(path.words - stop.word).argmin() + np.arange(2) for stop in path.stops()]
    places = np.concatenate([[0, len(path.words)], *stops, rng.integers(len(path.words), size=_LEVELS)])
    return ((path.low + places) << path.shift) - rng.choice(path.corrections, len(places))


def on_guard_edges(
    design: Lowered, choices: Sequence[np.ndarray], background: Background, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield rows of keys on both sides of each bound. Of many tries, those stay at which it alone decides a clamp."""
    circuit, (sources, limits, regions), width = design.circuit, design.thermometer, len(design.inputs)
    sides = 2 * sum(len(region.bits) for region in regions)
    tries = int(np.clip(_MOST_TRIED // max(1, sides * max(width, 64)), 1, _TRIES))
    for guard, tests in regions:
        box, everywhere = design.ranges.copy(), replace(circuit, sums=(), guards=(replace(guard, when=()),))
        for bit, wanted in tests.items():
            box[sources[bit], int(not wanted)] = limits[bit] - (not wanted)

        def within(position: int, box: np.ndarray = box) -> np.ndarray:
            return choices[position].clip(*box[position])

        for bit in tests:
            rows, targets = background(2 * tries).clip(*box[:width].T), limits[bit] - np.arange(2).repeat(tries)
            bits = design.bits(_aimed(design, design.sources[sources[bit]], targets, within, rows, rng))
            values = np.stack([own.values(keys) for own, keys in zip(design.inputs, rows.T, strict=True)], axis=1)
            free = circuit.head(circuit.popcounts(bits), values)
            decides = np.any(everywhere.clamp(values, free) != everywhere.rounded(free), axis=1)
            for other in tests.keys() - {bit}:
                decides &= bits[:, other] == tests[other]
            best = (~decides).reshape(2, tries).argsort(axis=1, kind="stable")[:, : min(_KEPT, 1 + tries // 8)]
            yield rows[(best + tries * np.arange(2)[:, None]).ravel()]


def _aimed(
    design: Lowered,
    source: Input | Total,
    targets: np.ndarray,
    choices: Callable[[int], np.ndarray],
    rows: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Change each row so that the source comes to its target, or as near as a search finds a way."""
    if isinstance(source, Input):
        rows[:, source.position] = targets
        return rows
    worth: dict[int, np.ndarray] = {}
    for term in source.terms:
        position, stairs = design.codes[term.code].source.position, design.codes[term.code].stairs
        worth[position] = worth.get(position, 0) + term.weight * (stairs.at(choices(position)) >> term.shift)
    ways = [np.unique(own, return_index=True) for own in worth.values()]
    for position, (_, first), picks in zip(worth, ways, _search([own for own, _ in ways], targets, rng), strict=True):
        rows[:, position] = choices(position)[first[picks]]
    return rows


def _search(worth: list[np.ndarray], targets: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Pick one entry of each rising array so that they add up to each target, changing one pick at a time.

    The first half of the targets are best missed from above, and the second half from below.
    """
    above = np.arange(len(targets)) < len(targets) / 2
    picks = [rng.integers(len(entries), size=(_STARTS, len(targets))) for entries in worth]
    missing = np.tile(targets, (_STARTS, 1)) - sum(entries[own] for entries, own in zip(worth, picks, strict=True))
    for i in (i for _ in range(_SWEEPS) for i in rng.permutation(len(worth))):
        wanted = missing + worth[i][picks[i]]
        picks[i] = (np.searchsorted(worth[i], wanted + ~above) - ~above).clip(0, len(worth[i]) - 1)
        missing = wanted - worth[i][picks[i]]
    wrong_side = np.where(above, missing > 0, missing < 0)
    best = (np.abs(missing) + (wrong_side << 32)).argmin(axis=0)
    return [own[best, np.arange(len(targets))] for own in picks]
