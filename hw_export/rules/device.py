"""A lowered circuit as the world meets it: real values go in and come out."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from hw_export.circuit import Circuit, Direct
from hw_export.circuit.bisection import least_float
from hw_export.circuit.guards import limits_by_action, rates_by_action
from hw_export.circuit.parts import finite
from hw_export.passes.dead import remove_dead
from hw_export.ports import Interface, Lowered
from hw_export.ports.bus import Bus
from hw_export.ports.interface import float_sensors
from hw_export.ports.keys import Input
from hw_export.ports.lowering import fit
from hw_export.ports.rates import reach
from hw_export.ports.readings import port_of
from hw_export.rules.region import Region
from hw_export.rules.rule import Range, SumRange

_BATCH_VALUES = 1 << 23


class _FreeRegisters(Lowered):
    """A register that counts on a grid is no rounded reading, so a rule speaks of its very value."""

    @cached_property
    def inputs(self) -> list[Input]:
        floats = Lowered(self.circuit, float_sensors(self.circuit)).inputs
        ported = Lowered(self.whole, self.ports).inputs
        return [floats[i] if port_of(self.whole, i) is None else own for i, own in enumerate(ported)]


class Device:
    """Its *outputs* are the actions, and after them each group's table entry, which is a discrete choice's score.

    The solver reads ``design``. States are replayed in the environment's units, so that each checks the other.
    Its ``circuit`` has no memory: each register is one more sensor, free to be anything that it can hold.

    Its ``whole`` has the memory, and the same guards.

    :param interface: None for the circuit alone, as ``predict`` runs it.
    """

    def __init__(self, circuit: Circuit, interface: Interface | None = None) -> None:
        self.interface = interface if interface and interface.kind != "bits" else None
        self.whole, circuit = circuit, circuit.core
        self.design = Lowered(circuit, float_sensors(circuit))
        if self.interface:
            self.whole = fit(self.whole, self.interface)
            self.design = _FreeRegisters(self.whole, self.interface)
        self.circuit, self._dtype = self.design.circuit, np.dtype(circuit.action_dtype)
        self._bus = Bus(tuple(own.port for own in self.design.inputs))
        self.word_steps = np.array([0 if own.is_float else abs(own.port.scale) for own in self.design.inputs])
        self.means = np.array([sensor.mean for sensor in circuit.sensors], dtype=np.float64)
        # The unit in which each sensor's distances are measured.
        self.spreads = np.array([sensor.std or 1e-6 * (abs(sensor.mean) or 1) for sensor in circuit.sensors])
        # Each limit comes with the position of its guard among the thermometer's regions.
        self.limits = limits_by_action(region.guard for region in self.design.thermometer.regions)
        self.ends = {i: np.array([self.circuit.ends(limit) for _, limit in own]) for i, own in self.limits.items()}
        self.rates = rates_by_action(region.guard for region in self.design.thermometer.regions)
        # The words of each action that has a rate, even one whose guard no reading reaches.
        self.grids = {index: rates[0][1].grid for index, rates in self.circuit.rates.items()}
        self._starts: dict[int, dict[float, float]] = {}

    def region(self, sensors: Iterable[Range] = (), sums: Sequence[SumRange] = ()) -> Region:
        """Return a rule's region, in which the register of a rate holds only what can have been driven."""
        sensors, driven = list(sensors), []
        for index, rates in self.circuit.rates.items():
            ends = finite(np.array(reach(self.whole, index, from_start=True)))
            driven.append(Range(rates[0][1].source, *ends.tolist()))
        region = Region.of(self.whole, sensors + driven, sums)
        return Region.of(self.whole, sensors, sums) if driven and region.empty else region

    def step(self, action: int) -> float:
        """Return the step between the values of a continuous action, or 0 if they are no words."""
        if action in self.grids:
            return abs(self.grids[action].scale)
        return abs(self.interface.outputs[action].scale) if self.interface and self._dtype.kind == "f" else 0.0

    def readings(self, states: np.ndarray) -> np.ndarray:
        """Return the float32 that the circuit compares for each real value. It never falls as the value rises."""
        if not self.word_steps.any():
            return finite(states)
        return finite(np.where(self.word_steps > 0, self._bus.value(self._bus.quantize(states)), states))

    def starts(self, sensor: int) -> dict[float, float]:
        """Map each key of a sensor that is compared to the least float64 that reaches it, or to an infinity."""
        if sensor not in self._starts:
            design, own = self.design, self.design.inputs[sensor]
            coded = (code.stairs.limits for code in design.codes if code.source is own)
            limits = np.unique(np.concatenate([design.thermometer.limits[design.ladders[sensor]], *coded]))

            def reached(values: np.ndarray) -> np.ndarray:
                words = finite(values).view(np.uint32).astype(np.int64) if own.is_float else own.port.quantize(values)
                return own.keys(words) >= limits

            starts = least_float(reached, len(limits), np.float64)
            self._starts[sensor] = dict(zip(limits.tolist(), starts.tolist(), strict=True))
        return self._starts[sensor]

    def code_starts(self, index: int) -> np.ndarray:
        """Return the same for each edge of a code."""
        source, bits, stairs, _ = self.design.codes[index]
        starts, never = self.starts(source.position), (1 << bits) - 1 - stairs.highest
        return np.array([-np.inf] * stairs.lowest + [starts[key] for key in stairs.limits.tolist()] + [np.inf] * never)

    def delivered(self, output: int, values: np.ndarray) -> np.ndarray:
        """Return what becomes of an output's values on their way out. The result never falls as they rise."""
        if output >= len(self.circuit.actions) or self.circuit.actions[output].discrete:
            return values
        if not self.interface:
            return values.astype(self._dtype).astype(np.float64)
        values = self.interface.outputs[output].value(self.interface.outputs[output].quantize(values))
        return values if self._dtype.kind == "f" else np.rint(values)

    def path(self, output: int) -> Direct | None:
        return self.circuit.actions[output].direct if output < len(self.circuit.actions) else None

    def extent(self, output: int) -> tuple[float, float]:
        """Return bounds on an output that hold everywhere."""
        actions, groups = self.circuit.actions, self.circuit.groups
        if output < len(actions) and actions[output].discrete:
            return 0.0, len(actions[output].groups) - 1.0
        table = groups[actions[output].groups[0] if output < len(actions) else output - len(actions)].table
        if path := self.path(output):
            table = path.values(np.array([path.low, path.high]), self.circuit.action_dtype)
        if grid := self.grids.get(output):
            table = grid.value([grid.lowest, grid.highest])
        values = np.append(table, self.ends.get(output, ()))
        values = self.delivered(output, values[np.isfinite(values)])
        return float(values.min()), float(values.max())

    def outputs(self, states: np.ndarray) -> np.ndarray:
        """Map real ``[batch, sensors]`` to float64 ``[batch, outputs]``, by running the circuit."""
        circuit = self._lean
        sizes = circuit.sensors, circuit.bit_sensors, circuit.guards, *(layer.tables for layer in circuit.layers)
        if len(states) > max(1, _BATCH_VALUES // max(map(len, sizes))):
            return np.concatenate([self.outputs(half) for half in np.array_split(states, 2)])
        values = self.readings(states)
        counts = circuit.popcounts(circuit.thermometer(values))
        actions = circuit.clamp(values, circuit.head(counts, values))
        scores = (group.table[count] for group, count in zip(circuit.groups, counts.T, strict=True))
        return np.stack([*(self.delivered(i, column) for i, column in enumerate(actions.T)), *scores], axis=1)

    @cached_property
    def _lean(self) -> Circuit:
        return remove_dead(self.circuit)
