"""The kernels of sums: their totals, and the gradient that their thermometer bits send back."""

from typing import Any

import torch as th
import triton.language as tl

from sb3_dwc.gpu.launch import SAMPLES, kernel, launch, parts, tile

_SUMS, _RUNGS = tl.constexpr(4), tl.constexpr(8)
_LARGEST = tl.constexpr(th.finfo(th.float32).max)


@kernel
def _add_terms(
    values: tl.tensor,
    exponents: tl.tensor,
    bases: tl.tensor,
    bits: tl.tensor,
    sensors: tl.tensor,
    shifts: tl.tensor,
    weights: tl.tensor,
    totals: tl.tensor,
    count: tl.int32,
    terms: tl.int32,
    batch: tl.int32,
    width: tl.int32,
    blocks: tl.int32,
) -> None:
    sums, samples, _ = tile(blocks, _SUMS)
    real = sums < count
    wanted = real & (samples < batch)
    total = tl.full((_SUMS, SAMPLES), 0, tl.int32)
    for term in range(terms):
        at = sums * terms + term
        sensor = tl.load(sensors + at, real, 0)
        value = tl.load(values + samples.to(tl.int64) * width + sensor, wanted, 0.0)
        value = tl.where(value >= -_LARGEST, tl.minimum(value, _LARGEST), -_LARGEST)
        # A power of two, from its bits: `exp2` is not exact.
        gain = ((1023 - tl.load(exponents + sensor)) << 52).to(tl.float64, bitcast=True)
        steps = tl.floor(value.to(tl.float64) * gain) - tl.load(bases + sensor).to(tl.float64)
        top = ((1 << tl.load(bits + sensor)) - 1).to(tl.float64)
        code = tl.minimum(tl.maximum(steps, 0.0), top).to(tl.int32)
        total += tl.load(weights + at, real, 0).to(tl.int32) * (code >> tl.load(shifts + at, real, 0).to(tl.int32))
    tl.store(totals + samples.to(tl.int64) * count + sums, total.to(tl.float32), wanted)


def add_terms(values: th.Tensor, *integers: th.Tensor) -> th.Tensor:
    """``Sums.totals``."""
    (sums, terms), blocks = integers[-1].shape, parts(len(values), SAMPLES)
    totals, sizes = values.new_empty(len(values), sums), (sums, terms, *values.shape, blocks)
    launch(_add_terms, (parts(sums, _SUMS) * blocks,), values.contiguous(), *integers, totals, *sizes)
    return totals


@kernel
def _to_sums(
    columns: tl.tensor,
    thresholds: tl.tensor,
    widths: tl.tensor,
    grad_bits: tl.tensor,
    grad_columns: tl.tensor,
    first_input: tl.int32,
    first_bit: tl.int32,
    length: tl.int32,
    batch: tl.int32,
    used: tl.int32,
) -> None:
    own, samples, stride = tile(used, 1)
    value = tl.load(columns + (first_input + own).to(tl.int64) * batch + samples, samples < batch, 0.0)
    total = tl.full((_RUNGS, SAMPLES), 0, tl.float32)
    for start in range(0, length, _RUNGS):
        rungs = start + tl.arange(0, _RUNGS)[:, None]
        real, bit = rungs < length, first_bit + own * length + rungs
        width = tl.load(widths + bit, real, 0.0)
        gain = tl.where(width > 0, 1 / tl.where(width > 0, width, 1.0), 0.0)
        height = tl.maximum(1 - tl.abs(value - tl.load(thresholds + bit, real, 0.0)) * gain, 0.0)
        total += tl.load(grad_bits + bit * stride + samples, real, 0.0) * height * gain
    tl.store(grad_columns + (first_input + own) * stride + samples, tl.sum(total, axis=0)[None, :])


def to_sums(columns: th.Tensor, thermometer: Any, sums: int, grad_bits: th.Tensor) -> th.Tensor:
    """The gradient of ``Thermometer.forward`` as ``[input, sample]``. Only the last ``sums`` inputs have one."""
    length, used = len(thermometer.ladder), parts(grad_bits.shape[1], SAMPLES)
    grad = grad_bits.new_zeros(len(columns), grad_bits.shape[1])
    sizes = len(columns) - sums, len(grad_bits) - sums * length, length, columns.shape[1], used
    launch(_to_sums, (sums * used,), columns, thermometer.thresholds, thermometer.widths, grad_bits, grad, *sizes)
    return grad
