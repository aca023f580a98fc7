"""The Circuit: a frozen, NumPy-only description of a controller, from raw observations to actions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.circuit.guards import Bound, limits_by_action
from hw_export.circuit.json_text import FORMAT, circuit_text
from hw_export.circuit.memory import Registers
from hw_export.circuit.parts import Parts, Sensor, Source, finite
from hw_export.errors import ExportError
from hw_export.files.atomic import atomic_file


@dataclass(frozen=True, eq=False)
class Circuit(Parts):
    """A controller as logic.

    Thermometer bit i is ``float32(observation[bit_sensors[i]]) >= bit_thresholds[i]``. Infinite observations
    saturate and NaN reads as the lowest value, so a threshold of -inf is always true and +inf is never true.
    ``bit_sensors[i]`` is a position in ``sources``, where the registers and then the sums follow the sensors.
    With registers, the ``values`` that methods take have a column for each of ``readings``, as ``recall`` gives them.

    :param observation_shapes: ``(key, shape)`` of each part of the observation, in flattened order. The key is None
        unless the space is a Dict.
    :param metadata: Plain JSON values that say where the circuit came from. ``predict`` never reads them, but an export
        and an evaluation do, for the task and its frame stack, and so they can change the automatic ranges of words.
    :param guards: Rules that ``clamp`` enforces on what the head gives.
    :param registers: Its memory. Each call of ``predict`` is one step of them.
    """

    @cached_property
    def core(self) -> "Circuit":
        """The circuit without its memory, which takes each register as a further sensor. No source is renumbered."""
        if not self.registers:
            return self
        plain = tuple(Sensor(own.name, own.low, own.high, own.mean, own.std, own.integer) for own in self.readings)
        return replace(self, sensors=plain, registers=(), observation_shapes=((None, (len(plain),)),))

    def around(self, core: "Circuit") -> "Circuit":
        """Return this circuit's sensors and memory ahead of a changed ``core``."""
        return replace(core, sensors=self.sensors, registers=self.registers, observation_shapes=self.observation_shapes)

    @cached_property
    def memory(self) -> Registers:
        return Registers([register.rule for register in self.registers], len(self.sensors), len(self.actions))

    def recall(self, sensors: np.ndarray, state: Any = None, episode_start: Any = None) -> tuple[np.ndarray, Any]:
        """Step the memory: map ``[batch, sensors]`` to ``[batch, readings]``, and a state for ``memory.driven``."""
        if not self.registers:
            return sensors, state
        values, state = self.memory.step(self.memory.resumed(state, episode_start, len(sensors)), sensors)
        return np.concatenate([sensors, values], axis=1), state

    def flatten(self, observation: Any) -> tuple[np.ndarray, bool]:
        """Return the observation as float32 ``[batch, sensors]``, and whether it had a batch axis."""
        columns, batched = [], False
        for key, shape in self.observation_shapes:
            if key is not None and not (isinstance(observation, Mapping) and key in observation):
                raise ExportError(f"This circuit takes a dict observation with the key {key!r}.")
            with np.errstate(over="ignore"):
                part = np.asarray(observation if key is None else observation[key], dtype=np.float32)
            if part.shape != shape and part.shape[1:] != shape:
                raise ExportError(f"This circuit takes observations of shape {shape}, or a batch; got {part.shape}.")
            batched = batched or part.shape != shape
            columns.append(part.reshape(-1, int(np.prod(shape))))
        return np.concatenate(columns, axis=1), batched

    @property
    def source_names(self) -> list[str]:
        """A name for each value that ``bit_sensors`` can hold."""
        return [sensor.name for sensor in self.readings] + [f"sum_{index}" for index in range(len(self.sums))]

    def bits_by_source(self, kind: type[Source] | None = None) -> list[np.ndarray]:
        """Return the numbers of the thermometer bits on each source, or on each of one kind."""
        counts = np.bincount(self.bit_sensors, minlength=len(self.sources))
        bits = np.split(np.argsort(self.bit_sensors, kind="stable"), np.cumsum(counts)[:-1])
        return bits if kind is None else [bits[number] for number in self.numbers(kind)]

    def code_values(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, sensors]`` to int64 ``[batch, codes]``."""
        rows = [code.of(values[:, code.sensor]) for code in self.codes]
        return np.array(rows, dtype=np.int64).reshape(len(rows), len(values)).T

    def sum_values(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, sensors]`` to int64 ``[batch, sums]``."""
        codes, totals = self.code_values(values).T, np.zeros((len(self.sums), len(values)), dtype=np.int64)
        for total, own in zip(totals, self.sums, strict=True):
            for term in own.terms:
                total += term.weight * (codes[term.code] >> term.shift)
        return totals.T

    def thermometer(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, sensors]`` to bool ``[batch, bits]``."""
        return (self._sources(values)[self.bit_sensors] >= self.bit_thresholds[:, None]).T

    def _sources(self, values: np.ndarray) -> np.ndarray:
        sources = finite(values).T
        if self.sums:  # they are small enough for float32 to hold exactly
            sources = np.concatenate([sources, self.sum_values(values).T.astype(np.float32)])
        return sources

    def popcounts(self, bits: np.ndarray) -> np.ndarray:
        """Map thermometer bits ``[batch, bits]`` to int64 ``[batch, groups]``."""
        rows = np.asarray(bits, dtype=np.uint8).T
        for layer in self.layers:
            # The extra row of zeros is what pin -1 reads.
            rows = np.concatenate([rows, np.zeros((1, rows.shape[1]), dtype=np.uint8)])
            address = np.zeros((len(layer.tables), rows.shape[1]), dtype=np.uint8)
            for position, sources in enumerate(layer.pins.T):
                address += rows[sources] * np.uint8(1 << position)
            rows = (layer.tables[:, None] >> address).astype(np.uint8) & 1
        counts = []
        for group in self.groups:
            if len(group.bits) > len(rows):  # it lists bits many times, and a row for each could fill the memory
                counts.append(np.bincount(group.bits, minlength=len(rows)) @ rows + group.offset)
            else:
                counts.append(rows[group.bits].sum(axis=0, dtype=np.int64) + group.offset)
        return np.stack(counts, axis=1)

    def head(self, popcounts: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Map popcounts ``[batch, groups]`` to float64 ``[batch, actions]``. A direct path needs the ``values`` too."""
        entries = np.stack([group.table[popcounts[:, i]] for i, group in enumerate(self.groups)], axis=1)
        columns = [
            entries[:, action.groups].argmax(axis=1) if action.discrete else entries[:, action.groups[0]]
            for action in self.actions
        ]
        if paths := {index: action.direct for index, action in enumerate(self.actions) if action.direct}:
            if values is None:
                raise ExportError("This circuit has a direct path, so its head needs the sensors' values as well.")
            totals = self.sum_values(values)
            for index, path in paths.items():
                words = path.words(totals[:, path.sum] + columns[index].astype(np.int64))
                columns[index] = path.values(words, self.action_dtype)
        return np.stack(columns, axis=1).astype(np.float64)

    def free_actions(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, sensors]`` to float64 ``[batch, actions]``, before any guard."""
        return self.head(self.popcounts(self.thermometer(values)), values)

    def bound_thresholds(self, bound: Bound) -> np.ndarray:
        """Return a bound's two thresholds as the thermometer would hold them, which on a sum is as whole numbers."""
        return bound.thresholds if isinstance(self.sources[bound.source], Sensor) else np.ceil(bound.thresholds)

    def with_guard_edges(self) -> "Circuit":
        """Return the circuit with two more thermometer bits, which no pin reads, for each bound of each guard."""
        bounds = [bound for guard in self.guards for bound in guard.when]
        sources = np.array([bound.source for bound in bounds], dtype=np.int32).repeat(2)
        thresholds = np.concatenate([self.bit_thresholds, *map(self.bound_thresholds, bounds)])
        return replace(self, bit_sensors=np.append(self.bit_sensors, sources), bit_thresholds=thresholds)

    def regions(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, sensors]`` to bool ``[batch, guards]``: whether each guard's bounds all hold."""
        sources, inside = self._sources(values), np.ones((len(self.guards), len(values)), dtype=bool)
        for guards, numbers, first, past in self._bounds:
            inside[guards] &= sources[numbers] >= first
            inside[guards] &= sources[numbers] < past
        return inside.T

    def clamp(self, values: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return what the guards make of ``[batch, actions]`` at float32 ``[batch, sensors]``.

        Each action becomes the nearest one that all its guards allow there; of two choices as near, the lower.
        Should they allow none, which an export refuses, a range comes before a rate, a lower end comes before an upper
        one, and a choice stays.
        """
        if not self.guards:
            return actions
        inside, actions = self.regions(values).T, actions.astype(np.float64)
        for index, rates in self.rates.items():
            grid, last = rates[0][1].grid, rates[0][1].grid.places(values[:, rates[0][1].source])
            change = grid.places(actions[:, index]) - last
            for guard, rate in rates:
                change = np.where(inside[guard], change.clip(*rate.steps), change)
            actions[:, index] = grid.at(last + change)
        for index, (guards, limits) in self._limits.items():
            own, acting = actions[:, index], inside[guards]
            if self.actions[index].discrete:
                choices, banned = np.arange(limits.shape[1]), acting.T @ limits
                actions[:, index] = (np.abs(choices - own[:, None]) + len(choices) * banned).argmin(axis=1)
                continue
            low, high = np.where(acting, limits[:, :1], -np.inf).max(0), np.where(acting, limits[:, 1:], np.inf).min(0)
            actions[:, index] = np.where(own < low, low, np.minimum(own, high))
        return actions

    @cached_property
    def _bounds(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """The first bounds of all guards, then the second, and so on: their guards, sources and two thresholds."""
        columns = []
        for bounds in zip_longest(*(guard.when for guard in self.guards)):
            guards, sources = np.array([(guard, own.source) for guard, own in enumerate(bounds) if own]).T
            thresholds = np.array([self.bound_thresholds(own) for own in bounds if own])
            columns.append((guards, sources, thresholds[:, :1], thresholds[:, 1:]))
        return columns

    @cached_property
    def _limits(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The guards on each action, and a row for each: its two ends, or whether it forbids each choice."""
        found = {}
        for index, limits in limits_by_action(self.guards).items():
            action = self.actions[index]
            choices = np.arange(len(action.groups))
            rows = [~np.isin(choices, own.choices) if action.discrete else self.ends(own) for _, own in limits]
            found[index] = np.array([guard for guard, _ in limits]), np.array(rows)
        return found

    def rounded(self, actions: np.ndarray) -> np.ndarray:
        """Return what ``clamp`` makes of ``[batch, actions]`` where no guard acts: one with a rate is always a word."""
        actions = actions.astype(np.float64)
        for index, rates in self.rates.items():
            actions[:, index] = rates[0][1].grid.nearest(actions[:, index])
        return actions

    def guarded(self, observation: Any, state: Any = None, episode_start: Any = None) -> np.ndarray:
        """Return whether a guard changes the action for this observation, or for each of a batch."""
        values, batched = self.flatten(observation)
        free = self.rounded(self.free_actions(values := self.recall(values, state, episode_start)[0]))
        changed = np.any(self.clamp(values, free).astype(self.action_dtype) != free.astype(self.action_dtype), axis=1)
        return changed if batched else changed[0]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """Return ``(action, state)`` as SB3's ``predict`` does. A circuit is always deterministic.

        With registers, give each call the state that the last one returned. None, or ``episode_start``, starts anew.
        """
        values, batched = self.flatten(observation)
        values, state = self.recall(values, state, episode_start)
        actions = self.clamp(values, self.free_actions(values)).astype(self.action_dtype)
        state = self.memory.driven(state, actions) if self.registers else state
        actions = actions.reshape(-1, *self.action_shape)
        return (actions if batched else actions.squeeze(axis=0)), state

    def save(self, path: str | PathLike[str]) -> None:
        """Write a circuit.json, which ``load_circuit`` reads back exactly. It replaces only another circuit."""
        path, text = Path(path), circuit_text(self)
        if path.is_file() and path.stat().st_size and f'"{FORMAT}"'.encode() not in path.read_bytes():
            raise ExportError(f"{path} exists and is not a circuit, so it is not overwritten. Choose another name.")
        if path.name == "circuit.json" and path.is_file() and path.with_name("manifest.json").is_file():
            raise ExportError(
                f"{path} belongs to an export, whose hardware would then be another circuit's. Choose another name, or "
                "export this circuit to that folder."
            )
        with atomic_file(path) as temporary:
            temporary.write_bytes(text.encode())
