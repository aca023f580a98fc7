"""The Circuit, which stands between training and hardware, with its checks and its file."""

from hw_export.circuit.ir import (
    FLOAT32_MAX as FLOAT32_MAX,
    Action as Action,
    Circuit as Circuit,
    Group as Group,
    Layer as Layer,
    Sensor as Sensor,
)
