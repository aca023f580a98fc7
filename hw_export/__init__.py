"""Compile a trained DWC to Verilog, a Vivado project and C."""

from typing import TYPE_CHECKING, Any

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, ExportWarning
from hw_export.sources.models.load import load_circuit

if TYPE_CHECKING:
    from hw_export.exporter import export

__all__ = ["Circuit", "ExportError", "ExportWarning", "export", "load_circuit"]


def __getattr__(name: str) -> Any:
    # A program that only runs a circuit need not import the back ends.
    if name == "export":
        from hw_export.exporter import export

        return export
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
