"""Compile a trained DWC to Verilog, a Vivado project and C."""

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, ExportWarning
from hw_export.load import load_circuit

__all__ = ["Circuit", "ExportError", "ExportWarning", "load_circuit"]
