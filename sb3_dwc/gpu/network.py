"""The kernels joined into one differentiable call, from the thermometer's inputs to popcounts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch as th

from sb3_dwc.gpu.backward import to_pins, to_tables
from sb3_dwc.gpu.forward import choose, encode, look_up, popcount
from sb3_dwc.gpu.launch import SAMPLES, parts
from sb3_dwc.gpu.sums import to_sums
from sb3_dwc.lut_layer import LutLayer, efd_slopes
from sb3_dwc.wiring import CandidateWiring, DenseWiring, Wiring


class Trace(NamedTuple):
    """What one layer's forward pass leaves for its backward pass."""

    bits: th.Tensor
    sources: th.Tensor
    addresses: th.Tensor


class Pass:
    """A batch on its way through a controller's thermometer and layers. Make it with autograd off."""

    def __init__(self, controller: Any, inputs: th.Tensor) -> None:
        self._controller, self._columns, thermometer = controller, inputs.T.contiguous(), controller.thermometer
        bits, self._traces = encode(self._columns, thermometer.sensors, thermometer.thresholds), []
        for layer in controller.layers:
            sources = _sources(layer.wiring)
            outputs, addresses = look_up(bits, sources, layer.tables.contiguous())
            self._traces.append(Trace(bits, sources, addresses))
            bits = outputs
        self.counts = popcount(bits, controller.head.groups, len(inputs))

    def backward(self, grad_counts: th.Tensor, into: Sequence[th.Tensor], to_inputs: bool) -> th.Tensor | None:
        """Return the gradient of the inputs, if asked for and sums can learn.

        :param grad_counts: For the first samples of the batch, or for all.
        :param into: Gets the gradients of ``parameters_of``.
        """
        controller, batch, left = self._controller, len(grad_counts), list(into)
        to_inputs = to_inputs and controller.thermometer.widths is not None
        grad = grad_counts.new_zeros(grad_counts.shape[1], parts(batch, SAMPLES) * SAMPLES.value)
        grad[:, :batch] = grad_counts.T
        for depth, layer in reversed(list(enumerate(controller.layers))):
            grad = _backward(layer, self._traces[depth], grad, left, depth > 0 or to_inputs)
        if not to_inputs:
            return None
        return to_sums(self._columns, controller.thermometer, len(controller.sums.weights), grad)[:, :batch].T


def _sources(wiring: Wiring) -> th.Tensor:
    if isinstance(wiring, CandidateWiring):
        return choose(wiring.scores.contiguous(), wiring.candidates.contiguous())
    return wiring.sources().int().contiguous()


def _backward(layer: LutLayer, trace: Trace, grad: th.Tensor, left: list[th.Tensor], to_inputs: bool) -> th.Tensor:
    """Set the last of the gradients that are ``left``, and return that of the layer's input bits."""
    wiring, (bits, sources, addresses), slopes = layer.wiring, trace, efd_slopes(layer.tables, layer.lut_inputs)
    if isinstance(wiring, DenseWiring):  # two matrix products, which cuBLAS does best
        each = th.arange(len(sources), dtype=th.int32, device=sources.device)
        rows = to_pins(bits, addresses, slopes, grad, None, each, len(sources))
        th.mm(rows, (2.0 * bits[:, : rows.shape[1]] - 1).T, out=left.pop())
        rows = wiring.shares().T @ rows if to_inputs else rows
    else:
        scoring = (wiring.candidates.contiguous(), left.pop()) if isinstance(wiring, CandidateWiring) else None
        rows = to_pins(bits, addresses, slopes, grad, scoring, sources, len(bits) * to_inputs)
    to_tables(addresses, grad, left.pop())
    return rows


def parameters_of(controller: Any) -> list[th.Tensor]:
    """Each layer's tables, and then its scores if it has any."""
    return [parameter for layer in controller.layers for parameter in (layer.tables, *layer.wiring.parameters())]


class _Differentiable(th.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: th.Tensor, controller: Any, *parameters: th.Tensor) -> th.Tensor:
        ctx.made = Pass(controller, inputs)
        ctx.save_for_backward(*parameters)
        return vars(ctx.made).pop("counts")  # A node that held its own output would never be freed.

    @staticmethod
    @th.autograd.function.once_differentiable
    def backward(ctx: Any, *grad_counts: th.Tensor) -> tuple[th.Tensor | None, ...]:
        grads = [parameter.new_empty(parameter.shape) for parameter in ctx.saved_tensors]
        return ctx.made.backward(grad_counts[0], grads, ctx.needs_input_grad[0]), None, *grads


def popcounts(controller: Any, inputs: th.Tensor) -> th.Tensor:
    """Map the thermometer's inputs to popcounts ``[batch, groups]``."""
    if not th.is_grad_enabled():
        return Pass(controller, inputs).counts
    return _Differentiable.apply(inputs, controller, *parameters_of(controller))
