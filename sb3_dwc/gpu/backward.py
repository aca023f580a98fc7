"""The backward kernels of a LUT layer. They may take only the first blocks of the samples that went forward.

``grads`` has a row for each LUT, or one for each popcount group, and is 0 for the padding of the batch.
"""

import torch as th
import triton.language as tl

from sb3_dwc.gpu.launch import SAMPLES, kernel, launch, parts

_LUTS, _STEP = tl.constexpr(4), tl.constexpr(32)
_PINS, _SLOTS = tl.constexpr(8), tl.constexpr(8)


@kernel
def _to_tables(
    addresses: tl.tensor,
    grads: tl.tensor,
    grad_tables: tl.tensor,
    count: tl.int32,
    per_row: tl.int32,
    blocks: tl.int32,
    used: tl.int32,
    ENTRIES: tl.constexpr,
) -> None:
    luts = tl.program_id(0) * _LUTS + tl.arange(0, _LUTS)[:, None]
    real, entries = luts < count, tl.arange(0, ENTRIES)
    own = addresses + luts.to(tl.int64) * blocks * SAMPLES + tl.arange(0, _STEP)[None, :]
    incoming = grads + (luts // per_row).to(tl.int64) * used * SAMPLES + tl.arange(0, _STEP)[None, :]
    total = tl.full((_LUTS, ENTRIES, _STEP), 0, tl.float32)
    # Each entry picks out its samples. Adding by address would queue, since most samples share a few addresses.
    for step in range(used * (SAMPLES // _STEP)):
        address = tl.load(own + step * _STEP, real, 0).to(tl.int32)
        grad = tl.load(incoming + step * _STEP, real, 0.0)
        total += tl.where(address[:, None, :] == entries[None, :, None], grad[:, None, :], 0.0)
    tl.store(grad_tables + luts * ENTRIES + entries[None, :], tl.sum(total, axis=2), real)


def to_tables(addresses: th.Tensor, grads: th.Tensor, grad_tables: th.Tensor) -> None:
    (luts, entries), blocks = grad_tables.shape, (parts(rows.shape[1], SAMPLES) for rows in (addresses, grads))
    launch(_to_tables, (parts(luts, _LUTS),), addresses, grads, grad_tables, luts, luts // len(grads), *blocks, entries)


@kernel
def _to_pins(
    bits: tl.tensor,
    addresses: tl.tensor,
    slopes: tl.tensor,
    grads: tl.tensor,
    candidates: tl.tensor,
    grad_scores: tl.tensor,
    destinations: tl.tensor,
    grad_rows: tl.tensor,
    count: tl.int32,
    slots: tl.int32,
    per_row: tl.int32,
    blocks: tl.int32,
    used: tl.int32,
    K: tl.constexpr,
) -> None:
    pins = tl.program_id(0) * _PINS + tl.arange(0, _PINS)[:, None]
    real, luts = pins < count, pins // K
    stride, grad_stride = blocks.to(tl.int64) * SAMPLES, used.to(tl.int64) * SAMPLES
    if candidates is not None:
        slot = tl.program_id(1) * _SLOTS + tl.arange(0, _SLOTS)[None, :]
        scored = real & (slot < slots)
        offered = bits + tl.load(candidates + slot * count + pins, scored, 0) * stride
        total = tl.full((_PINS, _SLOTS), 0, tl.float32)
    if grad_rows is not None:
        to = grad_rows + tl.load(destinations + pins, real, 0) * grad_stride
        adding = pins < tl.where(tl.program_id(1) == 0, count, 0)  # Further programs only score more slots.
    for block in range(used):
        samples = block * SAMPLES + tl.arange(0, SAMPLES)[None, :]
        address = tl.load(addresses + luts * stride + samples, real, 0).to(tl.int32)
        slope = tl.load(slopes + ((luts << K) + address) * K + pins % K, real, 0.0)
        grad = slope * tl.load(grads + luts // per_row * grad_stride + samples, real, 0.0)
        if candidates is not None:
            ones = tl.load(offered[:, :, None] + samples[:, None, :]) != 0
            total += tl.sum(tl.where(ones, grad[:, None, :], -grad[:, None, :]), axis=2)
        if grad_rows is not None:
            tl.atomic_add(to + samples, grad.to(tl.float64), adding, sem="relaxed")
    if candidates is not None:
        tl.store(grad_scores + slot * count + pins, total, scored)


def to_pins(
    bits: th.Tensor,
    addresses: th.Tensor,
    slopes: th.Tensor,
    grads: th.Tensor,
    scoring: tuple[th.Tensor, th.Tensor] | None,
    destinations: th.Tensor,
    rows: int,
) -> th.Tensor:
    """Add each pin's gradient to the one of ``rows`` rows that ``destinations`` names, and return those.

    :param slopes: ``[LUT, address, pin]``.
    :param scoring: The candidates ``[slot, pin]``, and where their scores' gradient goes.
    """
    # The order of atomic additions changes from run to run. In float64 it is lost in the rounding to float32.
    grad_rows = grads.new_zeros(rows, grads.shape[1], dtype=th.float64)
    pins, slots = len(destinations), len(scoring[0]) if scoring else 1
    tensors = addresses, slopes, grads, *(scoring or (None, None)), destinations, grad_rows if rows else None
    sizes = pins, slots, len(slopes) // len(grads), parts(bits.shape[1], SAMPLES), parts(grads.shape[1], SAMPLES)
    if scoring or rows:
        launch(_to_pins, (parts(pins, _PINS), parts(slots, _SLOTS)), bits, *tensors, *sizes, slopes.shape[2])
    return grad_rows.float()
