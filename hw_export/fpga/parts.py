"""What the compiler knows of FPGAs: how parts are named, their sizes, and delays to place registers by."""

import math
import re
from dataclasses import dataclass, replace

from hw_export.errors import ExportError

DEFAULT_PART = "xc7a15tfgg484-1"  # the paper's
DEFAULT_CLOCK_MHZ = 100.0


@dataclass(frozen=True)
class Family:
    """Delays in nanoseconds, for the slowest speed grade, and what Yosys spends LUTs on.

    :param example: The name of one of its parts.
    :param lut: Through a function of six inputs.
    :param net: Allowed for each net in the general routing.
    :param carry: Into and out of a carry chain, to which each bit adds ``carry_bit``.
    :param register: Clock to output, setup and clock uncertainty.
    :param shortest_chain: With four-input LUTs, the fewest outputs of an adder that synthesis puts on the carry chain.
    :param widest: The most inputs of a function for which synthesis joins LUTs by multiplexers, to save a level.
    :param carry_cells: The LUTs that a chain takes to bring out its last carry, and to take one in.
    :param cell_pairs: Whether carry cells come in pairs.
    :param inverts: Whether an adder can invert an operand for free.
    :param reset_luts: For each signal that resets flip-flops which also have an enable.
    :param set_luts: For each flip-flop that is reset to 1.
    :param timed: Whether the delays are the family's own, and no guess.
    """

    name: str
    example: str
    lut: float
    net: float
    carry: float
    carry_bit: float
    register: float
    lut_inputs: int = 6
    shortest_chain: int = 3
    widest: int = 7
    carry_cells: tuple[int, int] = (0, 0)
    cell_pairs: bool = False
    inverts: bool = True
    reset_luts: int = 0
    set_luts: int = 0
    timed: bool = True

    def logic_ns(self, luts: int, carry_bits: int) -> float:
        return luts * (self.net + self.lut) + (self.carry + carry_bits * self.carry_bit if carry_bits else 0.0)

    def function(self, inputs: int) -> int:
        """Return the most LUTs that any function of so many bits takes."""
        return min(inputs, 1) if inputs <= self.lut_inputs else (2 << inputs - self.lut_inputs) - 1

    def gate(self, inputs: int) -> int:
        """The same for a chain of ANDs and ORs. Past one LUT, synthesis seldom fills the last pin."""
        return int(inputs > 1) if inputs <= self.lut_inputs else math.ceil((inputs - 1) / (self.lut_inputs - 2))

    def merged(self, inputs: int) -> int:
        """The same for a function that gates lead to, and that synthesis is free to merge with them."""
        return 1 << max(min(inputs, self.widest) - self.lut_inputs, 0)

    def adder(self, bits: int, carries: bool = False, subtracts: bool = False) -> int:
        """The same for the sum of two words, which ``carries`` into one more bit if so asked."""
        if bits + carries < self.shortest_chain:
            return 2 * bits + carries
        luts = bits + carries * self.carry_cells[0] + self.carry_cells[1]
        return luts + luts % 2 * self.cell_pairs + (bits + carries) * (subtracts and not self.inverts)

    @property
    def overhead_ns(self) -> float:
        """What every pipeline stage pays: its registers, and the net into them."""
        return self.register + self.net


# docs/synthesis.md says where these come from.
SERIES_7 = Family("7-series", DEFAULT_PART, lut=0.124, net=1.0, carry=0.85, carry_bit=0.03, register=0.65)
_FOUR_INPUTS = Family("", "", lut=0.7, net=1.3, carry=1.5, carry_bit=0.04, register=0.6, lut_inputs=4, shortest_chain=5)
ECP5 = replace(_FOUR_INPUTS, name="ECP5", example="ecp5", carry_cells=(1, 0), cell_pairs=True)
ICE40 = Family("iCE40", "ice40", lut=2.2, net=1.3, carry=1.8, carry_bit=0.15, register=1.0, lut_inputs=4)
ICE40 = replace(ICE40, widest=4, inverts=False, reset_luts=1)
ICE40_LOW_POWER = replace(ICE40, example="up5k", lut=5.5, net=3.3, carry=4.5, carry_bit=0.38, register=2.5)
OTHER = replace(ECP5, name="other", example="other", timed=False)  # most of the rest have four-input LUTs too
GOWIN = replace(OTHER, name="Gowin", example="gowin", widest=8, cell_pairs=False)
# A logic element is a LUT of four inputs, a carry and a flip-flop, as an iCE40's cell is, and is counted as one.
INTEL_LE = replace(GOWIN, name="Intel LE", example="max10", widest=4, carry_cells=(0, 0), inverts=False, reset_luts=1)
INTEL_ALM = replace(GOWIN, name="Intel ALM", example="cyclonev", widest=4, carry_cells=(1, 1), reset_luts=1, set_luts=2)
COUNTED = (SERIES_7, ECP5, ICE40, GOWIN, INTEL_LE, INTEL_ALM)
_NAMES = {
    r"lfe5u|ecp5": ECP5,
    r"ice40(u|lp|lm)": ICE40_LOW_POWER,
    r"ice40": ICE40,
    r"x[caq]": SERIES_7,
    r"gw|gowin": GOWIN,
    r"10m\d|max-?10|ep[34]c|10cl|cyclone-?(iv|4|10-?lp)|intel$": INTEL_LE,
    r"5[ac][egs]|10[ac][sx]|cyclone-?(v|5|10-?gx)": INTEL_ALM,
}

