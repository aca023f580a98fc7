"""A rule's region in the circuit's own terms: bounds on the sensors and on its sums."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Sum, Term
from hw_export.errors import ExportError
from hw_export.rules.device import Device
from hw_export.rules.names import slopes_of
from hw_export.rules.region import Region
from hw_export.rules.rule import Rule, SumRange, Weights

# Closed bounds, by the number of the source. They are real values on a sensor, and whole numbers on a sum.
Box: TypeAlias = dict[int, tuple[float, float]]

MAX_BOXES = 64
_RATIO_SLACK = 0.02  # training rounds the weights of a given sum


def source_boxes(rule: Rule, device: Device, sources: Sequence[int]) -> list[Box]:
    """Return boxes that together hold every observation of the rule's region.

    That is one box, unless the rule bounds a sum whose sensors can saturate.

    :param sources: The circuit's sum that stands for each of the rule's.
    """
    region = Region.of(device.whole, rule.sensors)
    boxes = [{sensor: (low, high) for sensor, low, high in rule.sensors}]
    for own, source in zip(rule.sums, sources, strict=True):
        cover = _cover(own, region, device, source, sums_like(device.circuit, own.weights)[source])
        boxes = [both for box in boxes for other in cover if (both := intersection(box, other)) is not None]
        if len(boxes) > MAX_BOXES:
            raise ExportError(
                f"{rule.place}: the sums of {rule.name!r} can saturate in more than {MAX_BOXES} ways. Bound their "
                "sensors in the rule."
            )
    return boxes


def sum_covers(own: SumRange, region: Region, device: Device) -> Iterator[list[Box]]:
    """Cover the part of a region's box where a true sum is in range, with each of the sums that have its ratios."""
    for source, factor in sums_like(device.circuit, own.weights).items():
        yield _cover(own, region, device, source, factor)


def sums_like(circuit: Circuit, weights: Weights) -> dict[int, float]:
    """Return the sources that are sums with these ratios, each with how many of its counts make one true unit."""
    found = {}
    for source, built in zip(circuit.numbers(Sum), circuit.sums, strict=True):
        slopes = slopes_of(circuit, built)
        if slopes.keys() == dict(weights).keys():
            factors = np.array([slopes[sensor] / weight for sensor, weight in weights])
            if np.ptp(factors) <= _RATIO_SLACK * abs(factors.mean()):
                found[source] = float(factors.mean())
    return found


def _cover(own: SumRange, region: Region, device: Device, source: int, factor: float) -> list[Box]:
    """The circuit's total is ``factor`` times the true sum, plus an error that is bounded until a sensor saturates."""
    circuit, weights = device.circuit, dict(own.weights)
    built = circuit.sums[source - circuit.numbers(Sum).start]
    low, high = sorted((factor * own.low, factor * own.high))
    saturations, size = [], 0.0
    for index in sorted({term.code for term in built.terms}):
        code, terms = circuit.codes[index], [term for term in built.terms if term.code == index]
        sensor, slope = code.sensor, factor * weights.get(code.sensor, 0.0)
        starts = device.code_starts(index)
        first, last = _span(starts, code.grid(circuit.sensors[sensor]))
        ends = region.low[sensor], region.high[sensor]
        # Each side of the error leaves out the saturation that would make it grow without end.
        sides = [(-math.inf, last), (first, math.inf)][:: 1 if slope > 0 else -1] if slope else [ends, ends]
        under, over = (_errors(starts, terms, slope, np.clip(ends, *side), region.whole[sensor]) for side in sides)
        low, high = low + under.min(), high + over.max()
        size += abs(under.min()) + abs(over.max()) + abs(slope) * max(abs(first), abs(last))
        if slope and ends[0] < first:
            saturations.append((slope < 0, {sensor: (-math.inf, float(first))}))
        if slope and ends[1] > last:
            saturations.append((slope > 0, {sensor: (float(last), math.inf)}))
    least, most = built.bounds(circuit.codes)
    slack = 1e-12 * size  # for the rounding of the lines above
    low, high = float(np.ceil(max(low - slack, least))), float(np.floor(min(high + slack, most)))
    boxes: list[Box] = []
    if low <= high:
        boxes.append({source: (low if low > least else -math.inf, high if high < most else math.inf)})
    for reads_too_low, box in saturations:
        if reads_too_low and low > least:
            boxes.append(box | {source: (-math.inf, low - 1 if low <= most else math.inf)})
        elif not reads_too_low and high < most:
            boxes.append(box | {source: (high + 1 if high >= least else -math.inf, math.inf)})
    return boxes


def _span(starts: np.ndarray, grid: tuple[float, float] | None) -> tuple[float, float]:
    """Return between which values a code follows its sensor."""
    reached = starts[np.abs(starts) < FLOAT32_MAX]
    return (reached[0] - grid[1], reached[-1] + grid[1]) if grid and len(reached) else (0.0, 0.0)


def _errors(starts: np.ndarray, terms: list[Term], slope: float, ends: np.ndarray, whole: bool) -> np.ndarray:
    """Return the terms of a code less ``slope`` times its sensor, at both ends of each step between ``ends``."""
    points = np.concatenate([ends, starts, np.nextafter(starts, -np.inf)])
    points = (np.append(np.floor(points), np.ceil(points)) if whole else points).clip(*ends)
    codes = np.searchsorted(starts, points, side="right")
    return sum(term.weight * (codes >> term.shift) for term in terms) - slope * points


def sensors_of(circuit: Circuit, source: int) -> list[int]:
    """Return the sensors that a source depends on."""
    own = circuit.sources[source]
    return [int(circuit.codes[term.code].sensor) for term in own.terms] if isinstance(own, Sum) else [source]


def intersection(one: Box, other: Box) -> Box | None:
    box = dict(one)
    for source, (low, high) in other.items():
        before = box.get(source, (low, high))
        box[source] = max(before[0], low), min(before[1], high)
    return box if all(low <= high for low, high in box.values()) else None
