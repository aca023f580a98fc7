"""The link's Verilog: a UART and the frames, around the shell."""

from hw_export.errors import ExportError
from hw_export.link import frames
from hw_export.shell import Shell
from hw_export.verilog.modules import bus_widths, render_module

DEFAULT_BAUD = 1_000_000
FEWEST_BIT_CYCLES = 4
_SLOWEST_BAUD = 1200


def bit_cycles(clock_hz: float, baud: int) -> int:
    """Return the clock cycles of one bit, if the clock can make the rate."""
    cycles = int(clock_hz / baud + 0.5) if baud >= _SLOWEST_BAUD else 0
    # An error adds up over the ten bits of a byte, and the receiver finds a bit's middle only to the nearest cycle.
    if cycles < FEWEST_BIT_CYCLES or abs(clock_hz / cycles / baud - 1) > (0.02 if cycles >= 8 else 0.005):
        raise ExportError(
            f"A clock of {clock_hz / 1e6:g} MHz cannot make {baud:,} baud. Choose a rate of {_SLOWEST_BAUD:,} or more "
            f"that divides the clock, with {FEWEST_BIT_CYCLES} or more cycles for a bit."
        )
    return cycles


def emit_link(shell: Shell, baud: int = DEFAULT_BAUD) -> dict[str, str]:
    """Return ``<core>_link`` and its parts, by file name. The shell gives the defaults of its parameters."""
    clock_hz, layout = round(shell.clock_mhz * 1e6), frames.Frames(shell)
    bit_cycles(clock_hz, baud)
    values = {"shell": shell, "top": shell.core, "clock_hz": clock_hz, "baud": baud, "frames": frames, "layout": layout}
    values |= bus_widths(shell.interface)
    parts = ("link", "frame_rx", "frame_tx", "uart_rx", "uart_tx")
    return {f"{shell.core}_{part}.v": render_module(__package__, f"{part}.v.j2", **values) for part in parts}
