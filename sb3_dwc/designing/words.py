"""Choosing the words of the converters that the user has not described."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from gymnasium import spaces

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_GRID_BITS
from hw_export.ports.io_file import Channel
from hw_export.sources.models.extract import actions_of
from sb3_dwc.designing.bench import Trace
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.set_points import Error
from sb3_dwc.distillation.candidates import counting_grid
from sb3_dwc.distillation.readings import Readings, as_asked
from sb3_dwc.memory.grids import action_grids

_MARGIN, _LOOSE = 0.5, 4  # A word reaches this far past the range that was met, or to bounds that are not much wider.
_LEVELS = 30  # that a sensor must have shown, if it is to be taken for a converter


def open_harness(space: spaces.Space, readings: Readings, bits: int) -> Harness:
    """Return one with the user's words, and others of so many bits for the actions."""
    if np.any(getattr(space, "start", 0)):
        raise ValueError(f"The choices of {space} do not start at 0, as a circuit's do. Wrap the environment.")
    words, ends = [], []
    for action, given, channel in zip(actions_of(space), readings.action_words, readings.channels[1], strict=True):
        span = action.high - action.low
        if action.discrete or (not given and np.dtype(space.dtype).kind != "f" and span < 1 << MAX_GRID_BITS):
            word = Grid(max(int(span).bit_length(), 1), False, 1.0, action.low)
        elif given or span < 1e30:
            word = counting_grid(
                given or as_asked(action_grids([action], [Channel(bits=channel.bits)], bits)[0], channel)
            )
        else:
            raise ValueError(
                f"{action.name} has no bounds, and a circuit's action needs a range. Give the action space bounds, or "
                "give that action's bits and scale with --io."
            )
        words.append(word)
        ends.append(np.clip([action.low, action.high], *np.sort(word.value([word.lowest, word.highest]))))
    return Harness(tuple(readings.words), tuple(words), np.transpose(ends))


def with_sensor_words(
    harness: Harness,
    readings: Readings,
    trace: Trace,
    errors: Sequence[Error],
    bits: int,
    edges: Mapping[int, Sequence[float]] = {},
) -> Harness:
    """Give every sensor a word for the values of a trace. A reading and its set point share one.

    :param edges: Further values that some words must reach.
    """
    values, words = trace.sensors[:-1][trace.alive], list(harness.sensors)
    twins = [(own.reading, own.set_point) for own in errors if (own.gain, own.offset) == (1, 0)]
    for sensor, channel in enumerate(readings.channels[0]):
        group = next((list(pair) for pair in twins if sensor in pair), [sensor])
        if not words[sensor]:
            seen = np.unique(values[:, group])
            reach = np.append(seen, [edge for own in group for edge in edges.get(own, ())])
            low, high = _range(reach, readings.sensors.low[group].min(), readings.sensors.high[group].max())
            lattice = not channel.bits and _lattice(seen, low, high, all(readings.sensors.integer[group]))
            word = lattice or Grid.covering(low, high, channel.bits or bits)
            shared = next(filter(None, (harness.sensors[own] for own in group)), None)
            words[sensor] = as_asked(shared if shared and channel.bits in (None, shared.bits) else word, channel)
    return replace(harness, sensors=tuple(words))


def _range(values: np.ndarray, least: float, most: float) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    margin = _MARGIN * (high - low or max(abs(high), 1.0))
    if not least <= low <= high <= most:  # The environment does not keep to its own bounds.
        return low - margin, high + margin
    if most - least <= _LOOSE * (high - low + 2 * margin):
        return least, most
    return max(low - margin, least), min(high + margin, most)


def _lattice(seen: np.ndarray, low: float, high: float, is_whole: bool) -> Grid | None:
    """Return the word of a sensor that counts in steps already, as an encoder or a modelled converter does."""
    if not is_whole and len(seen) < _LEVELS:
        return None
    gaps = np.diff(seen)
    step = 1.0 if is_whole else np.ptp(seen) / np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    places, blur = (seen - seen[0]) / step, np.spacing(np.float32(max(-low, high)))
    if np.abs(places - np.rint(places)).max() > 0.05 or step < 64 * blur or high - low > step * (1 << MAX_GRID_BITS):
        return None
    bits = max(math.ceil(math.log2((high - low) / step + is_whole) - 0.01), int(places[-1] + 0.5).bit_length(), 1)
    spare = (2**bits - 1 - places[-1]).round()
    return Grid(bits, False, float(step), float(seen[0] - min(round((seen[0] - low) / step), spare) * step))
