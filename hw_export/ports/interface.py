"""The words on the circuit's buses, and the values that they stand for."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.grid import Grid, nearest_words

InputKind = Literal["int", "float32", "bits"]


@dataclass(frozen=True)
class Port:
    """One word on a bus. Its value is ``word * scale + offset`` in float64; ``scale`` may be negative.

    ``origin`` tells the reader where the scale came from, such as "rollouts", and ``label`` what the word measures,
    such as "torso angle, rad". Nothing is computed from either.
    """

    name: str
    lsb: int
    bits: int
    signed: bool
    scale: float = 1.0
    offset: float = 0.0
    origin: str = field(default="", compare=False)
    label: str = field(default="", compare=False)

    @classmethod
    def on(cls, grid: Grid, name: str, origin: str = "") -> "Port":
        return cls(name, 0, grid.bits, grid.signed, grid.scale, grid.offset, origin)

    @property
    def grid(self) -> Grid:
        return Grid(self.bits, self.signed, self.scale, self.offset)

    @property
    def title(self) -> str:
        return f"{self.name} ({self.label})" if self.label else self.name

    @property
    def lowest(self) -> int:
        return -(1 << (self.bits - 1)) if self.signed else 0

    @property
    def highest(self) -> int:
        return self.lowest + (1 << self.bits) - 1

    @property
    def span(self) -> list[float]:
        """The lowest and the highest value of a word."""
        return sorted(word * self.scale + self.offset for word in (self.lowest, self.highest))

    def describe(self) -> str:
        return f"they span {self.span[0]:.6g} to {self.span[1]:.6g} in steps of {abs(self.scale):.3g}"

    def misses(self, values: np.ndarray, steps: float) -> np.ndarray:
        """Return whether each value lies more than so many steps beyond the span."""
        (low, high), slack = self.span, steps * abs(self.scale)
        return (values < low - slack) | (values > high + slack)

    def value(self, words: np.ndarray) -> np.ndarray:
        return np.asarray(words, dtype=np.float64) * self.scale + self.offset

    def quantize(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest int64 words, saturated. Of two that are as near, it is the even one.

        Each value is first read as ``predict`` reads it: as a finite float32, with NaN as the lowest value.
        """
        return nearest_words(self, values)

    def words_between(self, low: float, high: float) -> range:
        """Return the words that the values of a closed range can become, in rising order."""
        first, last = sorted(self.quantize(np.array([low, high])).tolist())
        return range(first, last + 1)


@dataclass(frozen=True)
class Interface:
    """The two buses.

    ========= ==================================== ===================================
    ``kind``  ``inputs``                           ``outputs``
    ========= ==================================== ===================================
    int       one integer word per sensor          one word per action
    float32   one IEEE 754 bit pattern per sensor  one word per action
    bits      one 1-bit word per thermometer bit   one unsigned popcount per group
    ========= ==================================== ===================================
    """

    kind: InputKind
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]


def bus_bits(ports: tuple[Port, ...]) -> int:
    return max(port.lsb + port.bits for port in ports)


def packed(ports: Iterable[Port]) -> tuple[Port, ...]:
    """Lay ports side by side, from bit 0 up."""
    laid, lsb = [], 0
    for port in ports:
        laid.append(replace(port, lsb=lsb))
        lsb += port.bits
    return tuple(laid)


def sensor_values(interface: Interface, words: np.ndarray) -> np.ndarray:
    """Map input words ``[batch, sensors]`` to the float32 observations they stand for."""
    if interface.kind == "float32":
        return words.astype(np.uint32).view(np.float32)
    with np.errstate(over="ignore"):
        return np.stack([port.value(words[:, i]) for i, port in enumerate(interface.inputs)], axis=1).astype(np.float32)


def float_sensors(circuit: Circuit, outputs: tuple[Port, ...] = ()) -> Interface:
    """Return inputs that carry every observation exactly."""
    inputs = tuple(Port(sensor.name, 32 * i, 32, False) for i, sensor in enumerate(circuit.sensors))
    return Interface("float32", inputs, outputs)
