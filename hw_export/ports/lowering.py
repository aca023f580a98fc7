"""The one step from a circuit and its ports to integers, from which every back end starts."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Circuit, Guard, Register, Sensor
from hw_export.circuit.guards import limits_by_action, rates_by_action
from hw_export.circuit.memory import LastAction
from hw_export.errors import ExportError
from hw_export.ports.guards import fit_guards
from hw_export.ports.interface import InputKind, Interface, Port, packed
from hw_export.ports.keys import Input, KeyCode, Total, least_keys
from hw_export.ports.memory import Memory, lower_memory
from hw_export.ports.outputs import Output, Table, lower_action
from hw_export.ports.rates import reading_driven_words
from hw_export.ports.readings import fit_starts, port_of, reading_ports


class Region(NamedTuple):
    """Where a guard acts: while each of some thermometer ``bits`` has the given value."""

    guard: Guard
    bits: dict[int, bool]


class Thermometer(NamedTuple):
    """Bit i is whether source ``sources[i]`` is at least ``limits[i]``, which lies from its low to one past its high.

    The circuit's own bits come first, and then those that only ``regions`` read. A guard that no word reaches has none.
    """

    sources: np.ndarray
    limits: np.ndarray
    regions: list[Region]


def lower(circuit: Circuit, interface: Interface) -> "Lowered":
    """Return what the hardware computes. Give it the circuit with its guards as they were written."""
    return Lowered(reading_driven_words(fit(circuit, interface)), interface)


def fit(circuit: Circuit, interface: Interface) -> Circuit:
    """Return the same in the environment's units: the circuit with its guards and starts fitted to the words."""
    check_kind(circuit, interface.kind)
    return fit_guards(fit_starts(circuit, interface), interface)


def check_kind(circuit: Circuit, kind: InputKind) -> None:
    if kind == "bits" and (circuit.registers or any(action.direct for action in circuit.actions)):
        raise ExportError(
            f"This circuit's {'registers need' if circuit.registers else 'direct path needs'} sensor and action words, "
            "and --input bits has neither. Use --input int or float32."
        )


