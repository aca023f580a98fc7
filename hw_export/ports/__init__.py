"""The words on the buses: what they mean, how their ranges are chosen, the --io file, and the lowering to them."""

from hw_export.ports.answers import Answers as Answers, guarded_flags as guarded_flags, output_words as output_words
from hw_export.ports.interface import (
    InputKind as InputKind,
    Interface as Interface,
    Port as Port,
    bus_bits as bus_bits,
    sensor_values as sensor_values,
)
from hw_export.ports.lowering import Lowered as Lowered, lower as lower
