"""Input words on both sides of each edge of each guard, where the edge alone decides whether the action is clamped."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hw_export.circuit import Bound, Circuit
from hw_export.circuit.parts import finite
from hw_export.ports import Interface, sensor_values, word_limits
from hw_export.ports.sum_edges import aim_sum

_TRIES, _KEPT = 128, 4  # for each side of each edge
_MOST_TRIED = 1 << 22  # words, over all guards


def on_guard_edges(
    fitted: Circuit,
    interface: Interface,
    edges: list[np.ndarray],
    background: Callable[[int], np.ndarray],
    encode: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return ``[vectors, sensors]`` words. Of many tries, those are kept at which the policy breaks the rule.

    :param edges: For each sensor, words that give every code its port can, and that lie on the guards' bounds.
    :param background: Draws that many rows of words.
    :param encode: Maps observations to words.
    """
    sensors, parts = len(fitted.sensors), [background(1)]
    sides = 4 * sum(len(guard.when) for guard in fitted.guards)
    tries = int(np.clip(_MOST_TRIED // max(1, sides * max(sensors, 64)), 1, _TRIES))
    for guard in fitted.guards:
        low, high = np.full(sensors, -np.inf), np.full(sensors, np.inf)
        for bound in (bound for bound in guard.when if bound.source < sensors):
            low[bound.source], high[bound.source] = bound.low, bound.high
        for bound in guard.when:
            rows = encode(finite(sensor_values(interface, background(4 * tries))).clip(low, high))
            if bound.source < sensors:
                rows[:, bound.source] = _sides(fitted, interface, bound).repeat(tries)
            else:
                _aim(fitted, interface, bound, rows, edges, (low, high), rng)
            values = sensor_values(interface, rows)
            others = replace(guard, when=tuple(other for other in guard.when if other is not bound))
            free = fitted.head(fitted.popcounts(fitted.thermometer(values)))
            kept = np.all(replace(fitted, guards=(others,)).clamp(values, free) == free, axis=1).reshape(4, tries)
            best = kept.argsort(axis=1, kind="stable")[:, : min(_KEPT, 1 + tries // 8)]
            parts.append(rows[(best + tries * np.arange(4)[:, None]).ravel()])
    return np.concatenate(parts)


def _sides(circuit: Circuit, interface: Interface, bound: Bound) -> np.ndarray:
    thresholds, port = circuit.bound_thresholds(bound), interface.inputs[bound.source]
    if interface.kind == "int":
        limits = word_limits([port], 0, thresholds)
        return np.append(limits, limits - 1).clip(port.lowest, port.highest)
    with np.errstate(over="ignore"):
        return np.append(thresholds, np.nextafter(thresholds, np.float32(-np.inf))).view(np.uint32)


def _aim(
    circuit: Circuit,
    interface: Interface,
    bound: Bound,
    rows: np.ndarray,
    edges: list[np.ndarray],
    box: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Put a sum on each side of its bound, with words that keep its sensors in the box."""
    own, choices = circuit.sums[bound.source - len(circuit.sensors)], {}
    for sensor in {circuit.codes[term.code].sensor for term in own.terms}:
        alone = replace(interface, inputs=(interface.inputs[sensor],))
        values = finite(sensor_values(alone, edges[sensor][:, None])[:, 0])
        inside = (box[0][sensor] <= values) & (values <= box[1][sensor])
        choices[sensor] = (edges[sensor][inside], values[inside]) if inside.any() else (edges[sensor], values)
    low, high = own.bounds(circuit.codes)
    limits = circuit.bound_thresholds(bound).clip(low, high + 1).astype(np.int64)
    aim_sum(circuit, own, np.append(limits, limits - 1).repeat(len(rows) // 4), choices, rows, rng)
