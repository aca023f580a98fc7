"""Where to cut a box on which a bound falls short. This is advice: a poor cut costs time, but proves nothing false."""

import numpy as np

from hw_export.plant.polytope import Relaxation

_FAR = 1e3  # times the largest number in the problem
_FINEST, _FINEST_READ = 2.0**-30, 2.0**-10  # of an input's range


def choose_cuts(
    step: Relaxation,
    low: np.ndarray,
    high: np.ndarray,
    goals: np.ndarray,
    factors: np.ndarray,
    corners: np.ndarray,
    short: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a column and a value for each box, and its worst point. The column is -1 where no cut would help.

    :param corners: The worst points, from -1 to 1 over each column.
    :param short: By how much each bound misses its goal.
    """
    columns, cuts, far = np.full(len(low), -1), np.zeros(len(low)), _far(step)
    bounded = np.isfinite(high - low)
    points = np.where(bounded, (low + high) / 2 + corners * (high - low) / 2, 0.0).clip(low, high)

    def offer(column: np.ndarray | int, cut: np.ndarray | float, wanted: np.ndarray | bool = True) -> None:
        column, cut, boxes = np.broadcast_to(column, len(low)), np.broadcast_to(cut, len(low)), np.arange(len(low))
        whole = np.isin(column, step.whole) | (column >= step.inputs)
        inside = (low[boxes, column] < cut) & np.where(whole, cut <= high[boxes, column], cut < high[boxes, column])
        taken = (columns < 0) & wanted & inside & np.isfinite(cut)
        columns[taken], cuts[taken] = column[taken], cut[taken]

    for state in range(step.states):
        offer(state, far, np.isinf(high[:, state]))
        offer(state, -far, np.isinf(low[:, state]))
    for stairs in (own for sum_ in step.stairs.values() for own in sum_):
        width = (stairs.span[1] - stairs.span[0]) / 64
        offer(stairs.column, stairs.span[0], low[:, stairs.column] < stairs.span[0] - width)
        offer(stairs.column, stairs.span[1], high[:, stairs.column] > stairs.span[1] + width)
    for index in step.choices:
        choice = points[:, step.states + index]
        offer(step.states + index, np.ceil(choice), np.abs(choice - np.rint(choice)) > 1e-6)
    if len(step.firsts):
        offer(*_guard_cut(step, low, high, points, bounded))
    if len(rest := np.flatnonzero(columns < 0)):
        weights = np.abs(goals[rest]) + factors[rest] @ np.abs(step.weights)
        column = np.zeros(len(low), dtype=np.intp)
        wanted = np.zeros(len(low), dtype=bool)
        column[rest], wanted[rest] = _halving(step, low[rest], high[rest], points[rest], weights, short[rest])
        offer(column, ((low + high) / 2)[np.arange(len(low)), column], wanted)
    # However small the error of saturation or of a curved sensor is, it may take the worst point out of a guard.
    for stairs in (own for sum_ in step.stairs.values() for own in sum_):
        offer(stairs.column, stairs.span[0])
        offer(stairs.column, stairs.span[1])
    if len(curved := np.array(sorted(step.loop.plant.sensing.curved), dtype=np.intp)):
        shares = _shares(step, low, high)[:, curved]
        column = curved[shares.argmax(axis=1)]
        offer(column, ((low + high) / 2)[np.arange(len(low)), column], shares.max(axis=1) > _FINEST_READ)
    return columns, cuts, points


def _far(step: Relaxation) -> float:
    within, spans = step.within, [own.span for stairs in step.stairs.values() for own in stairs]
    ends = (within.limits[:, None] / within.rows, within.low, within.high, step.loop.plant.start, spans)
    readings = slice(step.inputs, step.inputs + len(step.readings))
    sizes = np.abs(np.concatenate(list(map(np.ravel, (*ends, step.firsts[:, readings], step.pasts[:, readings])))))
    return _FAR * float(sizes[sizes < 1e12].max(initial=1.0))


def _shares(step: Relaxation, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    least, most = step.everything()
    return np.nan_to_num((high - low) / np.minimum(most - least, _far(step)), posinf=0.0)


def _guard_cut(
    step: Relaxation, low: np.ndarray, high: np.ndarray, points: np.ndarray, bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the guard that holds at the worst point and forbids its action most, and an edge of it within the box."""
    plant, boxes = step.loop.plant, np.arange(len(low))
    actions = points[:, None, step.states : step.states + len(plant.actions)]
    beyond = np.maximum(step.allowed[0] - actions, actions - step.allowed[1]) / (np.ptp(plant.actions, axis=1) + 1e-100)
    for index, banned in step.banned.items():
        beyond[:, :, index] = banned[:, np.rint(actions[:, 0, index]).astype(int)].T
    # A point between two whole totals is none, so a guard on either claims it. An endless reading has no worst point.
    most = np.where(bounded, points + np.isin(np.arange(step.width), step.whole) * (1 - 1e-6), high).clip(low, high)
    least = np.where(bounded, points, low)
    holds = ((most[:, None] >= step.firsts) & (least[:, None] < step.pasts) & (step.firsts < np.inf)).all(axis=2)
    breach = np.where(holds & ~step.holding(low, high), beyond[:, :, plant.used_actions].max(axis=2), 0.0)
    guard = breach.argmax(axis=1)
    edges = np.hstack([step.firsts[guard], step.pasts[guard]])
    inside = (np.tile(low, 2) < edges) & (edges <= np.tile(high, 2)) & np.isfinite(edges)
    edge = inside.argmax(axis=1)
    return edge % step.width, edges[boxes, edge], breach[boxes, guard] > 1e-9


def _halving(
    step: Relaxation, low: np.ndarray, high: np.ndarray, points: np.ndarray, weights: np.ndarray, short: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the input whose halving takes most from the error, and whether the error could explain the shortfall."""
    plant = step.loop.plant
    curved = sorted(plant.stepping.curved | plant.limited.curved | plant.sensing.curved)
    if not curved:
        return np.zeros(len(low), dtype=np.intp), np.zeros(len(low), dtype=bool)
    equations = weights[:, step.width : step.limited + len(plant.limits) + int(plant.sensed.sum())]

    def error(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        ranges = list(zip(low.T, high.T, strict=True))
        forms = [form for own in (plant.stepping, plant.limited, plant.sensing) for form in own.forms(ranges)]
        pairs = zip(equations.T, forms, strict=True)
        return np.sum([np.where(own > 0, own * form.error, 0.0) for own, form in pairs], axis=0)

    trials = np.tile([low, high], (1, len(curved) + 1, 1)).reshape(2, len(curved) + 1, *low.shape)
    for place, column in enumerate(curved):
        middle = (low[:, column] + high[:, column]) / 2
        upper = points[:, column] > middle
        trials[0, place, upper, column], trials[1, place, ~upper, column] = middle[upper], middle[~upper]
    equations = np.tile(equations, (len(curved) + 1, 1))
    errors = error(*trials.reshape(2, -1, step.width)).reshape(-1, len(low))
    shares = _shares(step, low, high)[:, curved].T
    # Of inputs that help about as much, or not yet at all, the one that has been cut least.
    gains = np.nan_to_num(1 - errors[:-1] / errors[-1]) + 0.02 * shares
    gains[shares < _FINEST] = -np.inf
    return np.array(curved)[gains.argmax(axis=0)], ~(2.5 * errors[-1] < short) & np.isfinite(gains.max(axis=0))
