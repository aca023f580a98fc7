"""Where words make a guard act far outside its rule."""

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Sensor
from hw_export.errors import warn
from hw_export.ports import Interface


def warn_of_short_words(circuit: Circuit, interface: Interface) -> None:
    """Name each edge of a guard that its sensor's words do not reach. The rule holds, as the last word is guarded."""
    cautions: dict[str, None] = {}
    rules = [guard for guard in circuit.guards if not circuit.keeps_plant(guard)]
    for name, bound in ((guard.name, bound) for guard in rules for bound in guard.when):
        if interface.kind != "int" or bound.source not in circuit.numbers(Sensor):
            continue
        sensor, port = circuit.sensors[bound.source], interface.inputs[bound.source]
        bottom, top = sorted(port.value(np.array([port.lowest, port.highest])).tolist())
        # Beyond the space's own bounds, it is no loss that the guard goes on.
        low_matters = bound.low > min(top, max(sensor.low, -FLOAT32_MAX))
        high_matters = bound.high < max(bottom, min(sensor.high, FLOAT32_MAX))
        for edge, matters in ((bound.low, low_matters), (bound.high, high_matters)):
            if matters and not bottom - abs(port.scale) <= edge <= top + abs(port.scale):
                end, side = (top, "up") if edge > top else (bottom, "down")
                message = (
                    f"The rule {name!r} has an edge at {port.name} = {edge:.6g}, but the words end at "
                    f"{end:.6g}, so its guard takes in every reading from there {side}. Widen them with --io."
                )
                cautions[message] = None
    for message in cautions:
        warn(message)
