"""Polishing a student by exact search, where gradients have stalled.

EFD gradients price a pin as if its table stayed the same, and leave undecided entries flickering. Here each LUT in
turn gets the table, and at most one new pin, that truly lower the loss on a large batch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.controller import Controller
from sb3_dwc.kernels.network import layer_forward
from sb3_dwc.kernels.refit import refit_hidden, refit_last
from sb3_dwc.kernels.vectors import LANES
from sb3_dwc.lut_layer import LutLayer

_OFFERS = 24  # input bits tried per LUT
_CHUNK = 32  # LUTs between two looks at the clock
_MAX_BYTES = 2e9
_HEAD_DAMPING = 0.02  # a saturated action says little about its head


def max_samples(controller: Controller) -> int:
    """How many states ``refit`` can hold in memory."""
    rows = controller.thermometer.features_dim + 2 * sum(controller.architecture.lut_layers)
    return int(_MAX_BYTES // rows)


@th.no_grad()
def all_logits(controller: Controller, values: th.Tensor) -> th.Tensor:
    """For more raw observations than one pass should hold."""
    return th.cat([controller(controller.read(part)) for part in values.split(4096)])


def _unpack(bits: np.ndarray) -> np.ndarray:
    return np.unpackbits(bits.view(np.uint8), axis=1, bitorder="little")


def _read(layer: LutLayer) -> tuple[np.ndarray, np.ndarray]:
    return layer.wiring.sources().numpy().reshape(-1, layer.lut_inputs).copy(), (layer.tables > 0).byte().numpy()


def _write(layer: LutLayer, pins: np.ndarray, tables: np.ndarray) -> None:
    layer.wiring.connect(th.from_numpy(pins).flatten())
    layer.tables.copy_(layer.tables.abs().clamp(min=1e-3) * (2 * th.from_numpy(tables).float() - 1))


def _offers(layer: LutLayer, pins: np.ndarray, thermometer: bool) -> np.ndarray:
    """Random input bits. A third of a thermometer's are neighbours of the thresholds that the LUT reads now."""
    inputs = layer.wiring.inputs
    offers = th.randint(inputs, (len(pins), _OFFERS if hasattr(layer.wiring, "scores") else 0), dtype=th.int32)
    if thermometer:
        near = offers[:, : _OFFERS // 3]
        current = th.from_numpy(pins).gather(1, th.randint(layer.lut_inputs, near.shape))
        near.copy_((current + th.randint(-4, 5, near.shape)).clamp(0, inputs - 1))
    return offers.numpy()


@th.no_grad()
def refit(
    controller: Controller, values: th.Tensor, targets: th.Tensor, weights: th.Tensor, go_on: Callable[[], bool]
) -> None:
    """Lower ``sum(weights * (tanh(logits) - targets)**2)`` in one sweep over the last two layers' LUTs.

    :param values: Raw observations.
    """
    samples = len(values) // LANES * LANES
    head, layers, bits = controller.head, list(controller.layers), [controller.packed_bits(values[:samples])]
    for layer in layers:
        outputs, trace = layer_forward(layer, bits[-1])
        bits.append(outputs)
    counts = np.stack([_unpack(group).sum(axis=0, dtype=np.int32) for group in np.split(bits[-1], head.groups)])
    actions = head(th.arange(head.group_size + 1.0)[:, None]).tanh()
    loss = tuple(tensor.T.contiguous().numpy() for tensor in (actions, targets[:samples], weights[:samples]))
    hidden, last = _unpack(bits[-2]), (*_read(layers[-1]), trace.addresses)

    def sweep(depth: int, state: tuple[np.ndarray, ...], kernel: Callable[..., None], *arguments: Any) -> None:
        offers = _offers(layers[depth], state[0], thermometer=depth == 0)
        order = th.randperm(len(offers))
        for luts in order[~controller.padding(depth)[order]].split(_CHUNK):
            if go_on():
                kernel(luts.numpy(), offers[luts.numpy()], *arguments, counts, loss)
        _write(layers[depth], *state[:2])

    if len(layers) > 1:
        before = (*_read(layers[-2]), hidden)
        sweep(len(layers) - 2, before, refit_hidden, _unpack(bits[-3]), before, last)
    sweep(len(layers) - 1, last, refit_last, hidden, last)


@th.no_grad()
def refit_head(controller: Controller, values: th.Tensor, targets: th.Tensor) -> None:
    """Lower the same loss, unweighted, by a damped Gauss-Newton step on each group's scale and bias."""
    head, logits = controller.head, all_logits(controller, values)
    actions = logits.tanh()
    slopes = (1 - actions * actions)[..., None] * th.stack([logits - head.beta, th.ones_like(logits)], dim=2)
    curvature = th.einsum("sgi,sgj->gij", slopes, slopes) / len(values) + _HEAD_DAMPING * th.eye(2)
    steps = th.linalg.solve(curvature, th.einsum("sgi,sg->gi", slopes, targets - actions) / len(values))
    head.log_alpha.add_(steps[:, 0])
    head.beta.add_(steps[:, 1])
