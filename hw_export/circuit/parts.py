"""What a Circuit is made of, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hw_export.circuit.guards import Guard

FLOAT32_MAX = float(np.finfo(np.float32).max)


def finite(values: np.ndarray) -> np.ndarray:
    """Return observations as a circuit reads them: float32, with infinities saturated and NaN as the lowest value."""
    with np.errstate(over="ignore", invalid="ignore"):
        values, largest = np.asarray(values, dtype=np.float32), np.float32(FLOAT32_MAX)
        return np.where(values > -largest, np.minimum(values, largest), -largest)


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


@dataclass(frozen=True, eq=False)
class Code:
    """A sensor as a whole number of a few bits, for sums to add: how many of ``edges`` the observation reaches.

    :param edges: float32 ``[2**bits - 1]``, never falling. Each is compared as a threshold is.
    """

    sensor: int
    edges: np.ndarray

    @classmethod
    def on_grid(cls, sensor: int, bits: int, exponent: int, base: int) -> "Code":
        """Return the code ``clip(floor(x / 2**exponent) - base, 0, 2**bits - 1)``."""
        return cls(sensor, ((base + np.arange(1, 1 << bits)) * 2.0**exponent).astype(np.float32))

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


def source_numbers(sensors: int, sums: int) -> dict[type[Source], range]:
    """Return the numbers that ``bit_sensors`` and ``Bound.source`` give to so many sources of each kind."""
    return {Sensor: range(sensors), Sum: range(sensors, sensors + sums)}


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
class Action:
    """One scalar of the flattened action.

    A continuous action has one group and is that group's table entry. A discrete action has one group per choice and
    is the position, in ``groups``, of the first highest table entry.
    """

    name: str
    low: float
    high: float
    groups: tuple[int, ...]
    discrete: bool = False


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

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """Each source, by its number. Its type tells its kind."""
        return (*self.sensors, *self.sums)

    def numbers(self, kind: type[Source]) -> range:
        """Return the numbers of the sources of one kind, in their own order."""
        return source_numbers(len(self.sensors), len(self.sums))[kind]

    def bits_on(self, kind: type[Source]) -> np.ndarray:
        """Return whether each thermometer bit compares a source of that kind."""
        numbers = self.numbers(kind)
        return (numbers.start <= self.bit_sensors) & (self.bit_sensors < numbers.stop)
