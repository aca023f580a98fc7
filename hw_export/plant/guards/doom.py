"""Showing that no controller at all keeps the limits from some state of the start."""

import itertools
from dataclasses import replace

import numpy as np

from hw_export.plant.model import Plant
from hw_export.rules.sat.solver import Deadline

_MOST_CORNERS, _MOST_CASES, _MOST_STEPS, _FAR = 256, 16, 5000, 1e30


def doomed_state(plant: Plant, deadline: Deadline) -> tuple[np.ndarray, int] | None:
    """Return a corner of the start, and the steps within which it breaks a limit under all actions, if one is found.

    A box holds every state that some actions reach within the limits, with the unknowns held at a corner of theirs.
    """
    corners = _corners(plant.start.clip(-_FAR, _FAR), _MOST_CORNERS)
    cases = [replace(plant, unknown=np.c_[own, own]) for own in _corners(plant.unknown, _MOST_CASES)]
    for case in cases:
        first = low = high = corners
        for step in range(_MOST_STEPS // len(cases)):
            deadline.check()
            low, high = np.maximum(low, plant.keep[:, 0]), np.minimum(high, plant.keep[:, 1])
            if (lost := _lost(case, low, high)).any():
                return first[lost.argmax()], step
            actions = np.tile(plant.actions.T[:, None], (1, len(low), 1))
            least, most = case.step(low, high, actions[0], actions[1])
            # A box that only grows will never be empty.
            if not (going := ((least > low) | (most < high)).any(axis=1)).any():
                break
            first, low, high = first[going], least[going], most[going]
    return None


def _lost(plant: Plant, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    lost = np.any(low > high, axis=1)
    inputs = [*zip(low.T, np.maximum(low, high).T, strict=True), *map(tuple, np.vstack([plant.actions, plant.unknown]))]
    for (least, most), limits in zip(plant.limited.bounds(inputs), plant.limits, strict=True):
        lost |= (most < limits[0]) | (least > limits[1])
    return lost


def _corners(ranges: np.ndarray, most: int) -> np.ndarray:
    found = list(itertools.islice(itertools.product(*map(np.unique, ranges)), 1 << 16))
    return np.array([found[i] for i in np.random.default_rng(0).permutation(len(found))[:most]])
