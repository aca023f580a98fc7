"""Forward kernels. They only compare floats and add whole numbers, so no rounding can set a card apart from a CPU."""

import torch as th
import triton.language as tl

from sb3_dwc.gpu.launch import SAMPLES, kernel, launch, parts, tile

_ROWS = tl.constexpr(16)
_COUNTED = tl.constexpr(64)  # LUTs that one program counts
_SCORES, _NONE = tl.constexpr(1024), tl.constexpr(-th.inf)


@kernel
def _encode(
    columns: tl.tensor,
    sensors: tl.tensor,
    thresholds: tl.tensor,
    bits: tl.tensor,
    count: tl.int32,
    batch: tl.int32,
    blocks: tl.int32,
) -> None:
    rows, samples, stride = tile(blocks, _ROWS)
    real = rows < count
    sensor = tl.load(sensors + rows, real, 0).to(tl.int64)
    values = tl.load(columns + sensor * batch + samples, real & (samples < batch), 0.0)
    tl.store(bits + rows * stride + samples, (values >= tl.load(thresholds + rows, real, 0.0)).to(tl.uint8), real)


def encode(columns: th.Tensor, sensors: th.Tensor, thresholds: th.Tensor) -> th.Tensor:
    """Map the thermometer's inputs ``[input, sample]`` to its bits."""
    count, batch = len(thresholds), columns.shape[1]
    blocks = parts(batch, SAMPLES)
    bits = columns.new_empty(count, blocks * SAMPLES.value, dtype=th.uint8)
    launch(_encode, (parts(count, _ROWS) * blocks,), columns, sensors, thresholds, bits, count, batch, blocks)
    return bits


@kernel
def _choose(
    scores: tl.tensor, candidates: tl.tensor, sources: tl.tensor, count: tl.int32, slots: tl.int32, SLOTS: tl.constexpr
) -> None:
    pins, slot = tl.program_id(0) * (_SCORES // SLOTS) + tl.arange(0, _SCORES // SLOTS), tl.arange(0, SLOTS)[:, None]
    real = pins < count
    best = tl.argmax(tl.load(scores + slot * count + pins[None, :], real[None, :] & (slot < slots), _NONE), axis=0)
    tl.store(sources + pins, tl.load(candidates + tl.minimum(best, slots - 1) * count + pins, real), real)


def choose(scores: th.Tensor, candidates: th.Tensor) -> th.Tensor:
    """``CandidateWiring.sources``."""
    (slots, pins), sources = scores.shape, candidates.new_empty(scores.shape[1])
    padded = 1 << (slots - 1).bit_length()
    launch(_choose, (parts(pins * padded, _SCORES),), scores, candidates, sources, pins, slots, padded)
    return sources


@kernel
def _look_up(
    bits: tl.tensor,
    sources: tl.tensor,
    tables: tl.tensor,
    outputs: tl.tensor,
    addresses: tl.tensor,
    count: tl.int32,
    blocks: tl.int32,
    K: tl.constexpr,
) -> None:
    luts, samples, stride = tile(blocks, _ROWS)
    real = luts < count
    address = tl.full((_ROWS, SAMPLES), 0, tl.int32)
    for pin in tl.static_range(K):
        source = tl.load(sources + luts * K + pin, real, 0)
        address += tl.load(bits + source * stride + samples).to(tl.int32) << pin
    entry = tl.load(tables + (luts << K) + address, real, 0.0)
    tl.store(outputs + luts * stride + samples, (entry > 0).to(tl.uint8), real)
    tl.store(addresses + luts * stride + samples, address.to(tl.uint8), real)


def look_up(bits: th.Tensor, sources: th.Tensor, tables: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
    """Return one layer's output bits, and its addresses."""
    luts, blocks = len(tables), parts(bits.shape[1], SAMPLES)
    outputs, addresses = bits.new_empty(luts, bits.shape[1]), bits.new_empty(luts, bits.shape[1])
    grid = (parts(luts, _ROWS) * blocks,)
    launch(_look_up, grid, bits, sources, tables, outputs, addresses, luts, blocks, len(sources) // luts)
    return outputs, addresses


@kernel
def _count(bits: tl.tensor, counts: tl.tensor, size: tl.int32, batch: tl.int32, blocks: tl.int32) -> None:
    rows, samples, stride = tile(blocks, _COUNTED)
    group = tl.program_id(1)
    ones = tl.load(bits + (group * size + rows) * stride + samples, rows < size, 0).to(tl.int32)
    total = tl.sum(ones, axis=0)[None, :].to(tl.float32)
    tl.atomic_add(counts + samples * tl.num_programs(1) + group, total, samples < batch, sem="relaxed")


def popcount(bits: th.Tensor, groups: int, batch: int) -> th.Tensor:
    """Count the ones in equal contiguous groups of features, as ``float32 [batch, groups]``."""
    size, blocks = len(bits) // groups, parts(batch, SAMPLES)
    counts = bits.new_zeros(batch, groups, dtype=th.float32)
    launch(_count, (parts(size, _COUNTED) * blocks, groups), bits, counts, size, batch, blocks)
    return counts
