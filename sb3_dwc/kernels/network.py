"""The kernels joined into one differentiable call, from normalised observations to popcounts."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_dwc.kernels.backward import lut_backward
from sb3_dwc.kernels.forward import best_candidates, encode, lut_forward, popcount, unpack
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


class Layer:
    """A ``LutLayer`` as NumPy views of its tensors, which follow every write in place."""

    def __init__(self, layer: LutLayer) -> None:
        self._wiring = wiring = layer.wiring
        learnt = isinstance(wiring, CandidateWiring | DenseWiring)
        self.parameters: list[Any] = [layer.tables, wiring.scores] if learnt else [layer.tables]
        self.tables, self._alpha = self.parameters[0].numpy(force=True), efd_alpha(layer.lut_inputs)
        self._candidates = _NO_CANDIDATES
        self.sources: Callable[[], np.ndarray] = lambda: wiring.sources().numpy()
        if isinstance(wiring, CandidateWiring):
            self._candidates = wiring.candidates.numpy()
            self.sources = partial(best_candidates, self.parameters[1].numpy(force=True), self._candidates)

    def forward(self, bits: np.ndarray) -> tuple[np.ndarray, Trace]:
        sources = self.sources()
        outputs, addresses = lut_forward(bits, sources, self.tables)
        return outputs, Trace(bits, sources, addresses)

    def backward(self, trace: Trace, grad_outputs: np.ndarray, to_inputs: bool) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the gradients of ``parameters`` and, if ``to_inputs``, of the layer's input bits."""
        wiring, pins = self._wiring, len(trace.sources)
        dense = isinstance(wiring, DenseWiring)
        grad_tables, grad_scores, grad_rows = lut_backward(
            trace.bits,
            trace.addresses,
            self.tables,
            self._candidates,
            np.arange(pins, dtype=np.int32) if dense else trace.sources,
            pins if dense else len(trace.bits) * to_inputs,
            grad_outputs,
            self._alpha,
            EFD_BETA,
        )
        if isinstance(wiring, DenseWiring):
            # Dense wiring is two matrix products, which BLAS does best.
            grad_pins = th.from_numpy(grad_rows)
            bits = th.from_numpy(unpack(trace.bits))
            grad_scores = (grad_pins @ (2 * bits.float() - 1).T).numpy()
            if to_inputs:
                grad_rows = (wiring.shares().T @ grad_pins).numpy()
        return [grad_tables, grad_scores][: len(self.parameters)], grad_rows


def layer_forward(layer: LutLayer, bits: np.ndarray) -> tuple[np.ndarray, Trace]:
    return Layer(layer).forward(bits)


class Network:
    """From the thermometer's inputs ``[batch, inputs]`` to popcounts ``[batch, groups]``, on NumPy views."""

    def __init__(self, thermometer: Thermometer, layers: Iterable[LutLayer], groups: int) -> None:
        self._sensors, self._thresholds = thermometer.sensors.numpy(), thermometer.thresholds.numpy()
        self._widths = None if thermometer.widths is None else thermometer.widths.numpy()
        self._layers, self._groups = [Layer(layer) for layer in layers], groups
        self.tables = [layer.tables for layer in self._layers]
        self.parameters = [parameter for layer in self._layers for parameter in layer.parameters]

    def count(self, inputs: np.ndarray, traces: list[Trace] | None = None) -> np.ndarray:
        """Encodes only the bits that pins read: of Humanoid's 23,688, width 256 reads 1,536 at most.

        :param traces: Of a ``forward`` with the present wiring, which spares choosing the pins' sources again.
        """
        sources = [trace.sources for trace in traces] if traces else [layer.sources() for layer in self._layers]
        sensors, thresholds, read = self._sensors, self._thresholds, sources[0]
        if len(read) < len(sensors):
            sensors, thresholds = sensors.take(read), thresholds.take(read)
            sources[0] = np.arange(len(read), dtype=np.int32)
        bits = encode(inputs, sensors, thresholds)
        for layer, own in zip(self._layers, sources, strict=True):
            bits, _ = lut_forward(bits, own, layer.tables)
        return popcount(bits, self._groups, len(inputs))

    def forward(self, inputs: np.ndarray) -> tuple[np.ndarray, list[Trace]]:
        """``count``, with what ``backward`` needs."""
        bits, traces = encode(inputs, self._sensors, self._thresholds), []
        for layer in self._layers:
            bits, trace = layer.forward(bits)
            traces.append(trace)
        return popcount(bits, self._groups, len(inputs)), traces

    def backward(
        self, inputs: np.ndarray, traces: list[Trace], grad_counts: np.ndarray, to_inputs: bool
    ) -> tuple[np.ndarray | None, list[np.ndarray]]:
        """Return the gradient of ``inputs``, if asked for and sums can learn, and those of ``parameters``."""
        to_inputs = to_inputs and self._widths is not None
        grad = np.zeros((self._groups, traces[0].addresses.shape[1]), np.float32)
        grad[:, : len(grad_counts)] = grad_counts.T
        grads: list[np.ndarray] = []
        for depth in reversed(range(len(traces))):
            layer_grads, grad = self._layers[depth].backward(traces[depth], grad, depth > 0 or to_inputs)
            grads = layer_grads + grads
        if not to_inputs:
            return None, grads
        return encode_backward(inputs, self._sensors, self._thresholds, self._widths, grad), grads


class _Differentiable(th.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: th.Tensor, network: Network, *parameters: th.Tensor) -> th.Tensor:
        ctx.inputs, ctx.network = values.detach().contiguous().numpy(), network
        counts, ctx.traces = network.forward(ctx.inputs)
        ctx.save_for_backward(*parameters)
        return th.from_numpy(counts)

    @staticmethod
    def backward(ctx: Any, *grad_counts: th.Tensor) -> tuple[th.Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if a parameter changed since the forward pass
        grad, grads = ctx.network.backward(ctx.inputs, ctx.traces, grad_counts[0].numpy(), ctx.needs_input_grad[0])
        return None if grad is None else th.from_numpy(grad), None, *map(th.from_numpy, grads)


def popcounts(values: th.Tensor, thermometer: Thermometer, layers: list[LutLayer], groups: int) -> th.Tensor:
    """Map the thermometer's inputs to popcounts ``[batch, groups]``."""
    network = Network(thermometer, layers, groups)
    if not th.is_grad_enabled():
        return th.from_numpy(network.count(values.detach().contiguous().numpy()))
    return _Differentiable.apply(values, network, *network.parameters)
