"""The core's part of an export: ``rtl/`` and the testbench in ``sim/``."""

from hw_export.folder.contribution import Contribution
from hw_export.ports import Interface
from hw_export.ports.vectors import Vectors
from hw_export.verilog.named import named_module, port_names
from hw_export.verilog.rtl import Rtl
from hw_export.verilog.testbench import emit_testbench


def verilog_contribution(interface: Interface, rtl: Rtl, vectors: Vectors) -> Contribution:
    bench, options = emit_testbench(interface, vectors, rtl.top, rtl.latency, rtl.interval) | rtl.models, rtl.options
    files = {f"rtl/{name}": text for name, text in rtl.files.items()}
    files |= {f"sim/{name}": text for name, text in bench.items()}
    design = {"top": rtl.top, "latency": rtl.latency, "interval": rtl.interval}
    design |= {"part": options.part, "clock_mhz": options.clock_mhz}
    design |= {"optimized": options.optimize, "primitives": options.primitives, "vectors": len(vectors)}
    if interface.kind != "bits":
        files[f"rtl/{rtl.top}_named.v"] = named_module(interface, rtl)
        design["named_ports"] = dict(zip(("inputs", "outputs"), port_names(interface, rtl.top), strict=True))
    return Contribution(files, design)
