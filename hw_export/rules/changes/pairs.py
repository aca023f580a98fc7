"""Two consecutive steps of a device, as float64 ``[batch, 2, readings]``.

A pair is *fresh* if its first step starts an episode. Otherwise the registers may hold anything at that step.
"""

import numpy as np

from hw_export.circuit.grid import finite
from hw_export.circuit.memory import Change, Earlier, Integral, LastAction, sensor_grids
from hw_export.rules.device import Device

# A step, a position in the readings, and 1 if a register never falls as that rises, or -1 if it never rises.
Cause = tuple[int, int, int]


class Pairs:
    def __init__(self, device: Device) -> None:
        self._device, self._memory, self._first = device, device.whole.memory, len(device.whole.sensors)
        self.rules = dict(enumerate((own.rule for own in device.whole.registers), self._first))
        self._numbers = {rule: number for number, rule in self.rules.items()}

    def linked(self, pairs: np.ndarray, fresh: bool) -> np.ndarray:
        """Return the pairs with the registers that their sensors lead to."""
        return self.stepped(self.stepped(pairs, 0, fresh), 1, fresh)

    def stepped(self, pairs: np.ndarray, step: int, fresh: bool, driving: bool = True) -> np.ndarray:
        """Do that for one of the steps. Without ``driving``, the last actions are not worked out."""
        if not self.rules:
            return pairs
        pairs, memory, first, core = pairs.copy(), self._memory, self._first, self._device.circuit
        before = self._device.readings(pairs[:, 0])
        values, state = memory.step(memory.start(len(pairs)), before[:, :first])
        counting = {number: rule.word for number, rule in self.rules.items() if not isinstance(rule, Earlier)}
        if step or not fresh:
            for number, word in counting.items():
                state.held[:, number - first] = word.quantize(before[:, number])
                values[:, number - first] = word.nearest(before[:, number])
        if step:
            if driving:
                state = memory.driven(state, core.clamp(before, core.free_actions(before)).astype(core.action_dtype))
            values = memory.step(state, self._device.readings(pairs[:, 1])[:, :first])[0]
        for number, rule in self.rules.items():
            # A rule speaks of a true earlier reading, which is not rounded to its port.
            if number in counting or (causes := self.causes(number, step, fresh)) == []:
                pairs[:, step, number] = values[:, number - first]
            elif isinstance(rule, Earlier) and causes:
                pairs[:, step, number] = pairs[:, causes[0][0], causes[0][1]]
        return pairs

    def causes(self, number: int, step: int, fresh: bool) -> list[Cause] | None:
        """Return all that decides a register at that step, or None if it does not follow from the pair's readings."""
        rule, itself = self.rules[number], [(0, number, 1)]
        if isinstance(rule, Earlier):
            if not step:
                return itself if not fresh else [(0, rule.sensor, 1)] * (rule.start is None)
            if rule.steps == 1 or fresh:
                return [(0, rule.sensor, 1)] if rule.steps == 1 else itself
            younger = self._numbers.get(Earlier(rule.sensor, rule.steps - 1, rule.start))
            return None if younger is None else [(0, younger, 1)]
        ends = finite(rule.word.value([rule.word.lowest, rule.word.highest]))
        if np.spacing(np.abs(ends).max()) >= abs(rule.word.scale):  # its float32 does not tell its word
            return None
        if not (step or fresh):
            return itself
        if isinstance(rule, LastAction):
            return None if step else []
        if isinstance(rule, Change):
            return [(0, rule.sensor, -1), (1, rule.sensor, 1)] * step
        signs = (
            [1 if own.weight * rule.unit / own.grid.scale > 0 else -1 for own in rule.addends]
            if isinstance(rule, Integral)
            else [1]
        )
        now = [(step, sensor, sign) for (sensor, _), sign in zip(sensor_grids(rule), signs, strict=True)]
        return now + itself * step if len({sensor for _, sensor, _ in now}) == len(now) else None
