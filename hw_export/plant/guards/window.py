"""Which ends of which states have to be bounded, and the box of states in which the search looks."""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.plant.guards.shape import drawn
from hw_export.plant.model import Plant
from hw_export.ports import Interface
from hw_export.ports.layout import build_interface

_LANES, _STEPS = 128, 400


def needed_ends(plant: Plant) -> np.ndarray:
    """Return bool ``[states, 2]``: the ends that are limited, and those that could carry a bounded one away."""
    count, others = len(plant.states), list(map(tuple, np.vstack([plant.actions, plant.unknown])))
    needed, carries = np.isfinite(plant.keep), np.zeros((count, 2, count, 2), dtype=bool)
    for state, end in zip(*np.nonzero(~needed), strict=True):
        box = _near_start(plant) + np.array([-1.0, 1.0])
        box = box.clip(plant.keep[:, :1], plant.keep[:, 1:])
        box[state, end] = plant.keep[state, end]
        inputs = [*map(tuple, box), *others]
        carries[state, end] = ~np.isfinite(np.array(plant.stepping.bounds(inputs), dtype=float))
        limited = np.array(plant.limited.bounds(inputs), dtype=float).reshape(-1, 2)
        needed[state, end] = (np.isfinite(plant.limits) & ~np.isfinite(limited)).any()
    for _ in range(2 * count):
        needed |= (carries & needed).any(axis=(2, 3))
    return needed


def bearing_ends(plant: Plant) -> np.ndarray:
    """Return those, and both ends of each state that bears on them only through a bounded function, such as a clip."""
    needed = needed_ends(plant)
    bearing = plant.bearing_on([*np.flatnonzero(needed.any(axis=1)).tolist(), *plant.limited.inputs])
    return needed | (np.isin(np.arange(len(needed)), list(bearing)) & ~needed.any(axis=1))[:, None]


def word_spans(plant: Plant, interface: Interface, circuit: Circuit) -> np.ndarray:
    """Return the values that the words show of each state, or NaN if no sensor reads it. Floats count as words."""
    ports = (interface if interface.kind == "int" else build_interface(circuit)).inputs
    spans = np.full((len(plant.states), 2), np.nan)
    for port, state in zip(ports, plant.reads, strict=True):
        if state is not None:
            spans[state] = port.span
    return spans


def window(plant: Plant, spans: np.ndarray, spread: float, readable: bool) -> np.ndarray:
    """Return finite ``[states, 2]``. Where ``keep`` has no end, it is that of the words or of the plant's own reach.

    :param spread: How many times its reach a state is given.
    :param readable: Leave out what lies beyond the words.
    """
    start, ends = _near_start(plant), plant.keep.copy()
    if not np.isfinite(ends).all():
        early, late = _reach(plant, start)
        middle, half = late.mean(axis=1, keepdims=True), np.ptp(late, axis=1, keepdims=True) / 2
        settled = np.ptp(early, axis=1, keepdims=True) > 1.9 * half
        reach = middle + spread * np.where(half > 0, half, np.maximum(np.abs(middle), 1)) * np.array([-1, 1])
        ends = np.where(np.isfinite(ends), ends, _hull(spans, np.where(settled | np.isnan(spans), reach, np.nan)))
        # An equation may bound its state whatever came before.
        (low, high), (least, most) = plant.keep.T[:, None], plant.actions.T[:, None]
        after = np.vstack(plant.step(low, high, least, most)).T
        ends = np.where(np.isfinite(plant.keep), ends, ends.clip(after[:, :1], after[:, 1:]))
    if readable:
        ends = np.c_[np.fmax(ends[:, 0], spans[:, 0]), np.fmin(ends[:, 1], spans[:, 1])]
    return _hull(ends, start).clip(plant.keep[:, :1], plant.keep[:, 1:])


def _hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.c_[np.fmin(first[:, 0], second[:, 0]), np.fmax(first[:, 1], second[:, 1])]


def _near_start(plant: Plant) -> np.ndarray:
    """The start within the limits, without its infinite ends."""
    start = plant.start.clip(plant.keep[:, :1], plant.keep[:, 1:])
    start = np.where(np.isfinite(start), start, start[:, ::-1])
    return np.where(np.isfinite(start), start, 0.0)


def _reach(plant: Plant, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far extreme actions take each state within the limits, in half of a long time and in all of it."""
    rng, count, inputs = np.random.default_rng(0), len(start), np.vstack([plant.actions, plant.unknown])

    def step(states: np.ndarray, given: np.ndarray) -> np.ndarray:
        return plant.advance(states, given[:, : len(plant.actions)], given[:, len(plant.actions) :])

    def extremes() -> np.ndarray:
        return np.where(rng.random((_LANES, len(inputs))) < 0.5, *inputs.T)

    with np.errstate(all="ignore"):
        middle, nudges = start.mean(axis=1), 1e-6 * np.maximum(np.abs(start).max(axis=1), 1)
        moved = step(middle + np.vstack([np.zeros(count), np.diag(nudges)]), np.tile(inputs.mean(1), (count + 1, 1)))
        slopes = np.nan_to_num((moved[1:] - moved[0]) / nudges[:, None], posinf=0, neginf=0)
        # Several steps of a slow plant are taken as one.
        rate = np.abs(np.linalg.eigvals(slopes - np.eye(count))).max()
        stride = max(0.1 / rate, 1) if rate > 1e-7 else 1
        states = first = drawn(start, _LANES, rng)
        given, changes, seen = extremes(), np.geomspace(1e-3, 0.3, _LANES)[:, None], [start.T]
        for _ in range(_STEPS):
            given = np.where(rng.random(given.shape) < changes, extremes(), given)
            states = states + stride * (step(states, given) - states)
            kept = (plant.slack(states, given[:, len(plant.actions) :]) >= 0) & (np.abs(states) < 1e30).all(axis=1)
            states = np.where(kept[:, None], states, first)
            seen.append(np.array([states.min(axis=0), states.max(axis=0)]))
    early, late = np.vstack(seen[: _STEPS // 2]), np.vstack(seen)
    return np.c_[early.min(axis=0), early.max(axis=0)], np.c_[late.min(axis=0), late.max(axis=0)]
