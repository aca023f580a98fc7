"""Writing a plan into a circuit: its guards, and the sums and registers that they read."""

import math
from dataclasses import replace

import numpy as np

from hw_export.circuit import Bound, Circuit, Code, Guard, Register, Sum, Term
from hw_export.circuit.bisection import least_float
from hw_export.circuit.carry import with_register, with_sum
from hw_export.circuit.grid import Grid
from hw_export.circuit.guards import PLANT
from hw_export.circuit.memory import LastAction
from hw_export.plant.guards.choice import Plan
from hw_export.plant.guards.gauges import Word
from hw_export.plant.guards.levers import Levers


def with_plan(circuit: Circuit, plan: Plan, words: list[Word], levers: Levers) -> Circuit:
    ends = plan.boxes.ends.reshape(len(plan.boxes.ends), 2, len(plan.gauges))
    read = np.flatnonzero(np.isfinite(ends).any(axis=(0, 1))).tolist()
    terms = [term for column in read for term in plan.gauges[column]]
    sources = {place: words[place].column for place, _, _ in terms}
    for place in sorted(sources):
        if (action := words[place].action) is not None:
            low, high = levers.reach[levers.used.index(action)].tolist()
            name, rule = circuit.actions[action].name, LastAction(action, words[place].grid)
            register = Register(f"last_{name}", low, high, (low + high) / 2, (high - low) / 4, rule=rule)
            circuit, sources[place] = with_register(circuit, register)

    summed = [term for column in read if len(plan.gauges[column]) > 1 for term in plan.gauges[column]]
    finest = {place: min(shift for own, shift, _ in summed if own == place) for place, _, _ in summed}
    codes = [
        Code(sources[place], _edges(words[place].grid, np.arange(1 << shift, 1 << words[place].grid.bits, 1 << shift)))
        for place, shift in finest.items()
    ]
    bounds: list[list[Bound]] = [[] for _ in ends]
    for column in read:
        gauge, low, high = plan.gauges[column], -ends[:, 0, column], ends[:, 1, column]
        if len(gauge) > 1:
            total = Sum(tuple(Term(list(finest).index(place), shift - finest[place], w) for place, shift, w in gauge))
            circuit, source = with_sum(circuit, total, codes)
        else:
            ((place, shift, _),) = gauge
            source, (low, past) = sources[place], (_edges(words[place].grid, own * 2**shift) for own in (low, high + 1))
            high = np.where(past < np.inf, np.nextafter(past, np.float32(-np.inf)), past)
        for own, least, most in zip(bounds, low.tolist(), high.tolist(), strict=True):
            own += [Bound(source, least, most)] * (least > -math.inf or most < math.inf)
    limits = (levers.limits(*plan.demands[demand]) for demand in plan.boxes.demands)
    guards = [Guard(PLANT, tuple(when), then) for when, then in zip(bounds, limits, strict=True) if then]
    return replace(circuit, guards=(*circuit.guards, *guards))


def _edges(grid: Grid, keys: np.ndarray) -> np.ndarray:
    """Return the least float32 whose word has each key or a higher one."""
    first = grid.lowest if grid.scale > 0 else grid.highest
    return least_float(lambda values: np.abs(grid.quantize(values) - first) >= keys, len(keys))
