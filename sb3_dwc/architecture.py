"""The options that shape a controller, and their checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

WIRINGS = ("candidates", "dense", "random")


def _integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be an integer {span}; got {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        hint = " YAML reads 1e-3 as text: write 1.0e-3." if isinstance(value, str) else ""
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}.{hint}")
    return float(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return value


@dataclass
class Architecture:
    """
    :param lut_layers: LUTs in each layer. The last is padded to a multiple of the number of popcount groups.
    :param lut_inputs: Pins of a LUT.
    :param thermometer_bits: Thresholds per continuous sensor.
    :param thermometer_span: The outermost threshold, in standard deviations.
    :param wiring: One of ``WIRINGS``, or one per layer.
    :param candidates: Input bits that a pin scores at a time under ``"candidates"`` wiring.
    :param log_alpha_init: The head's initial log scale.
    :param kernels: False runs the plain torch version on a CPU too.
    """

    lut_layers: Sequence[int] = (1024, 1024)
    lut_inputs: int = 6
    thermometer_bits: int = 63
    thermometer_span: float = 10.0
    wiring: str | Sequence[str] = "candidates"
    candidates: int = 8
    log_alpha_init: float = math.log(0.5)
    kernels: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.lut_layers, list | tuple) or not self.lut_layers:
            raise ValueError(f"lut_layers must be a list of widths such as [256, 256]; got {self.lut_layers!r}.")
        self.lut_layers = tuple(_integer("Each width in lut_layers", width, 1) for width in self.lut_layers)
        self.lut_inputs = _integer("lut_inputs", self.lut_inputs, 2, 6)
        self.thermometer_bits = bits = _integer("thermometer_bits", self.thermometer_bits, 3, 255)
        if bits % 2 == 0:
            raise ValueError(
                f"thermometer_bits must be odd, to put a threshold at the mean: use {bits - 1} or {bits + 1}."
            )
        self.thermometer_span = number("thermometer_span", self.thermometer_span, 0.1, 10)
        self.candidates = _integer("candidates", self.candidates, 2, 1024)
        self.log_alpha_init = number("log_alpha_init", self.log_alpha_init, -20, 20)
        self.kernels = switch("kernels", self.kernels)
        depth = len(self.lut_layers)
        self.wiring = tuple(self.wiring) if isinstance(self.wiring, list | tuple) else (str(self.wiring),) * depth
        if len(self.wiring) != depth:
            raise ValueError(f"wiring has {len(self.wiring)} values for {depth} layers: give one, or one per layer.")
        for kind in self.wiring:
            if kind not in WIRINGS:
                raise ValueError(f"Unknown wiring {kind!r}: choose from {', '.join(WIRINGS)}.")

    def layer_shapes(self, input_bits: int, groups: int) -> list[tuple[int, int, str]]:
        """``(inputs, LUTs, wiring)`` of each layer."""
        widths = [*self.lut_layers[:-1], -(-self.lut_layers[-1] // groups) * groups]
        return list(zip([input_bits, *widths[:-1]], widths, self.wiring, strict=True))
