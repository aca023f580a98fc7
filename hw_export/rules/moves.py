"""How far the actions can move when every sensor is a little off."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.memory import Earlier, Integral, Rule, sensor_grids
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.solver import Deadline, OutOfTime
from hw_export.rules.search import Search, take_turns

_SAMPLES = 16
_GRACE = 8  # how many fair shares of the time one state may take


@dataclass(frozen=True)
class Move:
    """The worst that errors of the sensors can do to one action, over all the states.

    :param bound: The action never moves by more.
    :param reached: It moves by this much from ``state`` to ``disturbed``. If that equals ``bound``, the bound is exact.
    :param states: How many states the bound holds around.
    :param wrappers: As for a ``Result``.
    """

    action: str
    bound: float
    reached: float
    state: tuple[float, ...]
    disturbed: tuple[float, ...]
    states: int
    wrappers: tuple[str, ...] = ()

    @property
    def exact(self) -> bool:
        return self.bound == self.reached

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"exact": self.exact}


def with_register_errors(circuit: Circuit, errors: np.ndarray) -> np.ndarray:
    """Add to the errors of all readings what those of the sensors do to the registers in the same step."""

    def passed_on(rule: Rule) -> float:
        if isinstance(rule, Earlier):
            return errors[rule.sensor] * (rule.start is None)  # at the first step
        if isinstance(rule, Integral):
            weights = [abs(own.weight * rule.unit) for own in rule.addends]
        else:
            weights = [abs(grid.scale) for _, grid in sensor_grids(rule)]
        words = (
            np.ceil(errors[sensor] / abs(grid.scale)) + (errors[sensor] > 0) for sensor, grid in sensor_grids(rule)
        )
        return float(np.dot(weights, list(words)))

    return errors + np.pad([passed_on(own.rule) for own in circuit.registers], (len(circuit.sensors), 0))


def worst_moves(
    device: Device, names: Sequence[str], states: np.ndarray, errors: np.ndarray, seconds: float
) -> list[Move]:
    """A state needs the solver only to show that it is no worse than the worst so far."""
    end, everywhere, actions = Deadline(seconds), Region.of(device.whole), range(len(names))
    usual = device.outputs(states)[:, : len(names)]
    reached, pairs = np.zeros(len(names)), [(states[0], states[0])] * len(names)
    # Until a state has been examined, only the ends of the action's table bound its moves.
    extents = np.array([device.extent(action) for action in actions])
    bounds = np.maximum(usual - extents[:, 0], extents[:, 1] - usual)

    def around(index: int) -> Search:
        search = Search(
            device, everywhere.within(states[index] - errors, states[index] + errors), actions, (), states[index]
        )
        search.sample(_SAMPLES)
        return search

    def record(index: int, search: Search) -> None:
        for (action, sign), value in search.reached.items():
            if (move := value - sign * usual[index, action]) > reached[action]:
                reached[action], pairs[action] = move, (states[index], search.witnesses[action, sign])
        for action in actions:
            bound = max(search.possible[action, sign] - sign * usual[index, action] for sign in (-1, 1))
            bounds[index, action] = min(bounds[index, action], bound)

    waiting = deque(range(len(states)))
    # A state that outlasts its share of the time comes again after the others.
    while waiting and end.left > 0:
        index = waiting.popleft()
        search, deadline = around(index), Deadline(end.left * min(1, _GRACE / (len(waiting) + 1)))
        try:
            enough = {(i, sign): _farthest(sign * usual[index, i], reached[i]) for i, sign in search.possible}
            take_turns(search.tighten(side, deadline, enough[side]) for side in enough)
        except OutOfTime:
            waiting.append(index)
        record(index, search)
    worst = zip(names, np.maximum(bounds.max(axis=0), reached).tolist(), reached.tolist(), pairs, strict=True)
    return [
        Move(name, bound, move, tuple(state.tolist()), tuple(disturbed.tolist()), len(states))
        for name, bound, move, (state, disturbed) in worst
    ]


def _farthest(start: float, move: float) -> float:
    """Return ``start + move``, rounded so that it is no farther than that."""
    end = start + move
    while end - start > move:
        end = float(np.nextafter(end, -np.inf))
    return end
