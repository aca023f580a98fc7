"""The --io file, which describes the real sensors and actuators. docs/io-file.md lists its fields."""

from hw_export.ports.io_file.channels import MAX_WORD_BITS, Channel, read_channels
from hw_export.ports.io_file.template import write_template

__all__ = ["MAX_WORD_BITS", "Channel", "read_channels", "write_template"]
