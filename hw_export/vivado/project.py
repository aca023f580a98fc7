"""The scripts and constraints of ``vivado/``."""

import re
from collections.abc import Iterable

from hw_export.axi import WRAPPER_SUFFIX
from hw_export.errors import ExportError
from hw_export.files.templating import render
from hw_export.verilog.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART, vivado_part

# What the flip-flop that drives an input takes from the period, in nanoseconds.
INPUT_DELAY = 0.5


def emit_vivado(
    top: str,
    sources: Iterable[str],
    latency: int,
    part: str = DEFAULT_PART,
    clock_mhz: float = DEFAULT_CLOCK_MHZ,
    axi: bool = False,
) -> dict[str, str]:
    """Return the project script, the batch script and the constraints.

    :param sources: The names of the files in ``rtl/``.
    :param axi: Build the AXI4-Stream wrapper of ``top`` instead of ``top`` itself.
    """
    sources = sorted(sources)
    # With these checked, nothing that reaches the Tcl needs quoting.
    if not re.fullmatch(r"[A-Za-z_]\w*", top, re.ASCII):
        raise ExportError(f"The top module's name {top!r} is not valid. Use letters, digits and underscores.")
    if (device := vivado_part(part)) is None:
        raise ExportError(f"{part!r} is not a part that Vivado builds. Give one like {DEFAULT_PART}.")
    for source in sources:
        if not re.fullmatch(r"\w[\w.-]*", source, re.ASCII):
            raise ExportError(f"{source!r} is not a plain file name in rtl/.")
    if not 0 < clock_mhz <= 1000:
        raise ExportError(f"A clock of {clock_mhz} MHz is out of range. Give --clock-mhz above 0 and up to 1000.")

    values = {
        "top": top + WRAPPER_SUFFIX if axi else top,
        "sources": sources,
        "latency": latency,
        "part": device,
        "seven_series": bool(re.match(r"x[acq]7", device)),
        "clock": "aclk" if axi else "clk",
        "inputs": "aresetn s_axis_tdata[*] s_axis_tvalid s_axis_tlast m_axis_tready" if axi else "rst in_valid obs*",
        "outputs": "s_axis_tready m_axis_tdata[*] m_axis_tvalid m_axis_tlast" if axi else "out_valid action*",
        "clock_mhz": f"{clock_mhz:g}",
        "period": f"{1000 / clock_mhz:.3f}",
        "input_delay": f"{INPUT_DELAY:.3f}",
    }
    names = ("project.tcl", "build.tcl", "timing.xdc")
    return {name: render(__package__, f"{name}.j2", **values) for name in names}
