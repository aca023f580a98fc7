"""What a Circuit is made of, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hw_export.circuit.bisection import least_float
from hw_export.circuit.grid import FLOAT32_MAX as FLOAT32_MAX, Grid, finite as finite
from hw_export.circuit.guards import PLANT, Guard, Limit, Rate, rates_by_action
from hw_export.circuit.memory import Rule


@dataclass(frozen=True)
class Sensor:
    """One scalar of the flattened observation, in the environment's units.

    ``low`` and ``high`` are the space's bounds and may be infinite. ``mean`` and ``std`` are the training statistics;
    ``std`` is 0 for a sensor that never varied. ``integer`` marks the values of discrete spaces and integer Boxes.
    """

    name: str
    low: float
    high: float
    mean: float
    std: float
    integer: bool = False


@dataclass(frozen=True, kw_only=True)
class Register(Sensor):
    """A sensor that has no port, because the circuit works it out from the past by its ``rule``."""

    rule: Rule


@dataclass(frozen=True, eq=False)
class Code:
    """A sensor as a whole number of a few bits, for sums to add: how many of ``edges`` the observation reaches.

    :param sensor: A position in the circuit's ``readings``, so it may be a register.
    :param edges: float32 ``[2**bits - 1]``, never falling. Each is compared as a threshold is.
    """

    sensor: int
    edges: np.ndarray

    @classmethod
    def on_grid(cls, sensor: int, bits: int, exponent: int, base: int) -> "Code":
        """Return the code ``clip(floor(x / 2**exponent) - base, 0, 2**bits - 1)``."""
        return cls(sensor, ((base + np.arange(1, 1 << bits)) * 2.0**exponent).astype(np.float32))

    @classmethod
    def of_words(cls, sensor: int, grid: Grid) -> "Code":
        """Return the code that is the nearest word of a grid, counted from the word of the lowest value."""
        return cls(sensor, _word_edges(grid))

    @property
    def bits(self) -> int:
        return len(self.edges).bit_length()

    def grid(self, sensor: Sensor) -> tuple[float, float] | None:
        """Return where step 0 starts and how long a step is, by the outermost finite edges, if there are any."""
        places = np.flatnonzero(np.abs(self.edges) < FLOAT32_MAX)
        if not len(places):
            return None
        first, last = self.edges[places[[0, -1]]].tolist()
        step = (last - first) / int(np.ptp(places)) if last > first else 2.0 ** math.ceil(math.log2(sensor.std or 1))
        return first - step * (int(places[0]) + 1), step

    def of(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, finite(values), side="right")


@lru_cache(maxsize=64)
def _word_edges(grid: Grid) -> np.ndarray:
    first, steps = grid.lowest if grid.scale > 0 else grid.highest, np.arange(1, 1 << grid.bits)
    edges = least_float(lambda values: np.abs(grid.quantize(values) - first) >= steps, len(steps))
    edges.setflags(write=False)
    return edges


@dataclass(frozen=True)
class Term:
    """``weight * (code >> shift)``, where ``code`` is a position in the circuit's codes."""

    code: int
    shift: int
    weight: int


@dataclass(frozen=True)
class Sum:
    """The total of its terms. The thermometer compares it with whole numbers."""

    terms: tuple[Term, ...]

    def bounds(self, codes: Sequence[Code]) -> tuple[int, int]:
        """Return the least and the greatest total, if each term could vary on its own."""
        ends = [int(term.weight) * (len(codes[term.code].edges) >> int(term.shift)) for term in self.terms]
        return sum(end for end in ends if end < 0), sum(end for end in ends if end > 0)


Source = Sensor | Sum  # what a threshold or a guard's bound can compare


def source_numbers(sensors: int, sums: int, registers: int = 0) -> dict[type[Source], range]:
    """Return the numbers that ``bit_sensors`` and ``Bound.source`` give to so many sources of each kind."""
    readings = sensors + registers
    return {Sensor: range(sensors), Register: range(sensors, readings), Sum: range(readings, readings + sums)}


@dataclass(frozen=True, eq=False)
class Layer:
    """LUTs that read the bits of the layer before (the first reads the thermometer).

    :param pins: int32 ``[LUTs, k]``. Pin l gives bit l of the address; -1 is an unused pin, which reads 0.
    :param tables: uint64 ``[LUTs]``. Bit a is the output at address a.
    """

    pins: np.ndarray
    tables: np.ndarray


