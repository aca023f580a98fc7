"""Is there a state in which several guards act at once?"""

import math
from collections.abc import Sequence

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports import Interface
from hw_export.rules.cover import Box
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.encoder import bounds_of
from hw_export.rules.sat.model import Model
from hw_export.rules.sat.solver import Deadline
from hw_export.rules.search import answer

_RADII = (1, 4, math.inf)


def common_state(circuit: Circuit, boxes: Sequence[Box], interface: Interface | None = None) -> np.ndarray | None:
    """Return a flat observation that the circuit reads as lying in all the boxes, near the training mean, or None."""
    device, region = Device(circuit, interface), Region.of(circuit)
    bounds = [bound for box in boxes for bound in bounds_of(box)]
    model = Model(device, region, (), Deadline(math.inf), bounds)
    for radius in _RADII:
        part = region.within(device.means - radius * device.spreads, device.means + radius * device.spreads)
        if (
            not part.empty
            and (state := answer(model.find([model.encoder.within(bounds)], device.means, part))) is not None
        ):
            return np.where(region.whole, state, device.readings(state[None])[0])
    return None
