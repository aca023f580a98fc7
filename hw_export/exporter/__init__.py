"""Composing an export from the back ends, and putting it on disk."""

from hw_export.exporter.options import Options
from hw_export.exporter.stages import Export, export

__all__ = ["Export", "Options", "export"]