@dataclass(frozen=True, eq=False)
class Lowered:
    """A circuit on integers: ``sources``, a ``thermometer`` on those, the circuit's LUTs and groups, and ``outputs``.

    That is its core, which has no state. With registers, a ``memory`` stands between the ports and the core's inputs.
    Each part is worked out when it is first read.

    :param whole: The same in the environment's units, with its guards and starts fitted to the words.
    :param ports: The two buses that the world sees.
    """

    whole: Circuit
    ports: Interface

    @property
    def circuit(self) -> Circuit:
        return self.whole.core

    @cached_property
    def interface(self) -> Interface:
        """The core's: each register is a further input, and an action fed back on another grid a further output.

        With float32 sensors most registers are still integers, so ask each of ``inputs`` whether it ``is_float``.
        """
        if not self.whole.registers:
            return self.ports
        inputs = reading_ports(self.whole, self.ports.inputs)
        return Interface(self.ports.kind, packed(inputs), packed(port for _, port in self._actions))

    @cached_property
    def memory(self) -> Memory | None:
        if not self.whole.registers:
            return None
        whole = self.whole
        return lower_memory(whole.sensors, whole.registers, self.inputs, self._actions, whole.read_positions)

    @cached_property
    def inputs(self) -> list[Input]:
        floats, ports = self.ports.kind == "float32", enumerate(self.interface.inputs)
        return [Input(i, port, floats and port_of(self.whole, i) is not None) for i, port in ports]

    @cached_property
    def sources(self) -> list[Input | Total]:
        """Numbered as the circuit's are. The bare core has an input for each thermometer bit, and nothing else."""
        sums = enumerate(() if self._bare else self.circuit.sums)
        return [*self.inputs, *(Total(i, own.terms, *own.bounds(self.circuit.codes)) for i, own in sums)]

    @cached_property
    def ranges(self) -> np.ndarray:
        """The low and the high of each source, as int64 ``[sources, 2]``."""
        return np.array([(source.low, source.high) for source in self.sources], dtype=np.int64).reshape(-1, 2)

    @cached_property
    def codes(self) -> list[KeyCode]:
        codes = () if self._bare else self.circuit.codes
        return [KeyCode.of(code, self.circuit.sensors[code.sensor], self.inputs[code.sensor]) for code in codes]

    @cached_property
    def thermometer(self) -> Thermometer:
        count, edged = len(self.circuit.bit_sensors), self.circuit.with_guard_edges()
        if self._bare:
            return Thermometer(np.arange(count), np.ones(count, dtype=np.int64), [])
        sources, raw, (low, high) = edged.bit_sensors, edged.bits_on(Sensor), self.ranges[edged.bit_sensors].T
        limits = edged.bit_thresholds.astype(np.float64).clip(low, high + 1).astype(np.int64)
        limits[raw] = least_keys(self.inputs, sources[raw], edged.bit_thresholds[raw])

        pairs, regions = list(zip(sources.tolist(), limits.tolist(), strict=True)), []
        edges, pairs = iter(pairs[count:]), pairs[:count]
        known = {pair: bit for bit, pair in enumerate(pairs)}
        for guard in self.circuit.guards:
            if (tests := self._tests(list(islice(edges, 2 * len(guard.when))))) is not None:
                for pair in sorted(pair for pair in tests if pair not in known):
                    known[pair] = len(pairs)
                    pairs.append(pair)
                regions.append(Region(guard, {known[pair]: wanted for pair, wanted in tests.items()}))
        sources, limits = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return Thermometer(sources, limits, regions)

    @cached_property
    def ladders(self) -> list[np.ndarray]:
        """The numbers of the thermometer's bits on each source."""
        counts = np.bincount(self.thermometer.sources, minlength=len(self.sources))
        return np.split(np.argsort(self.thermometer.sources, kind="stable"), np.cumsum(counts))[:-1]

    @cached_property
    def outputs(self) -> list[Output]:
        """One for each of ``interface.outputs``. Only those of ``ports`` count for the flag ``guarded``."""
        circuit, ports = self.circuit, self.interface.outputs
        if self._bare:
            counts = [group.offset + np.arange(len(group.bits) + 1) for group in circuit.groups]
            return [Table(port, i, counts[i]) for i, port in enumerate(ports)]
        limits = limits_by_action(region.guard for region in self.thermometer.regions)
        rates = rates_by_action(region.guard for region in self.thermometer.regions)
        actions = zip((action for action, _ in self._actions), ports, strict=True)
        return [
            lower_action(circuit, circuit.actions[i], port, limits.get(i, ()), rates.get(i, ())) for i, port in actions
        ]

    def words(self, values: np.ndarray) -> np.ndarray:
        """Map values ``[batch, inputs]`` to their nearest words. It may be given the first inputs alone."""
        return np.stack([own.nearest(column) for own, column in zip(self.inputs, values.T, strict=False)], axis=1)

    def bits(self, keys: np.ndarray) -> np.ndarray:
        """Map keys ``[batch, inputs]`` to the thermometer, as bool ``[batch, bits]``."""
        codes = [code.stairs.at(keys[:, code.source.position]) for code in self.codes]
        values = np.zeros((len(self.sources), len(keys)), dtype=np.int64)
        for row, source in zip(values, self.sources, strict=True):
            if isinstance(source, Input):
                row += keys[:, source.position]
            else:
                row += sum(term.weight * (codes[term.code] >> term.shift) for term in source.terms)
        return self.thermometer.limits <= values[self.thermometer.sources].T

    @cached_property
    def _actions(self) -> list[tuple[int, Port]]:
        """The action and the port of each output."""
        found, read = {(i, port.grid): port for i, port in enumerate(self.ports.outputs)}, self.whole.read_positions
        for number, own in zip(self.whole.numbers(Register), self.whole.registers, strict=True):
            if isinstance(own.rule, LastAction) and number in read:
                found.setdefault((own.rule.action, own.rule.grid), Port.on(own.rule.grid, own.name))
        return [(action, port) for (action, _), port in found.items()]

    @property
    def _bare(self) -> bool:
        return self.ports.kind == "bits"

    def _tests(self, edges: list[tuple[int, int]]) -> dict[tuple[int, int], bool] | None:
        """Return what a guard asks of those of its edges that can vary, or None if it asks the impossible."""
        tests: dict[tuple[int, int], bool] = {}
        for position, (number, limit) in enumerate(edges):
            source, wanted = self.sources[number], position % 2 == 0
            varies = source.low < limit <= source.high
            if wanted != (tests.setdefault((number, limit), wanted) if varies else limit <= source.low):
                return None
        return tests
