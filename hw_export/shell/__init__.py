"""What a real plant needs around the core: sampling, a held action, a watchdog, a safe action and a checksum."""

from hw_export.shell.design import (
    Shell as Shell,
    ShellOptions as ShellOptions,
    build_shell as build_shell,
    design_checksum as design_checksum,
)
from hw_export.shell.emit import emit_shell as emit_shell, shell_contribution as shell_contribution
from hw_export.shell.stored import folder_checksum, read_shell as read_shell

__all__ = ["folder_checksum"]
