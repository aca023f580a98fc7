"""A board in a Verilog simulator, seen from the far end of its serial line."""

import struct
import threading
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import Any

from hw_export.console.tools import Sources
from hw_export.link.emit import bit_cycles
from hw_export.link.frames import FLAG
from hw_export.sim.builds import build_verilog
from hw_export.sim.programs import Running
from hw_export.verilog.modules import render_module

_START_SECONDS = 2
_MOST_CYCLES = (1 << 32) - 1
_ORDERS_AT_ONCE = 512


class _Order(IntEnum):
    SEND = 0
    LISTEN = 1
    WAIT = 2
    RESET = 3
    REPORT = 4


class SimulatedBoard(Running, AbstractContextManager["SimulatedBoard"]):
    """Its clock runs only during a call, and for as many cycles as that call needs, however slow the machine is.

    :param bench: The module to run, with the ports clk, rst, rx, tx, ready and failed.
    :param patience: How many simulated seconds a reply may take. By default, 50 ms and the time of 256 bytes.
    """

    def __init__(
        self,
        sources: Sources,
        bench: str,
        clock_hz: float,
        baud: int,
        *,
        patience: float | None = None,
        title: str = "The simulated board",
    ) -> None:
        self._clock_hz, self._patience = clock_hz, patience or 0.05 + 2560 / baud
        self.unanswered, self._in_frame, self._lock = 0, False, threading.Lock()
        harness = f"{bench}_harness"
        values = {"bench": bench, "bit_cycles": bit_cycles(clock_hz, baud), "orders": _Order, "flag": FLAG}
        text = render_module(__package__, "harness.v.j2", harness=harness, **values)
        program = build_verilog(title, {**sources, "harness.v": text}, harness, long_running=True)
        super().__init__(program, self._timed(_Order.RESET, _START_SECONDS) + _order(_Order.REPORT))

    def exchange(self, data: bytes) -> bytes:
        """Send bytes, listen for a reply after each frame that they end, and return all that the board sent.

        ``unanswered`` counts the frames after which it did not end one of its own.
        """
        orders, heard = [], b""
        with self._lock:
            for byte in data:
                orders.append(_order(_Order.SEND, byte))
                if byte == FLAG and self._in_frame:
                    heard += (reply := self._carry_out([*orders, self._timed(_Order.LISTEN, self._patience)]))
                    self.unanswered += not reply.endswith(bytes([FLAG]))
                    orders = []
                self._in_frame = byte != FLAG
            return heard + self._carry_out(orders)

    def wait(self, seconds: float) -> bytes:
        """Let simulated time pass on a silent line, and return what the board sent."""
        with self._lock:
            return self._carry_out([self._timed(_Order.WAIT, seconds)])

    def reset(self) -> None:
        """Press the reset button, and wait until the board is ready again."""
        with self._lock:
            self._carry_out([self._timed(_Order.RESET, _START_SECONDS)])

    def __exit__(self, *error: Any) -> None:
        self.close()

    def _timed(self, order: _Order, seconds: float) -> bytes:
        return _order(order, min(max(round(seconds * self._clock_hz), 0), _MOST_CYCLES))

    def _carry_out(self, orders: list[bytes]) -> bytes:
        batches = (orders[start : start + _ORDERS_AT_ONCE] for start in range(0, len(orders), _ORDERS_AT_ONCE))
        return b"".join(self.ask(b"".join(batch) + _order(_Order.REPORT)) for batch in batches)


def _order(order: _Order, number: int = 0) -> bytes:
    return struct.pack("<BI", order, number)
