"""The circuit as dependency-free C99, for microcontrollers."""

from hw_export.c.emit import emit_c

__all__ = ["emit_c"]
