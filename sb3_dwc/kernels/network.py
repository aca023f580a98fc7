"""The kernels joined into one differentiable call, from normalised observations to popcounts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_dwc.kernels.backward import lut_backward
from sb3_dwc.kernels.forward import best_candidates, encode, lut_forward, popcount
from sb3_dwc.kernels.sums import encode_backward
from sb3_dwc.lut_layer import EFD_BETA, LutLayer, efd_alpha
from sb3_dwc.thermometer import Thermometer
from sb3_dwc.wiring import CandidateWiring, DenseWiring

_NO_CANDIDATES = np.empty((0, 0), np.int32)


class Trace(NamedTuple):
    """What one layer's forward pass leaves for its backward pass."""

    bits: np.ndarray
    sources: np.ndarray
    addresses: np.ndarray


def _sources(layer: LutLayer) -> np.ndarray:
    wiring = layer.wiring
    if isinstance(wiring, CandidateWiring):
        return best_candidates(wiring.scores.numpy(force=True), wiring.candidates.numpy())
    return wiring.sources().numpy()


def layer_forward(layer: LutLayer, bits: np.ndarray) -> tuple[np.ndarray, Trace]:
    sources = _sources(layer)
    outputs, addresses = lut_forward(bits, sources, layer.tables.numpy(force=True))
    return outputs, Trace(bits, sources, addresses)


def layer_backward(
    layer: LutLayer, trace: Trace, grad_outputs: np.ndarray, to_inputs: bool
) -> tuple[list[th.Tensor], np.ndarray]:
    """Return the gradients of ``layer.parameters()`` and, if ``to_inputs``, of the layer's input bits."""
    wiring, pins = layer.wiring, len(trace.sources)
    dense = isinstance(wiring, DenseWiring)
    grad_tables, grad_scores, grad_rows = lut_backward(
        trace.bits,
        trace.addresses,
        layer.tables.detach().numpy(),
        wiring.candidates.numpy() if isinstance(wiring, CandidateWiring) else _NO_CANDIDATES,
        np.arange(pins, dtype=np.int32) if dense else trace.sources,
        pins if dense else len(trace.bits) * to_inputs,
        grad_outputs,
        efd_alpha(layer.lut_inputs),
        EFD_BETA,
    )
    grads = [th.from_numpy(grad_tables)]
    if isinstance(wiring, CandidateWiring):
        grads.append(th.from_numpy(grad_scores))
    elif isinstance(wiring, DenseWiring):
        # Dense wiring is two matrix products, which BLAS does best.
        grad_pins = th.from_numpy(grad_rows)
        bits = th.from_numpy(np.unpackbits(trace.bits.view(np.uint8), axis=1, bitorder="little"))
        grads.append(grad_pins @ (2 * bits.float() - 1).T)
        if to_inputs:
            grad_rows = (wiring.shares().T @ grad_pins).numpy()
    return grads, grad_rows


def parameters(layer: LutLayer) -> list[th.Tensor]:
    """``layer.parameters()``, without its walk over the modules."""
    wiring = layer.wiring
    return [layer.tables, wiring.scores] if isinstance(wiring, CandidateWiring | DenseWiring) else [layer.tables]


def forward(
    values: th.Tensor, thermometer: Thermometer, layers: Sequence[LutLayer], groups: int
) -> tuple[th.Tensor, list[Trace]]:
    bits = encode(values.detach().contiguous().numpy(), thermometer.sensors.numpy(), thermometer.thresholds.numpy())
    traces = []
    for layer in layers:
        bits, trace = layer_forward(layer, bits)
        traces.append(trace)
    return th.from_numpy(popcount(bits, groups, len(values))), traces


def backward(
    values: th.Tensor,
    thermometer: Thermometer,
    layers: Sequence[LutLayer],
    traces: list[Trace],
    grad_counts: np.ndarray,
) -> tuple[np.ndarray | None, list[th.Tensor]]:
    """Return the gradient of ``values``, if sums learn from it, and those of each layer's ``parameters``."""
    batch, groups = grad_counts.shape
    grad = np.zeros((groups, traces[0].addresses.shape[1]), np.float32)
    grad[:, :batch] = grad_counts.T
    grads: list[th.Tensor] = []
    widths = thermometer.widths
    for depth in reversed(range(len(layers))):
        layer_grads, grad = layer_backward(layers[depth], traces[depth], grad, depth > 0 or widths is not None)
        grads = layer_grads + grads
    if widths is None:
        return None, grads
    tensors = values.detach().contiguous(), thermometer.sensors, thermometer.thresholds, widths
    return encode_backward(*(tensor.numpy() for tensor in tensors), grad), grads


def _untraced_forward(values: th.Tensor, thermometer: Thermometer, layers: list[LutLayer], groups: int) -> th.Tensor:
    """Encodes only the bits that pins read: of Humanoid's 23,688, width 256 reads 1,536 at most."""
    read = _sources(layers[0])
    sensors, thresholds = thermometer.sensors.numpy(), thermometer.thresholds.numpy()
    if len(read) < len(sensors):
        sensors, thresholds, read = sensors.take(read), thresholds.take(read), np.arange(len(read), dtype=np.int32)
    bits = encode(values.detach().contiguous().numpy(), sensors, thresholds)
    for depth, layer in enumerate(layers):
        bits, _ = lut_forward(bits, _sources(layer) if depth else read, layer.tables.numpy(force=True))
    return th.from_numpy(popcount(bits, groups, len(values)))


class _Network(th.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: th.Tensor, thermometer: Thermometer, layers: list[LutLayer], groups: int, *tensors: th.Tensor
    ) -> th.Tensor:
        counts, ctx.traces = forward(values, thermometer, layers, groups)
        ctx.values, ctx.thermometer, ctx.layers = values.detach(), thermometer, layers
        ctx.save_for_backward(*tensors)
        return counts

    @staticmethod
    def backward(ctx: Any, *grad_counts: th.Tensor) -> tuple[th.Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if a parameter changed since the forward pass
        grad_values, grads = backward(ctx.values, ctx.thermometer, ctx.layers, ctx.traces, grad_counts[0].numpy())
        return None if grad_values is None else th.from_numpy(grad_values), None, None, None, *grads


def popcounts(values: th.Tensor, thermometer: Thermometer, layers: list[LutLayer], groups: int) -> th.Tensor:
    """Map the thermometer's inputs to popcounts ``[batch, groups]``."""
    if not th.is_grad_enabled():
        return _untraced_forward(values, thermometer, layers, groups)
    return _Network.apply(values, thermometer, layers, groups, *(p for layer in layers for p in parameters(layer)))
