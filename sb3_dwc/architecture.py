"""The options that shape a controller, and their checks."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sb3_dwc.checks import integer, number, switch
from sb3_dwc.sums.options import SumsOption, checked_sums

WIRINGS = ("candidates", "dense", "random")


@dataclass
class Architecture:
    """Those options of a policy that shape its controller. ``DWCPolicyBase`` describes each."""

    lut_layers: Sequence[int] = (1024, 1024)
    lut_inputs: int = 6
    thermometer_bits: int = 63
    thermometer_span: float = 10.0
    wiring: str | Sequence[str] = "candidates"
    candidates: int = 8
    log_alpha_init: float = math.log(0.5)
    kernels: bool = True
    sums: SumsOption = None
    sum_terms: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.lut_layers, list | tuple) or not self.lut_layers:
            raise ValueError(f"lut_layers must be a list of widths such as [256, 256]; got {self.lut_layers!r}.")
        self.lut_layers = tuple(integer("Each width in lut_layers", width, 1) for width in self.lut_layers)
        self.lut_inputs = integer("lut_inputs", self.lut_inputs, 2, 6)
        self.thermometer_bits = bits = integer("thermometer_bits", self.thermometer_bits, 3, 255)
        if bits % 2 == 0:
            raise ValueError(
                f"thermometer_bits must be odd, to put a threshold at the mean: use {bits - 1} or {bits + 1}."
            )
        self.thermometer_span = number("thermometer_span", self.thermometer_span, 0.1, 10)
        self.candidates = integer("candidates", self.candidates, 2, 1024)
        self.log_alpha_init = number("log_alpha_init", self.log_alpha_init, -20, 20)
        self.kernels = switch("kernels", self.kernels)
        self.sums, self.sum_terms = checked_sums(self.sums, self.sum_terms)
        depth = len(self.lut_layers)
        self.wiring = tuple(self.wiring) if isinstance(self.wiring, list | tuple) else (str(self.wiring),) * depth
        if len(self.wiring) != depth:
            raise ValueError(f"wiring has {len(self.wiring)} values for {depth} layers: give one, or one per layer.")
        for kind in self.wiring:
            if kind not in WIRINGS:
                raise ValueError(f"Unknown wiring {kind!r}: choose from {', '.join(WIRINGS)}.")

    def describe(self) -> dict[str, Any]:
        """As plain data. Without sums it has only the entries that format version 1 knows."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def layer_shapes(self, input_bits: int, groups: int) -> list[tuple[int, int, str]]:
        """``(inputs, LUTs, wiring)`` of each layer."""
        widths = [*self.lut_layers[:-1], -(-self.lut_layers[-1] // groups) * groups]
        return list(zip([input_bits, *widths[:-1]], widths, self.wiring, strict=True))
