"""The Circuit, which stands between training and hardware, with its checks and its file."""

from hw_export.circuit.guards import Bound as Bound, Guard as Guard, Limit as Limit, Rate as Rate
from hw_export.circuit.ir import Circuit as Circuit
from hw_export.circuit.parts import (
    FLOAT32_MAX as FLOAT32_MAX,
    Action as Action,
    Code as Code,
    Direct as Direct,
    Group as Group,
    Layer as Layer,
    Register as Register,
    Sensor as Sensor,
    Source as Source,
    Sum as Sum,
    Term as Term,
)
