"""A layer of lookup tables with extended finite difference (EFD) gradients (Bacellar et al. 2024).

This plain torch version is the definition. It runs on any device, and the kernels are tested against it.
"""

from functools import cache
from typing import Any

import torch as th
from torch import nn

from sb3_dwc.wiring import Wiring

EFD_BETA = 1 / 3


def efd_alpha(k: int) -> float:
    return 0.5 * 0.75 ** (k - 1)


@cache
def _efd_weights(k: int, device: th.device) -> th.Tensor:
    """``[entry, address, pin]``: what a table entry adds to a pin's slope at an address."""
    bits = (th.arange(2**k)[:, None] >> th.arange(k)) & 1
    differs = bits[:, None] ^ bits[None, :]
    distance_without_pin = differs.sum(dim=2, keepdim=True) - differs
    return (efd_alpha(k) * (2 * bits[:, None] - 1) * EFD_BETA**distance_without_pin).to(device)


def efd_slopes(tables: th.Tensor, k: int) -> th.Tensor:
    """``[LUT, address, pin]``: the slope of a LUT's output along a pin, at an address."""
    return (tables @ _efd_weights(k, tables.device).to(tables).flatten(1)).unflatten(1, (-1, k))


class _LookUp(th.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pins: th.Tensor, tables: th.Tensor) -> th.Tensor:
        ctx.k = pins.shape[2]
        addresses = (pins * 2 ** th.arange(ctx.k, device=pins.device)).sum(dim=2).long()
        ctx.save_for_backward(addresses, tables)
        return (tables.T.gather(0, addresses) > 0).float()

    @staticmethod
    def backward(ctx: Any, *grads: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        (addresses, tables), (grad,) = ctx.saved_tensors, grads
        slopes = efd_slopes(tables, ctx.k)
        grad_pins = grad[:, :, None] * slopes[th.arange(len(tables), device=tables.device), addresses]
        return grad_pins, th.zeros_like(tables).scatter_add_(1, addresses.T, grad.T)


class LutLayer(nn.Module):
    """LUT n reads pins ``n * k`` to ``n * k + k - 1``, lowest address bit first, and outputs ``entry > 0``."""

    def __init__(self, wiring: Wiring, luts: int, lut_inputs: int) -> None:
        super().__init__()
        self.wiring, self.lut_inputs = wiring, lut_inputs
        self.tables = nn.Parameter(th.empty(luts, 2**lut_inputs).uniform_(-1, 1))

    def forward(self, bits: th.Tensor) -> th.Tensor:
        return _LookUp.apply(self.wiring(bits).unflatten(1, (-1, self.lut_inputs)), self.tables)
