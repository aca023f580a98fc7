"""The backward kernel of one LUT layer. Gradients are ``float32 [feature, sample]``."""

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import (
    LANES,
    MAX_PINS,
    ROW,
    add_where,
    broadcast,
    broadcast_row,
    gather_columns,
    load,
    load_row,
    store,
    totals,
)


@kernel
def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    padded = np.zeros(size + LANES, np.float32)
    skip = (LANES - np.int64(padded.ctypes.data // 4 % LANES)) % LANES
    return padded[skip : skip + size]


@kernel
def lut_backward(
    bits: np.ndarray,
    addresses: np.ndarray,
    tables: np.ndarray,
    candidates: np.ndarray,
    destinations: np.ndarray,
    rows: int,
    grad_outputs: np.ndarray,
    alpha: float,
    beta: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradients of the tables, of the candidates' scores and of the pins.

    :param candidates: ``[candidate, pin]``, with no rows if there are no scores to learn here.
    :param destinations: For each pin, which of ``rows`` result rows its gradient is added to. Unused if ``rows`` is 0.
    :param grad_outputs: One row per LUT, or per popcount group. Zero for the padding of the batch.
    """
    luts, entries = tables.shape
    k, blocks = len(destinations) // luts, bits.shape[1]
    samples, luts_per_row, slots = blocks * LANES, luts // len(grad_outputs), len(candidates)
    grad_tables = np.empty((luts, entries), np.float32)
    grad_scores = np.empty(candidates.shape, np.float32)
    grad_rows = _aligned(rows * samples)
    slopes, grad_pins, bins = _aligned(entries * ROW), _aligned(MAX_PINS * samples), _aligned(4 * entries)
    zero = broadcast(np.float32(0))

    # The EFD sum factors into one 2 x 2 step per address bit: a difference for that bit's pin, smoothing for the rest.
    steps = np.empty((MAX_PINS, 4, ROW), np.float32)
    for axis in range(MAX_PINS):
        for pin in range(ROW):
            step = (-alpha, alpha, -alpha, alpha) if pin == axis else (1.0, beta, beta, 1.0)
            for i in range(4):
                steps[axis, i, pin] = step[i]

    for lut in range(luts):
        row = lut // luts_per_row
        # Four sets of bins, because neighbouring samples often share an address and would wait on each other.
        for i in range(len(bins)):
            bins[i] = 0
        for block in range(samples // 4):
            for i in range(4):
                sample = np.uint32(4 * block + i)
                bins[np.uint32(i * entries + addresses[lut, sample])] += grad_outputs[np.uint32(row), sample]
        for a in range(entries):
            grad_tables[lut, a] = (bins[a] + bins[np.uint32(entries + a)]) + (
                bins[np.uint32(2 * entries + a)] + bins[np.uint32(3 * entries + a)]
            )
        if slots == 0 and rows == 0:
            continue

        for a in range(entries):
            store(slopes, a * ROW, broadcast_row(tables[lut, a]))
        for axis in range(k):
            first, bit = axis * 4 * ROW, 1 << axis
            low_low, low_high = load_row(steps, first), load_row(steps, first + ROW)
            high_low, high_high = load_row(steps, first + 2 * ROW), load_row(steps, first + 3 * ROW)
            for pair in range(entries // 2):
                a = pair + (pair & -bit)
                low, high = load_row(slopes, a * ROW), load_row(slopes, (a + bit) * ROW)
                store(slopes, a * ROW, low_low * low + low_high * high)
                store(slopes, (a + bit) * ROW, high_low * low + high_high * high)
        for block in range(blocks):
            grad = load(grad_outputs, row * samples + block * LANES)
            columns = gather_columns(slopes, addresses, lut * samples + block * LANES)
            for position in range(MAX_PINS):
                store(grad_pins, position * samples + block * LANES, grad * columns[position])

        for position in range(k):
            pin, start = lut * k + position, position * samples
            if rows:
                for block in range(blocks):
                    at = destinations[pin] * samples + block * LANES
                    store(grad_rows, at, load(grad_rows, at) + load(grad_pins, start + block * LANES))
            if slots == 0:
                continue
            whole = zero
            for block in range(blocks):
                whole = whole + load(grad_pins, start + block * LANES)
            everything = totals(whole, whole, whole, whole)[0]
            for slot in range(0, slots, 4):
                # Four candidates share each load; a short last set repeats its final one.
                s1, s2, s3 = min(slot + 1, slots - 1), min(slot + 2, slots - 1), min(slot + 3, slots - 1)
                c0, c1 = np.uint32(candidates[slot, pin]), np.uint32(candidates[s1, pin])
                c2, c3 = np.uint32(candidates[s2, pin]), np.uint32(candidates[s3, pin])
                t0 = t1 = t2 = t3 = zero
                for block in range(blocks):
                    grad = load(grad_pins, start + block * LANES)
                    t0, t1 = add_where(bits[c0, block], t0, grad), add_where(bits[c1, block], t1, grad)
                    t2, t3 = add_where(bits[c2, block], t2, grad), add_where(bits[c3, block], t3, grad)
                sums = totals(t0, t1, t2, t3)
                grad_scores[slot, pin] = sums[0] + sums[0] - everything
                grad_scores[s1, pin] = sums[1] + sums[1] - everything
                grad_scores[s2, pin] = sums[2] + sums[2] - everything
                grad_scores[s3, pin] = sums[3] + sums[3] - everything
    return grad_tables, grad_scores, grad_rows.reshape(rows, samples)
