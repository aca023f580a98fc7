"""Verifying that the guards keep a plant in a polytope, and so within its limits, whatever the policy does.

Each inequality is shown by branch and bound. Where to cut a box and which multipliers to try are only advice: any cut
leaves two boxes that cover the first, and any multipliers give a true bound.
"""

import math
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.plant.branching import choose_cuts
from hw_export.plant.loop import Loop
from hw_export.plant.model import Plant
from hw_export.plant.polytope import ROUNDING, Polytope, Relaxation
from hw_export.plant.simplex import multipliers
from hw_export.ports import Interface
from hw_export.rules.guard.clashes import find_clash
from hw_export.rules.sat.solver import OutOfTime

_BATCH, _MAX_BOXES = 512, 2_000_000


class Gap(NamedTuple):
    """Why a proof fails."""

    reason: str


OUT_OF_TIME = Gap("The time ran out.")


def verify(
    plant: Plant, circuit: Circuit, interface: Interface | None, polytope: Polytope, deadline: float = math.inf
) -> Gap | None:
    """Return None if the start and the polytope keep the limits, and every step from either ends in the polytope.

    :param deadline: In seconds of ``time.process_time``.
    """
    try:
        return verify_polytope(Loop(plant, circuit, interface, deadline), polytope)
    except OutOfTime:
        return OUT_OF_TIME


def verify_polytope(loop: Loop, polytope: Polytope) -> Gap | None:
    plant, count = loop.plant, len(loop.plant.states)
    low, high, rows, limits = polytope = Polytope(*(np.asarray(own, dtype=np.float64) for own in polytope))
    shaped = low.shape == high.shape == (count,) and limits.ndim == 1 and rows.shape == (len(limits), count)
    if not (shaped and (np.abs(rows) < 1e100).all() and (np.abs(limits) < 1e100).all() and (low <= high).all()):
        return Gap("The set is no polytope of this plant's states.")
    start = Polytope(plant.start[:, 0], plant.start[:, 1], np.zeros((0, count)), np.zeros(0))
    for name, own in ("start", start), ("set", polytope):
        if (own.low < plant.keep[:, 0]).any() or (own.high > plant.keep[:, 1]).any():
            return Gap(f"The {name} reaches beyond the limits.")
    try:
        if find_clash(loop.device):
            return Gap("Some guards contradict each other.")
    except ExportError as error:
        return Gap(str(error))
    with np.errstate(all="ignore"):
        return verify_step(Relaxation(loop, start, True), polytope) or verify_step(
            Relaxation(loop, polytope, False), polytope
        )


def verify_step(step: Relaxation, into: Polytope) -> Gap | None:
    """Show that the states keep the limits, and that the step ends in a polytope, as ``goals @ values >= floors``."""
    plant, unit = step.loop.plant, np.eye(step.count)
    after, limited = unit[step.width : step.limited], unit[step.limited :][: len(plant.limits)]
    goals = np.vstack([-into.rows @ after, after, -after, limited, -limited])
    floors = np.concatenate([-into.limits, into.low, -into.high, plant.limits[:, 0], -plant.limits[:, 1]])
    goal = np.flatnonzero(floors > -np.inf)
    stack = [(goal, *(np.tile(ends, (len(goal), 1)) for ends in step.everything()))]
    while stack:
        step.loop.check_time()
        goal, low, high = stack.pop()
        while stack and len(goal) < _BATCH:
            goal, low, high = map(np.concatenate, zip(stack.pop(), (goal, low, high), strict=True))
        if len(goal) > _BATCH:
            stack.append((goal[:-_BATCH].copy(), low[:-_BATCH].copy(), high[:-_BATCH].copy()))
            goal, low, high = goal[-_BATCH:], low[-_BATCH:], high[-_BATCH:]
        left = step.narrow(low, high)
        goal, low, high = goal[left], low[left], high[left]
        values, weights = step.values(low, high), goals[goal][:, None]
        done = (values.least(weights)[:, 0] >= floors[goal]) | (values.least(step.weights) > step.limits).any(axis=1)

        # Wherever ``rows @ e <= room``, the goal is at least ``slopes @ e + constant``.
        (slopes, constant), (rows, taken) = (own[:, 0] for own in values.linear(weights)), values.linear(step.weights)
        usable = np.isfinite(taken)
        rows, room = rows * usable[:, :, None], np.where(usable, step.limits - taken, 1.0)
        factors, points = multipliers(-slopes, rows, room, np.where(done, np.inf, constant - floors[goal]))
        factors = np.maximum(factors, 0.0)
        combined = slopes + (factors[:, None] @ rows)[:, 0]
        bound = constant - (factors * room).sum(axis=1) - np.abs(combined).sum(axis=1)
        sizes = np.abs(room) + np.abs(step.limits) + np.abs(rows).sum(axis=2)
        size = np.abs(constant) + np.abs(slopes).sum(axis=1) + (factors * sizes).sum(axis=1)
        if not (left := ~(done | (bound - ROUNDING * size > floors[goal]))).any():
            continue

        goal, low, high, short = goal[left], low[left], high[left], (floors[goal] - bound)[left]
        columns, cuts, points = choose_cuts(step, low, high, goals[goal], factors[left], points[left], short)
        boxes = np.arange(len(goal))
        stuck = ~((columns >= 0) & (low[boxes, columns] < cuts) & (cuts <= high[boxes, columns]))
        if stuck.any() or sum(len(own[0]) for own in stack) > _MAX_BOXES:
            worst = int(np.argmax(stuck))
            return _gap(step, int(goal[worst]), len(into.limits), points[worst])
        below, above = high.copy(), low.copy()
        # States are real numbers, but readings are floats, and choices and sums are whole.
        real = (columns < step.inputs) & ~np.isin(columns, step.whole)
        below[boxes, columns], above[boxes, columns] = np.where(real, cuts, np.nextafter(cuts, -np.inf)), cuts
        stack += [(goal, low, below), (goal, above, high)]
    return None


def _gap(step: Relaxation, goal: int, rows: int, point: np.ndarray) -> Gap:
    plant = step.loop.plant
    state, action = point[: step.states], point[step.states :][: len(plant.actions)]
    where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(plant.states, state, strict=True))
    where += " in the start" * step.first
    if (limit := goal - rows - 2 * step.states) >= 0:
        return Gap(f"{plant.limit_names[limit % len(plant.limits)]} may be beyond its limits at {where}.")
    acts = ", ".join(f"{plant.action_names[index]} = {action[index]:.6g}" for index in plant.used_actions)
    return Gap(f"At {where}, the guards allow {acts or 'any action'}, and the step may leave the set.")
