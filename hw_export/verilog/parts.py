"""What the compiler knows of each FPGA family: delays to place registers by, and the size of its parts."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    """Delays in nanoseconds, for the slowest speed grade.

    :param lut: Through a function of six inputs.
    :param net: Allowed for each net in the general routing.
    :param carry: Into and out of a carry chain, to which each bit adds ``carry_bit``.
    :param register: Clock to output, setup and clock uncertainty.
    """

    name: str
    lut: float
    net: float
    carry: float
    carry_bit: float
    register: float

    def logic_ns(self, luts: int, carry_bits: int) -> float:
        return luts * (self.net + self.lut) + (self.carry + carry_bits * self.carry_bit if carry_bits else 0.0)

    @property
    def overhead_ns(self) -> float:
        """What every pipeline stage pays: its registers, and the net into them."""
        return self.register + self.net


# docs/synthesis.md says where these come from.
SERIES_7 = Family("7-series", lut=0.124, net=1.0, carry=0.85, carry_bit=0.03, register=0.65)
ECP5 = Family("ECP5", lut=0.7, net=1.3, carry=1.5, carry_bit=0.04, register=0.6)
ICE40 = Family("iCE40", lut=2.2, net=1.3, carry=1.8, carry_bit=0.15, register=1.0)
ICE40_LOW_POWER = Family("iCE40", lut=5.5, net=3.3, carry=4.5, carry_bit=0.38, register=2.5)

_SIZES = {  # LUTs of the 7-series; each part has two flip-flops to a LUT
    **{"a12t": 8_000, "a15t": 10_400, "a25t": 14_600, "a35t": 20_800, "a50t": 32_600, "a75t": 47_200},
    **{"a100t": 63_400, "a200t": 134_600, "k70t": 41_000, "k160t": 101_400, "k325t": 203_800, "k410t": 254_200},
    **{"s6": 3_750, "s15": 8_000, "s25": 14_600, "s50": 32_600, "s75": 48_000, "s100": 64_000},
    **{"z007s": 14_400, "z010": 17_600, "z015": 46_200, "z020": 53_200, "z030": 78_600, "z045": 218_600},
}


def family_of(part: str) -> Family:
    """Return a part's family. Any part that is not Lattice's is planned as a 7-series one, the slowest of AMD's."""
    if part.lower().startswith(("lfe5u", "ecp5")):
        return ECP5
    if part.lower().startswith("ice40"):
        return ICE40_LOW_POWER if re.match(r"ice40-?(up|lp)", part.lower()) else ICE40
    return SERIES_7


def series_7_luts(part: str) -> int | None:
    """Return how many LUTs a 7-series part has, or None for one that is not listed."""
    match = re.match(r"x[caq]7([akv]\d+t|s\d+|z007s|z\d+)", part.lower())
    return _SIZES.get(match[1]) if match else None
