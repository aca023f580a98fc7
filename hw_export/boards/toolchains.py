"""For each family of FPGAs, the programs that make a bitstream, and their arguments."""

import re
from dataclasses import dataclass

from hw_export.errors import ExportError
from hw_export.fpga.parts import is_gowin, lattice_target, vivado_part


@dataclass(frozen=True)
class Toolchain:
    """The programs run in ``board/``, and the packer gets its output as one more argument.

    :param package: The chip's package, which decides what the pins are called.
    :param constraints: The file that gives each port its pin.
    :param synthesis: Yosys's commands, with ``{top}`` for the top module. None for a part that Vivado builds.
    :param budget_part: The part by whose LUTs ``sb3-dwc distill`` should count.
    :param recent_yosys: Whether the router may misread the cells of an old Yosys, such as Debian's.
    """

    package: str
    constraints: str
    suffix: str
    budget_part: str
    synthesis: str | None = None
    router: tuple[str, ...] = ()
    packer: tuple[str, ...] = ()
    recent_yosys: bool = False


def toolchain_for(part: str, family: str = "") -> Toolchain:
    """:param family: Apicula's name for a Gowin die, which the part's own name does not determine."""
    if device := vivado_part(part):
        package = re.search(r"([a-z]{3}\d{3,4})-\d", device)
        if package is None:
            raise ExportError(f"{part} names no package and speed grade. Give the whole part, like xc7a35tcsg324-1.")
        return Toolchain(package[1], "pins.xdc", ".bit", part)
    if is_gowin(part):
        return _gowin(part.upper(), family)
    try:
        name, device_arguments = lattice_target(part)
    except ExportError:
        raise ExportError(
            f"No bitstream can be made for the part {part!r:.80}. Name an iCE40, ECP5, Gowin or AMD part in full, like "
            "iCE40UP5K-SG48, LFE5U-25F-6BG381C, GW1NR-LV9QN88PC6/I5 or xc7a35tcsg324-1."
        ) from None
    router = (f"nextpnr-{name}", *device_arguments)
    package_name = router[router.index("--package") + 1]
    if name == "ice40":
        router += ("--pcf", "pins.pcf", "--asc", "build/routed.asc")
        packer = ("icepack", "build/routed.asc")
        return Toolchain(package_name, "pins.pcf", ".bin", part, "synth_ice40 -top {top}", router, packer)
    router += ("--lpf", "pins.lpf", "--textcfg", "build/routed.config")
    ecppack = ("ecppack", "--compress", "build/routed.config")
    return Toolchain(package_name, "pins.lpf", ".bit", part, "synth_ecp5 -top {top}", router, ecppack)


def _gowin(part: str, family: str) -> Toolchain:
    package = re.fullmatch(r"GW[12][A-Z]+-[A-Z]{2}\d+C?([A-Z]{2}\d+)\w*C\d/I\d", part)
    if package is None:
        raise ExportError(f"{part} is not the whole name of a GW1N or GW2A part. Give one like GW1NR-LV9QN88PC6/I5.")
    # Left to itself, synth_gowin would also put pad buffers on the ports of the modules that keep their hierarchy.
    synthesis = "synth_gowin -top {top} -noiopads" + " -family gw2a" * part.startswith("GW2A")
    synthesis += "\niopadmap -bits -inpad IBUF O:I -outpad OBUF I:O {top}"
    device = ("--device", part, "--vopt", f"family={family}")
    router = ("nextpnr-himbaechel-gowin", *device, "--vopt", "cst=pins.cst", "--write", "build/routed.json")
    packer = ("gowin_pack", "-d", family, "build/routed.json", "-o")
    # Gowin's logic is built like the ECP5's: LUTs of four inputs, which multiplexers join into wider ones.
    return Toolchain(package[1], "pins.cst", ".fs", "ecp5", synthesis, router, packer, recent_yosys=True)