_SIZES = {  # LUTs of the 7-series; each part has two flip-flops to a LUT
    **{"a12t": 8_000, "a15t": 10_400, "a25t": 14_600, "a35t": 20_800, "a50t": 32_600, "a75t": 47_200},
    **{"a100t": 63_400, "a200t": 134_600, "k70t": 41_000, "k160t": 101_400, "k325t": 203_800, "k410t": 254_200},
    **{"s6": 3_750, "s15": 8_000, "s25": 14_600, "s50": 32_600, "s75": 48_000, "s100": 64_000},
    **{"z007s": 14_400, "z010": 17_600, "z015": 46_200, "z020": 53_200, "z030": 78_600, "z045": 218_600},
}
_ECP5_PACKAGES = {"bg": "CABGA", "mg": "CSFBGA", "tg": "TQFP"}
_ICE40_PACKAGES = {"hx1k": "tq144", "hx4k": "tq144", "hx8k": "ct256", "lp1k": "cm81", "lp4k": "cm81"}
_ICE40_PACKAGES |= {"lp8k": "cm81", "up3k": "sg48", "up5k": "sg48"}
_SHORT_NAMES = {
    r"^ecp5$": "lfe5u-25f",
    r"^(?:ecp5-?|lfe5u-?)?(12|25|45|85)[kf]\b|^(?:ecp5|lfe5u)-?(12|25|45|85)$": r"lfe5u-\1\2f",
    r"^(?:ecp5-?)?(um|um5g)-(25|45|85)[kf]\b": r"lfe5\1-\2f",
    r"^ice40$": "ice40hx8k",
    r"^(?:ice40-)?((?:hx|lp|up)\dk)": r"ice40\1",
    r"^7?([ak]\d{2,3}t)|^7([sz]\d)": r"xc7\1\2",
}


def family_of(part: str) -> Family:
    """Return a part's family. Each of AMD's is planned as a 7-series one, the slowest that Vivado builds."""
    return next((family for name, family in _NAMES.items() if re.match(name, _full_name(part))), OTHER)


def is_gowin(part: str) -> bool:
    return part.upper().startswith("GW")


def series_7_luts(part: str) -> int | None:
    """Return how many LUTs a 7-series part has, or None for one that is not listed."""
    match = re.match(r"x[caq]7([akv]\d+t|s\d+|z007s|z\d+)", _full_name(part))
    return _SIZES.get(match[1]) if match else None


def vivado_part(part: str) -> str | None:
    """Return Vivado's name for a part, or None for another vendor's or one from before the 7 series."""
    name = _full_name(part)
    if not re.fullmatch(r"x[caq]r?(7|[a-z])[\w-]+", name):
        return None
    # An ordering code, as on the chip or the invoice, has the speed before the package.
    code = re.fullmatch(r"(\w+)-(l?)(\d)([a-z]{2,4}\d+)([ceiqm]?)", name)
    if code is None:
        return part if part.startswith("x") else re.sub(r"(?<=-\d)[a-z]+", lambda grade: grade[0].upper(), name)
    device, low_power, speed, package, temperature = code.groups()
    speed += low_power.upper()
    if device[2] != "7":
        return f"{device}-{package}-{speed}-{temperature}".rstrip("-")
    if device[1] != "c":  # Vivado names automotive and defence parts with their temperature grade
        return f"{device}{package}-{speed}{temperature.upper()}"
    return f"{device}{'i' * bool(low_power and temperature == 'i')}{package}-{speed}"


def lattice_target(part: str) -> tuple[str, list[str]]:
    """Return nextpnr's name for a part's family, and the arguments that select the part."""
    name = re.sub(r"(?<=\d)[ci]?(tr\w*)?$", "", _full_name(part))  # temperature, tape and reel
    if match := re.fullmatch(r"lfe5(u|um|um5g)-(12|25|45|85)f(?:-([678])(?:(bg|mg|tg)(\d+))?)?", name):
        kind, size, speed, package, balls = match.groups()
        device = f"--{size}k" if kind == "u" else f"--{kind}-{size}k"
        package = _ECP5_PACKAGES[package] + balls if package else "CABGA381"
        return "ecp5", [device, "--package", package, "--speed", speed or ("8" if kind == "um5g" else "6")]
    if (match := re.fullmatch(r"ice40([a-z]{2}\dk)(?:-?([a-z]+\d+))?", name)) and match[1] in _ICE40_PACKAGES:
        return "ice40", [f"--{match[1]}", "--package", match[2] or _ICE40_PACKAGES[match[1]]]
    raise ExportError(
        f"The open flow does not know the part {part!r}; name one like {DEFAULT_PART}, LFE5U-25F-6BG381C or "
        "iCE40UP5K-SG48I, or synthesise rtl/ with your vendor's tools."
    )


def _full_name(part: str) -> str:
    name = part.lower()
    for short, full in _SHORT_NAMES.items():
        name = re.sub(short, full, name)
    return name
