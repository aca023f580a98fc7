"""Keeping a shaped student off the sensors that it lacks, and taking away the registers that it does not read."""

import numpy as np
import torch as th

from hw_export.circuit import FLOAT32_MAX
from sb3_dwc.controller import Controller


@th.no_grad()
def blind(controller: Controller, readable: np.ndarray) -> None:
    """Put the thresholds of the other columns out of reach, for RL afterwards too, and move the pins off them."""
    thermometer, wiring = controller.thermometer, controller.layers[0].wiring
    hidden = np.flatnonzero(~readable)
    if (sums := controller.sums) is not None and np.isin(sums.sensors[sums.weights != 0], hidden).any():
        raise ValueError("The given sums add a sensor that the student may not read. Add it to `sensors`.")
    dead = th.from_numpy(np.isin(thermometer.sensors, hidden))
    thermometer.thresholds[dead] = FLOAT32_MAX
    sources, live = wiring.sources(), th.nonzero(~dead).flatten().int()
    wiring.connect(th.where(dead[sources], live[th.randint(len(live), sources.shape)], sources))


def columns_read(controller: Controller) -> set[int]:
    sums, count = controller.sums, len(controller.sensors)
    inputs = controller.thermometer.sensors[controller.layers[0].wiring.sources()].unique()
    read = inputs[inputs < count].tolist()
    return {*read, *([] if sums is None else sums.sensors[sums.weights != 0].tolist())}


@th.no_grad()
def copy_narrowed(wide: Controller, narrow: Controller, columns: list[int]) -> None:
    """Make ``narrow`` act as ``wide`` does. It has only these ``columns``, among which are all that are read."""
    count, normalizer = len(wide.sensors), wide.normalizer
    covariance = normalizer.covariance[np.ix_(columns, columns)] if normalizer.covariance.size else None
    narrow.normalizer.set_statistics(normalizer.mean[columns], normalizer.var[columns], normalizer.batches, covariance)
    kept = th.from_numpy(np.isin(wide.thermometer.sensors, columns)) | (wide.thermometer.sensors >= count)
    state, bit_numbers = wide.state_dict(), (kept.cumsum(0) - 1).clamp(min=0).int()
    for name, tensor in narrow.state_dict().items():
        part, _, field = name.partition(".")
        if part == "thermometer" or (name == "layers.0.wiring.scores" and wide.architecture.wiring[0] == "dense"):
            tensor.copy_(state[name][..., kept])
        elif name in ("layers.0.wiring.candidates", "layers.0.wiring.fixed"):
            tensor.copy_(bit_numbers[state[name]])
        elif name == "sums.sensors":
            numbers = th.from_numpy(np.searchsorted(columns, state[name].numpy()).clip(max=len(columns) - 1))
            tensor.copy_(numbers[:, : tensor.shape[1]])
        elif part == "sums" and field in ("shifts", "weights"):
            tensor.copy_(state[name][:, : tensor.shape[1]])
        elif part == "sums" and field not in ("steps", "deviations"):
            tensor.copy_(state[name][..., columns])
        elif part not in ("normalizer", "_extra_state"):
            tensor.copy_(state[name])
