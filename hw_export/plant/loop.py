"""The words between a plant and a circuit: what the circuit sees of a reading, and what the plant gets of an action."""

import math
import time

import numpy as np

from hw_export.circuit import Circuit, Register
from hw_export.circuit.bisection import least_float
from hw_export.circuit.memory import Driven, Earlier, LastAction
from hw_export.circuit.parts import finite
from hw_export.plant.intervals import outward
from hw_export.plant.model import Box, Plant
from hw_export.ports import Interface
from hw_export.ports.rates import reach
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.solver import OutOfTime

FLOAT32_STEP = 2.0**-22  # of a value's size, with room to spare
UNBOUNDED = 1e30  # a space may write no bound as the largest float


def action_ranges(device: Device) -> np.ndarray:
    """Return each action's bounds, with all that a circuit, its words and a float32 make of them."""
    ranges = []
    for index, action in enumerate(device.circuit.actions):
        ends = np.array([0.0, len(action.groups) - 1])
        if not action.discrete:
            bounds = [end for end in (action.low, action.high) if abs(end) < UNBOUNDED]
            ends = np.append(reach(device.circuit, index, len(bounds) == 2, index in device.circuit.rates), bounds)
            ends = np.append(device.delivered(index, ends), bounds)
        ends = np.append(ends, ends.astype(np.float32))
        ranges.append((ends.min(), ends.max()))
    return np.array(ranges)


class Loop:
    """A plant under a circuit. Its *readings* are the sensors' noisy values, and then the registers.

    :param circuit: With its guards as they were written. ``core`` has them fitted to the words.
    :param deadline: In seconds of ``time.process_time``.
    """

    def __init__(self, plant: Plant, circuit: Circuit, interface: Interface | None, deadline: float = math.inf) -> None:
        self.plant, self.circuit, self.device, self.deadline = plant, circuit, Device(circuit, interface), deadline
        self.interface, self.core = self.device.interface, self.device.circuit
        registers = self.device.whole.registers
        self.rules = dict(zip(self.device.whole.numbers(Register), (own.rule for own in registers), strict=True))
        if (np.diff(np.c_[plant.actions[:, :1], action_ranges(self.device), plant.actions[:, 1:]]) < 0).any():
            raise ValueError("The plant was read for a circuit or words with a narrower range of actions.")
        self.rest = self.device.whole.memory.start(1).actions[0] if registers else np.zeros(0)  # before the first step
        # The registers that hold an action that is still under way, each with that state of the plant.
        late = {action: state for state, (action, age) in plant.pending.items() if age == 1}
        fed = {number: rule for number, rule in self.rules.items() if isinstance(rule, LastAction)}
        self.ties = {number: late[rule.action] for number, rule in fed.items() if rule.action in late}
        self.offs = np.append(plant.noise, np.zeros(len(self.rules)))  # how far a reading may be from what it reads
        for number in self.ties:
            self.offs[number] = self._tie_error(fed[number])
        self._fed = fed
        anything = Region.of(self.device.whole)
        counted = [number for number, rule in self.rules.items() if not isinstance(rule, Earlier)]
        self._free = np.tile([[-np.inf], [np.inf]], len(self.core.sensors))
        self._free[:, counted] = anything.low[counted], anything.high[counted]
        for number in (number for number, rule in fed.items() if isinstance(rule, Driven)):
            self._free[:, number] = plant.actions[fed[number].action]

    def check_time(self) -> None:
        if time.process_time() > self.deadline:
            raise OutOfTime

    def readings(self, low: np.ndarray, high: np.ndarray, first: bool, parts: int = 1) -> Box:
        """Bound the readings on boxes of states. A register may hold anything, unless it has a pending action.

        :param first: At an episode's first step, such a register is at rest whatever is under way.
        """
        least, most = (np.tile(ends, (len(low), 1)) for ends in self._free)
        least[:, : len(self.plant.noise)], most[:, : len(self.plant.noise)] = self.plant.readings(low, high, parts)
        for number, state in self.ties.items():
            ends = outward(low[:, state] - self.offs[number], high[:, state] + self.offs[number])
            least[:, number], most[:, number] = self.rest[[self._fed[number].action] * 2] if first else ends
        return least, most

    def seen(self, number: int, values: np.ndarray) -> np.ndarray:
        """Return the float32 that the circuit compares for values of one reading. It never falls as they rise."""
        if number in self.ties:
            return finite(self._fed[number].grid.value(self._fed[number].grid.quantize(values)))
        port = self.device.design.inputs[number].port
        return finite(port.value(port.quantize(values)) if self.device.word_steps[number] else values)

    def reaching(self, number: int, thresholds: np.ndarray) -> np.ndarray:
        """Return the least float64 of a reading that is seen to meet each threshold, or an infinity."""
        return least_float(lambda values: self.seen(number, values) >= thresholds, len(thresholds), np.float64)

    def driven(self, index: int, low: np.ndarray, high: np.ndarray) -> Box:
        """Bound what the plant gets of an action: the value of its word, or that as a float32."""
        low, high = self.device.delivered(index, low), self.device.delivered(index, high)
        return np.minimum(low, low.astype(np.float32)), np.maximum(high, high.astype(np.float32))

    def _tie_error(self, rule: LastAction) -> float:
        """The register rounds the action before it becomes a word, so on another grid the two differ."""
        ends = self.plant.actions[rule.action]
        error = FLOAT32_STEP * np.abs(ends).max()
        if self.interface and (port := self.interface.outputs[rule.action]).grid != rule.grid:
            action = self.circuit.actions[rule.action]
            free = np.array([*Device(self.core).extent(rule.action), action.low, action.high])
            free = free[np.isfinite(free)]
            error += abs(port.scale) / 2 + max(0.0, port.span[0] - free.min(), free.max() - port.span[1])
        return float(error + (0.5 if self.interface and np.dtype(self.circuit.action_dtype).kind != "f" else 0.0))
