"""The registers that a student is offered, and the grids on which they count."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_GRID_BITS, Average, Change, Earlier, Integral, LastAction, Rule, sensor_grids

_TAIL, _MARGIN = 0.001, 1 / 8  # tight, since each spare bit costs a LUT in every term
_BITS, _STEPS_PER_CHANGE = range(10, 15), 16
_STILL_BITS = 12  # for a set point, whose rounding an integral would add up
_SHIFTS, _FEW_SHIFTS, _FEW_SENSORS = (2, 4), (1, 2, 3, 4), 4


def counting_grid(word: Grid) -> Grid:
    """Return as many of a word's top bits as registers take."""
    spare = 2 ** max(word.bits - MAX_GRID_BITS, 0)
    return Grid(
        min(word.bits, MAX_GRID_BITS), word.signed, word.scale * spare, word.offset + word.scale * (spare - 1) / 2
    )


def sensor_grid(values: np.ndarray, changes: np.ndarray, edges: Sequence[float], bits: int | None) -> Grid:
    """Return a word for a sensor that took these values, and changed so much from step to step.

    :param edges: Those of guards on it, which the word must reach.
    """
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    if low == high:  # such as a contact that is nearly always open
        low, high = values.min(), values.max()
    low, high = min([low, *edges]), max([high, *edges])
    margin = _MARGIN * (high - low or max(abs(high), 1.0))
    widths = [bits] if bits else _BITS if changes.any() else [_STILL_BITS]
    grids = [Grid.covering(float(low - margin), float(high + margin), own) for own in widths]
    return next((grid for grid in grids if changes.std() >= _STEPS_PER_CHANGE * grid.scale), grids[-1])


def candidates(grids: dict[int, Grid], last_actions: Sequence[Grid], teachers: Sequence[Rule]) -> list[Rule]:
    """Return rules for the sensors that have ``grids``, with the like of the teacher's own among them."""
    grids = {sensor: counting_grid(grid) for sensor, grid in grids.items()}
    shifts = _FEW_SHIFTS if len(grids) <= _FEW_SENSORS else _SHIFTS
    rules: list[Rule] = [Change(sensor, grid) for sensor, grid in grids.items()]
    rules += [LastAction(action, counting_grid(grid)) for action, grid in enumerate(last_actions)]
    rules += [Average(sensor, grid, shift) for shift in shifts for sensor, grid in grids.items()]
    for rule in teachers:
        if not set(sensors_of(rule)) <= grids.keys():
            continue
        if isinstance(rule, Average):
            rules.append(replace(rule, grid=grids[rule.sensor]))
        elif isinstance(rule, Earlier | Integral):
            rules.append(rule)
    return rules


def sensors_of(rule: Rule) -> list[int]:
    return [rule.sensor] if isinstance(rule, Earlier) else [sensor for sensor, _ in sensor_grids(rule)]
