"""A start that lies within a safe set, and as near as it can to the one that was given."""

import math

import numpy as np

from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.shape import Shape
from hw_export.plant.model import Plant


def start_within(frame: Frame, shape: Shape) -> np.ndarray | None:
    """Return ``[states, 2]``, with ends of few digits."""
    # The actions that are under way share one range in the file, so they stay as they are.
    wanted, free = frame.start, ~np.isin(frame.active, list(frame.plant.pending))

    points = shape.filled(2000, np.random.default_rng(0))
    points = np.vstack([points.clip(*wanted), points])
    away = np.abs(points - points.clip(*wanted)).sum(axis=1) + 1e-3 * np.abs(points - wanted.mean(axis=0)).sum(axis=1)
    seeds = (np.where(free, points[index], wanted) for index in np.argsort(away))
    if (box := next(filter(shape.holds_box, seeds), None)) is None:
        return None
    goal = box.mean(axis=0).clip(*wanted)
    box = shape.grown(box, np.where(free, wanted + box[0] - goal, wanted))
    start, states = frame.plant.start.copy(), frame.centre + frame.half * box
    for axis in np.flatnonzero(free):
        own, digits = start[frame.active[axis]], 3 - math.floor(math.log10(frame.half[axis]))
        low, high = (
            math.ceil(states[0, axis] * 10**digits) / 10**digits,
            math.floor(states[1, axis] * 10**digits) / 10**digits,
        )
        own[:] = np.where(
            np.abs(box[:, axis] - wanted[:, axis]) < 1e-9,
            own.clip(*frame.window[frame.active[axis]]),
            (low, max(low, high)),
        )
    return start


def describe_box(plant: Plant, box: np.ndarray) -> str:
    """Write ranges of the states as a plant file has them."""
    names = {state: plant.action_names[action] for state, (action, _) in plant.pending.items()}
    ranges = {
        names.get(state, name): f"{low:.9g}" if f"{low:.9g}" == f"{high:.9g}" else f"[{low:.9g}, {high:.9g}]"
        for state, (name, (low, high)) in enumerate(zip(plant.states, box + 0.0, strict=True))
    }
    return "{" + ", ".join(f"{name}: {text}" for name, text in ranges.items()) + "}"
