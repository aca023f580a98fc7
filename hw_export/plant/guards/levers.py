"""The actions as guards can limit them: a target for each, and ranges that close in on it level by level."""

import itertools
import math
from functools import cache

import numpy as np

from hw_export.circuit import Circuit, Guard, Limit
from hw_export.circuit.guards import limits_by_action
from hw_export.plant.model import Plant
from hw_export.ports import Interface

Aim = tuple[float | None, ...]  # for each action that the plant uses, the value that helps most, or None for any
_MOST_CHOICES = 16


class Levers:
    """:param obedient: Aim only at values that the circuit's other guards allow everywhere."""

    def __init__(self, plant: Plant, circuit: Circuit, interface: Interface, obedient: bool) -> None:
        self.used, self.idle = plant.used_actions, plant.actions.mean(axis=1)
        self.reach, self.targets = plant.actions[self.used].reshape(-1, 2), []
        self._ports = [interface.outputs[index] for index in self.used]
        self._discrete = [circuit.actions[index].discrete for index in self.used]
        whole = np.dtype(circuit.action_dtype).kind != "f"
        self._steps = np.array([max(abs(port.scale), whole) for port in self._ports])
        self.coarseness = self._steps / np.maximum(np.ptp(self.reach, axis=1), self._steps)
        limits = limits_by_action(guard for guard in circuit.guards if obedient or not guard.when)
        for place, index in enumerate(self.used):
            own, action, span = (
                [limit for _, limit in limits.get(index, ())],
                circuit.actions[index],
                self._ports[place].span,
            )
            if action.discrete:
                choices = [c for c in range(len(action.groups)) if all(c in limit.choices for limit in own)]
                self.targets.append(self._some(np.array(choices or range(len(action.groups)), dtype=float)))
                continue
            ends = np.array([self.reach[place], span, (action.low, action.high), *((o.low, o.high) for o in own)])
            low, high = self._word(place, ends[:, 0].max(), 1), self._word(place, ends[:, 1].min(), -1)
            middle = self._word(place, 0.0 if low < 0 < high else (low + high) / 2, 1)
            self.targets.append(np.unique([low, high, min(middle, high)]))
        self.allowed, self.tries = cache(self._allowed), cache(self._tries)

    def whole(self, used: np.ndarray) -> np.ndarray:
        """Return all actions, given those that the plant uses."""
        found = self.idle.copy()
        found[self.used] = used
        return found

    def share(self, place: int, value: float) -> float:
        low, high = self.reach[place]
        return float((value - low) / (high - low)) if high > low else 0.0

    def limits(self, aim: Aim, level: float) -> tuple[Limit, ...]:
        found = []
        for place, (low, high) in enumerate(self.allowed(aim, level).tolist()):
            cuts = low > self.reach[place, 0], high < self.reach[place, 1]
            if any(cuts) and self._discrete[place]:
                found.append(Limit(self.used[place], choices=tuple(range(round(low), round(high) + 1))))
            elif any(cuts):
                # The nearest float32 outside, so that the word stays within the range in either type.
                ends = Limit(0, high=low).ends("float32")[1], Limit(0, low=high).ends("float32")[0]
                found.append(Limit(self.used[place], *ends))
        return tuple(found)

    def allowed_by(self, guard: Guard) -> np.ndarray:
        ends = self.reach.copy()
        for limit in (own for own in guard.then if own.action in self.used):
            ends[self.used.index(limit.action)] = (
                (min(own), max(own)) if (own := limit.choices) else (limit.low, limit.high)
            )
        return ends

    def _allowed(self, aim: Aim, level: float) -> np.ndarray:
        """Return ``[used actions, 2]``, from all that they can be at level 0 to their targets alone at level 1."""
        ends = self.reach.copy()
        for place, target in enumerate(aim):
            if target is not None and level > 0:
                low, high = ends[place] + level * (target - ends[place])
                if target > self.targets[place][0]:
                    ends[place, 0] = min(self._word(place, low, 1), target)
                if target < self.targets[place][-1]:
                    ends[place, 1] = max(self._word(place, high, -1), target)
        return ends

    def _tries(self, aim: Aim, level: float) -> np.ndarray:
        """Return ``[tries, all actions]``, among which the worst of those that are allowed should be."""
        ends = zip(self.allowed(aim, level), self._discrete, strict=True)
        values = [self._some(np.arange(own[0], own[1] + 1)) if discrete else np.unique(own) for own, discrete in ends]
        found = np.tile(self.idle, (math.prod(map(len, values)), 1))
        found[:, self.used] = list(itertools.product(*values))
        return found

    def _word(self, place: int, value: float, direction: int) -> float:
        """The value of the next word in a direction."""
        port, step = self._ports[place], float(self._steps[place])
        offset = port.offset if step == abs(port.scale) else 0.0
        return offset + direction * math.ceil(direction * (value - offset) / step - 1e-4) * step

    @staticmethod
    def _some(choices: np.ndarray) -> np.ndarray:
        return choices[np.unique(np.linspace(0, len(choices) - 1, _MOST_CHOICES).round().astype(int))]
