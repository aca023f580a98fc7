"""Finding the integrals that a teacher keeps: of which sums, in which whole numbers, and within which limits.

An integral shows in the action's increments, which then depend on the sensors themselves and not only on theirs.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from msgspec.structs import replace

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_TOTAL, Addend, Integral
from sb3_dwc.distillation.direct.lines import Simplifier, Tape, robust_fit, some

_SPAN = 8  # the steps of an increment: over one, a slow integral drowns in the action's rounding
_ALLOWANCE, _EXACT = 0.05, 1e-7  # what a simpler model may add: shares of the squared error, and of the whole signal
_MOST_ADDENDS, _LARGEST_WEIGHT = 6, 2048
_OFFSET = 0.25  # in steps of the sensor that counts most


def find_integrals(
    tape: Tape, action: int, ends: Sequence[float], readable: np.ndarray, grids: dict[int, Grid]
) -> dict[Integral, float]:
    """Return an action's integrals, which have no limits yet, each with its gain.

    :param grids: The words of the sensors that may be added up.
    """
    (first, last), actions = tape.spans(tape.sides(action, ends) == 0, _SPAN), tape.actions[:, :, action]
    sensors, values = np.array(list(grids)), tape.values[:, :, readable].astype(np.float64)
    if len(first[0]) < 16 * (values.shape[2] + len(sensors)):
        return {}
    running = tape.values[:, :, sensors].cumsum(axis=0, dtype=np.float64)
    totals, moves = running[last] - running[first], actions[last].astype(np.float64) - actions[first]
    # A sensor that stands still, such as a fixed set point, is part of the constant.
    varies = totals.std(axis=0) > 1e-9 * np.abs(totals).max(axis=0)
    sensors, totals = sensors[varies], totals[:, varies]
    inputs = np.c_[totals - totals.mean(axis=0), np.ones(len(moves)), values[last] - values[first]]
    inputs = inputs[:, inputs.any(axis=0)]
    sizes, count = np.sqrt(np.square(inputs).mean(axis=0)), len(sensors)
    weights, gram, loss = robust_fit([(inputs / sizes, moves, np.zeros(len(moves)))])
    allowed, model = _ALLOWANCE * loss + _EXACT * weights @ gram @ weights, Simplifier(weights, gram)
    # Sums go first where a plant's own law, such as position = sum of speeds, leaves the choice.
    prices = np.r_[np.full(count, 10.0), 1e-30, np.ones(len(sizes) - count - 1)]
    next((index for index, cost in model.drops(prices, allowed) if cost > allowed), None)
    live, gain_of = np.flatnonzero(model.live[:count]).tolist(), np.eye(len(sizes))[:count] / sizes
    if not 0 < len(live) <= _MOST_ADDENDS:
        return {}

    def vanishes(direction: np.ndarray) -> bool:
        if is_allowed := model.cost(direction) <= allowed:
            model.forbid(direction)
        return is_allowed

    constant_of = np.eye(len(sizes))[count] - totals.mean(axis=0) @ gain_of
    has_constant, groups = not vanishes(constant_of), list[list[int]]()
    # A reading and its set point get an integral of their own, in which they cancel exactly.
    for i, j in sorted(combinations(live, 2), key=lambda pair: model.cost(gain_of[pair[0]] + gain_of[pair[1]])):
        is_free = i in live and j in live and len(live) > 2 * has_constant
        if is_free and model.weights[i] * model.weights[j] < 0 and vanishes(gain_of[i] + gain_of[j]):
            groups, live = [*groups, [i, j]], [own for own in live if own not in (i, j)]
    gains, states, found = gain_of @ model.weights, tape.values[last][:256], {}
    for own in filter(None, (*groups, live)):
        constant = constant_of @ model.weights / _SPAN if own is live and has_constant else 0.0
        gain = gains[own[-1]]  # so that two actions find one integral, whatever their signs
        addends = {int(sensors[i]): round(gains[i] / gain, 9) for i in own}
        found[whole_integral(addends, constant / gain, grids, states)] = float(gain)
    return found


def whole_integral(weights: dict[int, float], constant: float, grids: dict[int, Grid], states: np.ndarray) -> Integral:
    """Return the integral with the fewest signed digits that leaves no offset which its sensors could tell."""
    words = np.array([grids[sensor].quantize(states[:, sensor]) for sensor in weights])
    gains = np.array([weight * grids[sensor].scale for sensor, weight in weights.items()])
    step, sizes = np.abs(gains).max(), np.arange(1, _LARGEST_WEIGHT + 1)[:, None]
    wanted = sizes * (gains @ words + sum(w * grids[sensor].offset for sensor, w in weights.items()) + constant) / step
    whole = np.rint(sizes * gains / step).astype(np.int64)
    constants = np.rint(np.median(lacking := wanted - whole @ words, axis=1))
    errors = np.quantile(np.abs(lacking - constants[:, None]), 0.75, axis=1) / sizes[:, 0]
    digits = np.array([sum((abs(own) ^ 3 * abs(own)).bit_count() for own in row) for row in whole.tolist()])
    best = int((1e6 * np.maximum(errors - _OFFSET, 0) + digits + np.log2(sizes[:, 0]) / 6).argmin())
    addends = (Addend(sensor, grids[sensor], own) for sensor, own in zip(weights, whole[best].tolist(), strict=True))
    unit = float(step / sizes[best, 0])
    return Integral(tuple(own for own in addends if own.weight), int(constants[best]), -MAX_TOTAL, MAX_TOTAL, unit)


def totals_of(rule: Integral, tape: Tape, limits: np.ndarray | None = None) -> np.ndarray:
    """Return the integral as ``[step, environment, limit]``, within its own limits or within each ``(low, high)``."""
    low, high = np.transpose([(rule.low, rule.high)] if limits is None else limits)
    addends = [own.weight * own.grid.quantize(tape.values[:, :, own.sensor]) for own in rule.addends]
    gains = rule.constant + np.sum(addends, axis=0)
    totals, held = np.zeros((*gains.shape, len(low)), np.float32), np.zeros((gains.shape[1], 1), np.int64)
    for total, gain, goes_on in zip(totals, gains[:, :, None], ~tape.starts[:, :, None], strict=True):
        held = np.minimum(np.maximum(held * goes_on + gain, low), high)
        total[:] = held * rule.unit
    return totals


def with_limits(
    gains: dict[Integral, float], tape: Tape, action: int, ends: Sequence[float], readable: np.ndarray
) -> list[Integral]:
    """Give each integral the limits with which the action is nearest to a line.

    Where the teacher shows none, the integral can sweep the action's whole range, and no more.
    """
    rows = some(tape.sides(action, ends) == 0)
    values = tape.values[rows][:, readable].astype(np.float64)
    basis = np.linalg.qr(np.c_[values - values.mean(axis=0), np.ones(len(values))])[0]
    parts = {rule: gain * totals_of(rule, tape)[rows].astype(np.float64) for rule, gain in gains.items()}
    limits = {}
    for rule, gain in [*gains.items()] * min(len(gains), 2):
        wanted = tape.actions[rows][:, [action]] - sum(part for other, part in parts.items() if other != rule)
        widest = min(2.0 ** np.ceil(np.log2(max((ends[1] - ends[0]) / abs(gain * rule.unit), 2))), MAX_TOTAL)
        sizes = np.maximum(np.rint(widest * 2 ** -np.arange(0, 7, 1 / 6)), 2).astype(np.int64)
        best = np.zeros(2, np.int64)
        for side in [-1, 1], [0, 1], [-1, 0]:  # both ends alike, and then each on its own
            tried = np.where(side, np.outer(sizes if all(side) else [*sizes, 0], side), best)
            own = gain * totals_of(rule, tape, tried)[rows].astype(np.float64)
            losses = np.abs((left := wanted - own) - basis @ (basis.T @ left)).mean(axis=0)
            # Powers of two take no comparators, and like limits are the likelier.
            odd = (np.log2(np.maximum(np.abs(tried), 1)) % 1 > 0).any(axis=1)
            choice = int(
                (losses * (1 + 0.1 * odd + 0.1 * (tried.sum(axis=1) != 0)) + 1e-4 * wanted.std() * odd).argmin()
            )
            best, parts[rule] = tried[choice], own[:, [choice]]
        low, high = best.tolist()
        limits[rule] = replace(rule, low=low, high=high - (high.bit_count() == 1))
    return list(limits.values())
