"""An export folder's own C and Verilog, running: input words in, output words out.

The rows that ``step`` takes follow each other in time. ``start``, for the first row or as a flag for each, clears the
memory before that row. A design without memory ignores it.
"""

import numpy as np

from hw_export.errors import ExportError
from hw_export.files.templating import render
from hw_export.folder.exported import Exported
from hw_export.ports.bus import Bus
from hw_export.sim.builds import build_c, build_verilog
from hw_export.sim.programs import Running
from hw_export.verilog.modules import bus_widths, render_module

# The smallest pipe among the systems, so that a question never waits for its answer to be read.
_PIPE_BYTES = 16384


class _Core(Running):
    def _ask(self, rows: np.ndarray, start: bool | np.ndarray) -> bytes:
        starts = np.zeros((len(rows), 1), dtype=np.uint8)
        starts[: np.size(start), 0] = start
        rows = np.hstack([starts, rows])
        most = min(max(_PIPE_BYTES // (rows[:1].nbytes + 1), 1), 255)
        batches = (rows[first : first + most] for first in range(0, len(rows), most))
        return b"".join(self.ask(bytes([len(batch)]) + batch.tobytes()) for batch in batches)


class CompiledC(_Core):
    def __init__(self, exported: Exported) -> None:
        interface, name = exported.interface, exported.top.removesuffix("_top")
        sources = _with(f"c/{name}.c", exported, exported.read(f"c/{name}.c", "c/*.h"))
        sizes = {"inputs": len(interface.inputs), "outputs": len(interface.outputs)}
        harness = render(__package__, "harness.c.j2", name=name, NAME=name.upper(), kind=interface.kind, **sizes)
        super().__init__(build_c(f"The C in {exported.path}", {**sources, f"c/{name}_harness.c": harness}))

    def step(self, words: np.ndarray, start: bool | np.ndarray = False) -> np.ndarray:
        answer = self._ask(np.ascontiguousarray(words, dtype=np.int64).view(np.uint8), start)
        return np.frombuffer(answer, dtype=">i8").reshape(len(words), -1).astype(np.int64)


class SimulatedRtl(_Core):
    """The observations of a batch follow each other through the pipeline, as closely as the design allows."""

    def __init__(self, exported: Exported) -> None:
        interface, harness = exported.interface, f"{exported.top}_harness"
        self._obs, self._action = Bus(interface.inputs), Bus(interface.outputs)
        values = {"harness": harness, "top": exported.top, "latency": exported.latency, "interval": exported.interval}
        text = render_module(__package__, "core_harness.v.j2", **values, **bus_widths(interface))
        title, sources = f"The Verilog in {exported.path}", {**rtl_sources(exported), "harness.v": text.encode()}
        super().__init__(build_verilog(title, sources, harness, long_running=False))

    def step(self, words: np.ndarray, start: bool | np.ndarray = False) -> np.ndarray:
        answer = self._ask(self._obs.pack(words), start)
        return self._action.unpack(np.frombuffer(answer, dtype=np.uint8).reshape(len(words), -1))


def rtl_sources(exported: Exported) -> dict[str, bytes]:
    """With the models of the vendor's primitives, which lie beside the testbenches."""
    sources = exported.read("rtl/*.v", "rtl/*.vh", "sim/*.v")
    sources = {name: text for name, text in sources.items() if not (name.startswith("sim/") and name.endswith("_tb.v"))}
    return _with(f"rtl/{exported.top}.v", exported, sources)


def _with(name: str, exported: Exported, sources: dict[str, bytes]) -> dict[str, bytes]:
    if name not in sources:
        raise ExportError(f"{exported.path / name} is missing. Export the model again.")
    return sources
