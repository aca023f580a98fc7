"""The scripts and constraints of ``vivado/``, and the scripts of a board that Vivado builds."""

import re
from collections.abc import Iterable
from typing import Any

from hw_export.axi import WRAPPER_SUFFIX
from hw_export.errors import ExportError
from hw_export.files.templating import render
from hw_export.folder.contribution import Contribution
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART, vivado_part
from hw_export.verilog import Rtl


def vivado_contribution(rtl: Rtl, paths: Iterable[str], axi: bool) -> Contribution:
    """Empty for a part that Vivado does not build. Of the export's ``paths``, the project takes those in ``rtl/``."""
    part, sources = rtl.options.part, [path.removeprefix("rtl/") for path in paths if path.startswith("rtl/")]
    if vivado_part(part) is None:
        return Contribution({})
    files = emit_vivado(rtl.top, sources, rtl.latency, part, rtl.options.clock_mhz, axi, rtl.guarded, rtl.stateful)
    return Contribution({f"vivado/{name}": text for name, text in files.items()})


def emit_vivado(
    top: str,
    sources: Iterable[str],
    latency: int,
    part: str = DEFAULT_PART,
    clock_mhz: float = DEFAULT_CLOCK_MHZ,
    axi: bool = False,
    guarded: bool = False,
    stateful: bool = False,
) -> dict[str, str]:
    """Return the project script, the batch script and the constraints.

    :param sources: The names of the files in ``rtl/``.
    :param axi: Build the AXI4-Stream wrapper of ``top`` instead of ``top`` itself.
    :param guarded: The design has guards, and so one more output.
    :param stateful: It has memory, and so its wrapper has one more input.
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

    top, clock = (top + WRAPPER_SUFFIX, "aclk") if axi else (top, "clk")
    inputs = "aresetn s_axis_tdata[*] s_axis_tvalid s_axis_tlast m_axis_tready" if axi else "rst in_valid obs*"
    inputs += " s_axis_tuser*" * (axi and stateful)
    outputs = "s_axis_tready m_axis_tdata[*] m_axis_tvalid m_axis_tlast" if axi else "out_valid action*"
    outputs += (" m_axis_tuser*" if axi else " guarded") * guarded
    values = {"top": top, "clock": clock, "clock_mhz": clock_mhz, "part": device}
    timing = render(__package__, "timing.xdc.j2", inputs=inputs, outputs=outputs, **values)
    values |= {"sources": [f"rtl/{source}" for source in sources], "latency": latency, "guarded": guarded}
    return emit_scripts(constraints="timing.xdc", bitstream=None, **values) | {"timing.xdc": timing}


def emit_scripts(**values: Any) -> dict[str, str]:
    """``sources`` are paths from the export folder. ``constraints`` and any ``bitstream`` lie beside the scripts."""
    return {name: render(__package__, f"{name}.j2", **values) for name in ("project.tcl", "build.tcl")}
