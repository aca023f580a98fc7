"""Forward kernels. Bits are ``uint16 [feature, block]``: each word holds one bit of 16 samples."""

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import LANES, add_where, at_least, broadcast, load, look_up, store

_LARGEST = np.finfo(np.float32).max


@kernel
def normalize(values: np.ndarray, shift: np.ndarray, scale: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """``Normalizer.forward`` in one pass."""
    normalized = np.empty_like(values)
    for sample in range(len(values)):
        for i in range(len(shift)):
            value = values[sample, i]
            value = min(value, _LARGEST) if value >= -_LARGEST else -_LARGEST
            normalized[sample, i] = min(max((value - shift[i]) * scale[i], -limit[i]), limit[i])
    return normalized


@kernel
def encode(values: np.ndarray, sensors: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Thermometer-encode ``[batch, sensors]``. The batch is padded to whole blocks."""
    blocks = (len(values) + LANES - 1) // LANES
    columns = np.zeros((values.shape[1], blocks * LANES), np.float32)
    for sample in range(len(values)):
        for sensor in range(values.shape[1]):
            columns[sensor, sample] = values[sample, sensor]
    bits = np.empty((len(thresholds), blocks), np.uint16)
    for bit in range(len(thresholds)):
        threshold, start = broadcast(thresholds[bit]), sensors[bit] * blocks * LANES
        words = bits[bit]
        for block in range(len(words)):
            words[block] = at_least(load(columns, start + block * LANES), threshold)
    return bits


@kernel
def best_candidates(scores: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each pin, the first candidate with the highest score. Both arrays are ``[candidate, pin]``."""
    best, sources = scores[0].copy(), candidates[0].copy()
    for slot in range(1, len(scores)):
        slot_scores, slot_sources = scores[slot], candidates[slot]
        for pin in range(len(best)):
            score, source, best_score, best_source = slot_scores[pin], slot_sources[pin], best[pin], sources[pin]
            sources[pin] = source if score > best_score else best_source
            best[pin] = max(best_score, score)
    return sources


@kernel
def lut_forward(bits: np.ndarray, sources: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one layer's output bits, and its addresses as ``uint8 [LUT, sample]``."""
    luts, entries = tables.shape
    k, blocks = len(sources) // luts, bits.shape[1]
    outputs = np.empty((luts, blocks), np.uint16)
    addresses = np.empty((luts, blocks * LANES), np.uint8)
    zero, none = broadcast(np.float32(0)), np.uint16(0)
    for lut in range(luts):
        # Packing costs four comparisons, so there is no cached table that could go stale.
        packed = np.int64(0)
        if entries >= LANES:
            for first in range(0, entries, LANES):
                packed |= (np.int64(at_least(zero, load(tables, lut * entries + first))) ^ 0xFFFF) << first
        else:
            for entry in range(entries):
                packed |= np.int64(tables[lut, entry] > 0) << entry
        pin = lut * k
        a, b = np.uint32(sources[pin]), np.uint32(sources[pin + 1])
        c, d = np.uint32(sources[pin + min(2, k - 1)]), np.uint32(sources[pin + min(3, k - 1)])
        e, f = np.uint32(sources[pin + min(4, k - 1)]), np.uint32(sources[pin + k - 1])
        for block in range(blocks):
            words = (
                bits[a, block],
                bits[b, block],
                bits[c, block] if k > 2 else none,
                bits[d, block] if k > 3 else none,
                bits[e, block] if k > 4 else none,
                bits[f, block] if k > 5 else none,
            )
            outputs[lut, block] = look_up(np.uint64(packed), words, addresses, (lut * blocks + block) * LANES)
    return outputs, addresses


@kernel
def popcount(bits: np.ndarray, groups: int, batch: int) -> np.ndarray:
    """Count the ones in equal contiguous groups of features, as ``float32 [batch, groups]``."""
    size = len(bits) // groups
    counts = np.empty((batch, groups), np.float32)
    lanes = np.empty(LANES, np.float32)
    one = broadcast(np.float32(1))
    for group in range(groups):
        for block in range(bits.shape[1]):
            count = broadcast(np.float32(0))
            for feature in range(group * size, (group + 1) * size):
                count = add_where(bits[np.uint32(feature), block], count, one)
            store(lanes, 0, count)
            for lane in range(min(LANES, batch - block * LANES)):
                counts[block * LANES + lane, group] = lanes[lane]
    return counts
