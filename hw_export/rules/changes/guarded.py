"""What the guards alone say of an action's changes, whatever the policy does."""

from collections.abc import Iterator

import numpy as np

from hw_export.circuit import Limit, Register
from hw_export.circuit.grid import finite
from hw_export.circuit.memory import LastAction
from hw_export.ports.rates import reach
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.model import Model
from hw_export.rules.sat.solver import Deadline
from hw_export.rules.search import answer


class Guarded:
    """The regions of the guards on one action that has a rate, as clauses. A ``sign`` is 1 for a rise, or -1.

    :param any_policy: As for ``reach``.
    """

    def __init__(self, device: Device, region: Region, action: int, deadline: Deadline, any_policy: bool) -> None:
        self._device, self._action, self._regions = device, action, device.design.thermometer.regions
        self.rates, self._limits = device.rates.get(action, []), device.limits.get(action, [])
        bits = [bit for guard, _ in (*self.rates, *self._limits) for bit in self._regions[guard].bits]
        self._model, self._grid = Model(device, region, (), deadline, bits), device.grids[action]
        self._reach = self._grid.places(reach(device.whole, action, any_policy))

    def acts(self, guard: int) -> int:
        return self._model.encoder.within(self._regions[guard].bits)

    def state(self, *literals: int) -> np.ndarray | None:
        """Return a state in which all the literals are true, if there is one."""
        return answer(self._model.find(list(literals), self._device.means))

    def forcing(self, sign: int, steps: int) -> Iterator[tuple[int, Limit, int]]:
        """Yield each range that may lie more than so many steps beyond the last action, and a literal for when."""
        for (guard, limit), ends in zip(self._limits, self._device.ends.get(self._action, ()), strict=True):
            low, high = self._reach
            nearest = int(self._grid.places(ends[int(sign < 0)])) - sign * (steps + 1)
            low, high = (low, min(high, nearest)) if sign > 0 else (max(low, nearest), high)
            if low <= high:
                yield guard, limit, self._model.solver.all_of([self.acts(guard), *self._last_between(low, high)])

    def keeps(self, sign: int, steps: int, yields: bool) -> bool:
        """Return whether no change is more than so many steps. With ``yields`` one is excused if a range forces it."""
        solver = self._model.solver
        held = solver.any_of(self.acts(guard) for guard, rate in self.rates if abs(rate.steps[sign > 0]) <= steps)
        forced = [] if yields else [literal for *_, literal in self.forcing(sign, steps)]
        return self.state(solver.any_of([-held, *forced])) is None

    def _last_between(self, low: int, high: int) -> Iterator[int]:
        """Every register of the last action knows that it was between those places."""
        whole = self._device.whole
        for number, own in zip(whole.numbers(Register), whole.registers, strict=True):
            if isinstance(own.rule, LastAction) and own.rule.action == self._action:
                least, most = finite(own.rule.grid.nearest(self._grid.at(np.array([low, high])))).tolist()
                ladder = self._model.encoder.ladder(number)
                yield from (ladder.at_least(least), ladder.at_most(most))
