"""A Vivado project for an export folder, and a reader for the reports it writes."""

from hw_export.vivado.project import emit_vivado
from hw_export.vivado.reports import VivadoResult, read_reports

__all__ = ["VivadoResult", "emit_vivado", "read_reports"]
