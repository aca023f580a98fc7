"""What the USB bridge between a host and a board allows: its baud rates, and how often observations can come."""

import math

from hw_export.boards.description import BoardSpec
from hw_export.errors import ExportError
from hw_export.link.design import reply_seconds
from hw_export.shell import Shell

# The top rate of each known board's bridge, by the clock, rx and tx pins, which a copy of its file keeps.
_TOP_BAUD: dict[tuple[str, ...], int] = {
    ("35", "6", "9"): 12_000_000,  # the iCEBreaker's FT2232H
    ("E3", "A9", "D10"): 12_000_000,  # the Arty's FT2232H
    ("G2", "M1", "L4"): 3_000_000,  # the ULX3S's FT231X
    ("52", "18", "17"): 3_000_000,  # the Tang Nano's BL702, which hosts take for an FT2232C
}
_TOLERANCE = 0.02


def check_bridge(board: BoardSpec, shell: Shell) -> None:
    """Refuse a rate that the bridge cannot make, and a watchdog that would fire between any two observations."""
    if top := _TOP_BAUD.get(tuple(board.pins[port].site for port in ("clk", "rx", "tx"))):
        # An FTDI bridge divides its top rate by 1, by 1.5, or by eighths from 2 on.
        divisor = top / board.baud
        nearest = max(round(divisor * 2) / 2, 1) if divisor < 2 else round(divisor * 8) / 8
        if divisor < 1 or abs(divisor / nearest - 1) > _TOLERANCE:
            raise ExportError(
                f"The USB bridge of {board.name} cannot make {board.baud:,} baud. Give a baud that divides {top:,}."
            )
    exchange_ms = 1000 * reply_seconds(shell, board.clock_hz, board.baud)
    watchdog_ms = 1000 * shell.timeout / board.clock_hz
    if 0 < watchdog_ms < exchange_ms + board.bridge_ms:
        raise ExportError(
            f"The watchdog of {watchdog_ms:.3g} ms would drive the safe action between observations: each can take "
            f"{exchange_ms:.3g} ms to be answered at {board.baud:,} baud, and the USB bridge can hold the reply for "
            f"{board.bridge_ms:g} ms. Give --watchdog-ms {math.ceil(exchange_ms + board.bridge_ms)} or more. If your "
            "host lowers the bridge's delay, as Board does on Linux, put `bridge_ms: 1` in the board's file."
        )
