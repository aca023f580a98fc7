"""Forward kernels. Bits are ``uint16 [feature, block]``: each word holds one bit of 16 samples."""

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.matrix import transpose
from sb3_dwc.kernels.simd import add_where, at_least, broadcast, broadcast_strip, load, load_strip, look_up, store
from sb3_dwc.kernels.vectors import LANES, STRIP

_LARGEST = np.finfo(np.float32).max


@kernel
def normalize(values: np.ndarray, shift: np.ndarray, scale: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """``Normalizer.forward`` in one pass."""
    out = np.empty(values.shape, values.dtype)
    for sample in range(len(values)):
        for i in range(len(shift)):
            value, top = values[sample, i], limit[i]
            value = value if value >= -_LARGEST else -_LARGEST
            value = ((value if value < _LARGEST else _LARGEST) - shift[i]) * scale[i]
            value = -top if value < -top else value
            out[sample, i] = top if value > top else value
    return out


@kernel
def _compare(columns: np.ndarray, sensors: np.ndarray, thresholds: np.ndarray, bits: np.ndarray) -> None:
    samples = columns.shape[1]
    for bit in range(len(thresholds)):
        threshold, start, to = thresholds[bit], sensors[bit] * samples, bit * bits.shape[1]
        for i in range(0, samples & -STRIP, STRIP):
            store(bits, to + i // LANES, at_least(load_strip(columns, start + i), broadcast_strip(threshold)))
        for i in range(samples & -STRIP, samples, LANES):
            store(bits, to + i // LANES, at_least(load(columns, start + i), broadcast(threshold)))


def encode(values: np.ndarray, sensors: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Thermometer-encode ``[batch, sensors]``. The batch is padded to whole blocks."""
    blocks = -(-len(values) // LANES)
    columns = transpose(
        np.ascontiguousarray(values, np.float32), np.zeros((values.shape[1], blocks * LANES), np.float32)
    )
    bits = np.empty((len(thresholds), blocks), np.uint16)
    _compare(columns, sensors, thresholds, bits)
    return bits


@kernel
def best_candidates(scores: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each pin, the first candidate with the highest score. Both arrays are ``[candidate, pin]``."""
    best, sources = scores[0].copy(), candidates[0].copy()
    for slot in range(1, len(scores)):
        for pin in range(len(best)):
            score, source, best_score, best_source = scores[slot, pin], candidates[slot, pin], best[pin], sources[pin]
            sources[pin] = source if score > best_score else best_source
            best[pin] = score if score > best_score else best_score
    return sources


@kernel
def lut_forward(bits: np.ndarray, sources: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one layer's output bits, and its addresses as ``uint8 [LUT, sample]``."""
    luts, entries = tables.shape
    k, blocks = len(sources) // luts, bits.shape[1]
    outputs, addresses = np.empty((luts, blocks), np.uint16), np.empty((luts, blocks * LANES), np.uint8)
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
        c, d = np.uint32(sources[pin + 2 * (k > 2)]), np.uint32(sources[pin + 3 * (k > 3)])
        e, f = np.uint32(sources[pin + 4 * (k > 4)]), np.uint32(sources[pin + 5 * (k > 5)])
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
    size, blocks, one = len(bits) // groups, bits.shape[1], broadcast(np.float32(1))
    counts = np.empty((groups, blocks * LANES), np.float32)
    for group in range(groups):
        for block in range(blocks):
            count = broadcast(np.float32(0))
            for feature in range(group * size, (group + 1) * size):
                count = add_where(bits, feature * blocks + block, count, one)
            store(counts, (group * blocks + block) * LANES, count)
    return counts[:, :batch].T.copy()


def unpack(bits: np.ndarray) -> np.ndarray:
    """As ``uint8 [feature, sample]``."""
    return np.unpackbits(bits.view(np.uint8), axis=1, bitorder="little")
