"""A layer of LUTs."""

from collections.abc import Sequence

from hw_export.circuit import Layer
from hw_export.verilog import syntax
from hw_export.verilog.step import ZERO, Bit, Step


def lut_layer(number: int, layer: Layer, inputs: Sequence[Bit]) -> tuple[Step, list[Bit]]:
    """Return the layer's step and its outputs."""
    header = f"LUT layer {number}. Bit a of a table is the LUT's output at address a."
    step, outputs = Step(f"layer_{number}", "layers", header), []
    for lut, (pins, table) in enumerate(zip(layer.pins.tolist(), layer.tables.tolist(), strict=True)):
        address = [inputs[pin] for pin in pins if pin >= 0]
        if len(address) < len(pins):
            table = _without_unused_pins(table, pins)
        if len(address) == 1 and table == 0b10:
            outputs.append(address[0])
            continue
        address = address or [ZERO]
        size = 1 << len(address)
        step.body.append(f"localparam [{size - 1}:0] TABLE_{lut} = {syntax.hexadecimal(table, size)};")
        outputs.append(step.wire(f"lut_{lut}", f"TABLE_{lut}[{step.read(address)}]"))
    return step, outputs


def _without_unused_pins(table: int, pins: Sequence[int]) -> int:
    unused = sum(1 << position for position, pin in enumerate(pins) if pin < 0)
    kept = [address for address in range(1 << len(pins)) if not address & unused]
    return sum(((table >> old) & 1) << new for new, old in enumerate(kept))
