"""An AXI4-Stream wrapper with back-pressure, and its testbench. ``lite`` has the AXI4-Lite block."""

from hw_export.errors import ExportError
from hw_export.folder.contribution import Contribution
from hw_export.ports import Interface, bus_bits
from hw_export.ports.vectors import Vectors
from hw_export.verilog import Rtl
from hw_export.verilog.modules import bus_widths, render_module
from hw_export.verilog.testbench import bench_values

__all__ = ["emit_axi", "emit_axi_testbench"]

WRAPPER_SUFFIX = "_axis"
# A result waits one cycle in the queue.
WRAPPER_CYCLES = 1


def axi_contribution(interface: Interface, rtl: Rtl, vectors: Vectors) -> Contribution:
    wrapper = emit_axi(interface, rtl.top, rtl.latency, rtl.guarded, rtl.interval if rtl.stateful else None)
    files = {f"rtl/{name}": text for name, text in wrapper.items()}
    bench = emit_axi_testbench(interface, vectors, rtl.top, rtl.interval)
    files |= {f"sim/{name}": text for name, text in bench.items()}
    fields = {"top": rtl.top + WRAPPER_SUFFIX, "latency": rtl.latency + WRAPPER_CYCLES}
    return Contribution(files, {"axi": fields})


def emit_axi(
    interface: Interface, top: str = "dwc_top", latency: int = 1, guarded: bool = False, interval: int | None = None
) -> dict[str, str]:
    """Return the wrapper of ``top``, for ``rtl/``. With ``guarded``, the core's flag comes out as ``m_axis_tuser``.

    :param interval: Give that of a core with memory, and of no other. ``s_axis_tuser`` then starts an episode.
    """
    if latency < 0:
        raise ExportError(f"A latency of {latency} cycles is not possible.")
    # A place is held for latency + 1 cycles, and one more must be free for the stream never to pause.
    address_bits = (latency + WRAPPER_CYCLES).bit_length()
    text = render_module(
        __package__,
        "wrapper.v.j2",
        top=top,
        wrapper=top + WRAPPER_SUFFIX,
        latency=latency + WRAPPER_CYCLES,
        address_bits=address_bits,
        guarded=guarded,
        interval=interval,
        **bus_widths(interface),
        **stream_bits(interface),
    )
    return {f"{top}{WRAPPER_SUFFIX}.v": text}


def emit_axi_testbench(
    interface: Interface, vectors: Vectors, top: str = "dwc_top", interval: int = 1
) -> dict[str, str]:
    """Return the wrapper's testbench, for ``sim/``. It reads the same ``vectors.hex`` as the core's."""
    values = bench_values(interface, vectors, top + WRAPPER_SUFFIX) | stream_bits(interface) | {"interval": interval}
    return {f"{top}{WRAPPER_SUFFIX}_tb.v": render_module(__package__, "testbench.v.j2", **values)}


def stream_bits(interface: Interface) -> dict[str, int]:
    """AXI4-Stream data is a whole number of bytes."""
    return {"in_bits": -(-bus_bits(interface.inputs) // 8) * 8, "out_bits": -(-bus_bits(interface.outputs) // 8) * 8}
