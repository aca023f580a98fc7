"""The Verilog back end: a Circuit and its ports in, the text of a pipelined design out."""

from hw_export.verilog.emit import emit_rtl
from hw_export.verilog.rtl import Rtl, RtlOptions

__all__ = ["Rtl", "RtlOptions", "emit_rtl"]