@dataclass(frozen=True, eq=False)
class Group:
    """One popcount: ``offset`` plus the sum of the last layer's outputs named in ``bits``.

    :param bits: int32 indices. One that is listed twice counts twice.
    :param table: float64, indexed by the popcount: the action in the environment's units, or a discrete choice's score.
    :param offset: Outputs that a pass found to be always 1, so that popcounts stay those of the policy.
    """

    bits: np.ndarray
    table: np.ndarray
    offset: int = 0

    @property
    def reachable(self) -> np.ndarray:
        """The entries of the table by how many of ``bits`` are set."""
        return self.table[self.offset : self.offset + len(self.bits) + 1]


@dataclass(frozen=True)
class Direct:
    """A path from a sum to an action through adders alone, to which the group's table adds a whole correction.

    The action is the value on ``grid`` of ``clip((total + correction) >> shift, low, high)``.

    :param sum: A position in the circuit's sums.
    """

    sum: int
    shift: int
    low: int
    high: int
    grid: Grid

    def words(self, totals: np.ndarray) -> np.ndarray:
        """Map corrected totals to words of the grid."""
        return np.clip(totals >> self.shift, self.low, self.high)

    def values(self, words: np.ndarray, dtype: str) -> np.ndarray:
        """Map words of the grid to actions of that type, as float64."""
        return self.grid.value(words).astype(dtype).astype(np.float64)


@dataclass(frozen=True)
class Action:
    """One scalar of the flattened action.

    A continuous action has one group and is that group's table entry, unless it has a ``direct`` path. A discrete
    action has one group per choice and is the position, in ``groups``, of the first highest table entry.
    """

    name: str
    low: float
    high: float
    groups: tuple[int, ...]
    discrete: bool = False
    direct: Direct | None = None


@dataclass(frozen=True, eq=False)
class Parts:
    """The fields of a ``Circuit``, which documents them. They are all that checking or writing one needs."""

    sensors: tuple[Sensor, ...]
    bit_sensors: np.ndarray
    bit_thresholds: np.ndarray
    layers: tuple[Layer, ...]
    groups: tuple[Group, ...]
    actions: tuple[Action, ...]
    observation_shapes: tuple[tuple[str | None, tuple[int, ...]], ...]
    action_shape: tuple[int, ...]
    action_dtype: str = "float32"
    metadata: Mapping[str, Any] = field(default_factory=dict)
    codes: tuple[Code, ...] = ()
    sums: tuple[Sum, ...] = ()
    guards: tuple[Guard, ...] = ()
    registers: tuple[Register, ...] = ()

    @property
    def readings(self) -> tuple[Sensor, ...]:
        """The sensors, and then the registers."""
        return self.sensors + self.registers if self.registers else self.sensors

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """Each source, by its number. Its type tells its kind."""
        return (*self.readings, *self.sums)

    def numbers(self, kind: type[Source]) -> range:
        """Return the numbers of the sources of one kind, in their own order."""
        return source_numbers(len(self.sensors), len(self.sums), len(self.registers))[kind]

    def keeps_plant(self, guard: Guard) -> bool:
        """Whether a guard is one of a plant's. Without a plant, a rule may have their name."""
        return guard.name == PLANT and PLANT in self.metadata

    def bits_on(self, kind: type[Source]) -> np.ndarray:
        """Return whether each thermometer bit compares a source of that kind."""
        numbers = self.numbers(kind)
        return (numbers.start <= self.bit_sensors) & (self.bit_sensors < numbers.stop)

    @cached_property
    def rates(self) -> dict[int, list[tuple[int, Rate]]]:
        """The limits on the changes of each action that has any, each with the position of its guard."""
        return rates_by_action(self.guards)

    def ends(self, limit: Limit) -> tuple[float, float]:
        """Return the least and the greatest value in a limit that its action can have. They cross if none is."""
        if limit.action not in self.rates:
            return limit.ends(self.action_dtype)
        grid = self.rates[limit.action][0][1].grid
        near = grid.at((grid.places([limit.low, limit.high])[:, None] + [-1, 0, 1]).clip(0, (1 << grid.bits) - 1))
        inside = near[(limit.low <= near) & (near <= limit.high)]
        return float(inside.min(initial=np.inf)), float(inside.max(initial=-np.inf))

    @property
    def policy_sources(self) -> set[int]:
        """The sources that a threshold compares, or that drive a direct path."""
        driving = (self.numbers(Sum)[action.direct.sum] for action in self.actions if action.direct)
        return {*self.bit_sensors.tolist(), *driving}

    @property
    def read_positions(self) -> set[int]:
        """The positions in ``readings`` that a threshold, a code or a guard names."""
        watched = (number for guard in self.guards for number in guard.sources)
        named = {*self.bit_sensors.tolist(), *(code.sensor for code in self.codes), *watched}
        return {int(number) for number in named if number < len(self.readings)}
