"""The words on the buses: what they mean, how their ranges are chosen, and the --io file."""

from hw_export.ports.interface import (
    InputKind as InputKind,
    Interface as Interface,
    Port as Port,
    bus_bits as bus_bits,
    output_words as output_words,
    sensor_values as sensor_values,
    word_limits as word_limits,
    word_thresholds as word_thresholds,
)
