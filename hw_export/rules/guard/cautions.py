"""Where words make a guard act far outside its rule."""

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.ports import Interface


def guard_cautions(circuit: Circuit, interface: Interface) -> list[str]:
    """Return a warning for each edge of a guard that its sensor's words do not reach."""
    cautions: dict[str, None] = {}
    for guard in circuit.guards if interface.kind == "int" else ():
        for bound in (bound for bound in guard.when if bound.source < len(circuit.sensors)):
            sensor, port = circuit.sensors[bound.source], interface.inputs[bound.source]
            bottom, top = sorted(port.value(np.array([port.lowest, port.highest])).tolist())
            # Beyond the space's own bounds, it is no loss that the guard goes on.
            low_matters = bound.low > top or bound.low > max(sensor.low, -FLOAT32_MAX)
            high_matters = bound.high < bottom or bound.high < min(sensor.high, FLOAT32_MAX)
            for edge in [bound.low] * low_matters + [bound.high] * high_matters:
                if not bottom - abs(port.scale) <= edge <= top + abs(port.scale):
                    end, side = (top, "up") if edge > top else (bottom, "down")
                    message = (
                        f"The rule {guard.name!r} has an edge at {port.name} = {edge:.6g}, but the words end at "
                        f"{end:.6g}, so its guard takes in every reading from there {side}. Widen them with --io."
                    )
                    cautions[message] = None
    return list(cautions)
