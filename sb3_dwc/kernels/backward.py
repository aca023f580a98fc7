"""The backward kernel of one LUT layer. Gradients are ``float32 [feature, sample]``."""

from functools import cache

import numpy as np

from sb3_dwc.kernels.jit import inlined, kernel
from sb3_dwc.kernels.matrix import aligned
from sb3_dwc.kernels.simd import (
    add_where,
    broadcast,
    broadcast_row,
    broadcast_strip,
    load,
    load_row,
    load_strip,
    prefetch,
    store,
    totals,
)
from sb3_dwc.kernels.slopes import gather_columns, mix_eight_rows, permute_slopes, slope_tables
from sb3_dwc.kernels.vectors import LANES, MAX_PINS, ROW, WIDE

_ENTRIES = 1 << MAX_PINS  # one strip
# Where the parts of the scratch memory start. The bins of the addresses come first.
_SLOPES, _WHOLE, _PINS = 4 * _ENTRIES, (4 + ROW) * _ENTRIES, (4 + ROW) * _ENTRIES + LANES
_CACHED_BYTES = 200_000  # fewer input bits than this are soon all in the cache


@cache
def _efd_factors(k: int, alpha: float, beta: float) -> np.ndarray:
    """A row of signed gains for each entry, and then a row for each address bit. Column p belongs to pin p.

    The EFD sum factors into one step per address bit, which adds to each entry a multiple of its neighbour.
    """
    gains = alpha * (2 * (np.arange(_ENTRIES)[:, None] >> np.arange(ROW) & 1) - 1)
    steps = np.where(np.eye(MAX_PINS, ROW), 1, beta) * (np.arange(MAX_PINS) < k)[:, None]
    return np.concatenate([gains, steps], dtype=np.float32)


@inlined
def _pins_by_gathering(
    tables: np.ndarray,
    lut: int,
    addresses: np.ndarray,
    grad_outputs: np.ndarray,
    row: int,
    factors: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Put each pin's gradient for each sample at ``_PINS`` of the scratch, and its sum over the batch at ``_WHOLE``."""
    entries, samples = tables.shape[1], addresses.shape[1]
    for a in range(entries):
        store(scratch, _SLOPES + a * ROW, broadcast_row(tables[lut, a]) * load_row(factors, a * ROW))
    for half in range(2):
        for i in range(8):
            start, stride = (i * ROW, 8 * ROW) if half else (i * 8 * ROW, ROW)
            mix_eight_rows(scratch, _SLOPES + start, stride, factors, (_ENTRIES + 3 * half) * ROW)
    for block in range(samples // LANES):
        grad = load(grad_outputs, row * samples + block * LANES)
        columns = gather_columns(scratch, _SLOPES, addresses, lut * samples + block * LANES)
        for position in range(MAX_PINS):
            store(scratch, _PINS + (block * MAX_PINS + position) * LANES, grad * columns[position])
    even = odd = broadcast_row(np.float32(0))
    for a in range(0, entries, 2):
        even = even + broadcast_row(scratch[np.uint64(a)]) * load_row(scratch, _SLOPES + a * ROW)
        odd = odd + broadcast_row(scratch[np.uint64(a + 1)]) * load_row(scratch, _SLOPES + (a + 1) * ROW)
    store(scratch, _WHOLE, even + odd)


@inlined
def _pins_by_permuting(
    tables: np.ndarray,
    lut: int,
    addresses: np.ndarray,
    grad_outputs: np.ndarray,
    row: int,
    alpha: float,
    beta: float,
    scratch: np.ndarray,
) -> None:
    """The same with AVX-512."""
    entries, samples = tables.shape[1], addresses.shape[1]
    if entries == _ENTRIES:
        table = load_strip(tables, lut * entries)
    else:  # the zeros that follow it add nothing to its slopes
        for a in range(entries):
            scratch[_SLOPES + a] = tables[lut, a]
        table = load_strip(scratch, _SLOPES)
    slopes = slope_tables(table, alpha, beta)
    w0 = w1 = w2 = w3 = w4 = w5 = broadcast(np.float32(0))
    for block in range(samples // LANES):
        grad = load(grad_outputs, row * samples + block * LANES)
        columns = permute_slopes(slopes, addresses, lut * samples + block * LANES)
        w0, w1, w2 = w0 + grad * columns[0], w1 + grad * columns[1], w2 + grad * columns[2]
        w3, w4, w5 = w3 + grad * columns[3], w4 + grad * columns[4], w5 + grad * columns[5]
        for position in range(MAX_PINS):
            store(scratch, _PINS + (block * MAX_PINS + position) * LANES, grad * columns[position])
    wholes = totals(w0, w1, w2, w3) + totals(w4, w5, w4, w5)
    for position in range(MAX_PINS):
        scratch[_WHOLE + position] = wholes[position]


@kernel
def _backward(
    bits: np.ndarray,
    addresses: np.ndarray,
    tables: np.ndarray,
    candidates: np.ndarray,
    destinations: np.ndarray,
    grad_outputs: np.ndarray,
    factors: np.ndarray,
    alpha: float,
    beta: float,
    scratch: np.ndarray,
    grad_tables: np.ndarray,
    grad_scores: np.ndarray,
    grad_rows: np.ndarray,
) -> None:
    luts, entries = tables.shape
    k, blocks = len(destinations) // luts, bits.shape[1]
    samples, luts_per_row, last = blocks * LANES, luts // len(grad_outputs), len(candidates) - 1
    zero = broadcast(np.float32(0))
    for lut in range(luts):
        row = lut // luts_per_row
        # Four sets of bins, because neighbouring samples often share an address and would wait on each other.
        for i in range(4):
            store(scratch, i * _ENTRIES, broadcast_strip(np.float32(0)))
        grads, own = grad_outputs[row], addresses[lut]
        for first in range(0, samples, 4):
            s0, s1, s2, s3 = np.uint64(first), np.uint64(first + 1), np.uint64(first + 2), np.uint64(first + 3)
            b0, b1 = own[s0], np.uint64(own[s1] + _ENTRIES)
            b2, b3 = np.uint64(own[s2] + 2 * _ENTRIES), np.uint64(own[s3] + 3 * _ENTRIES)
            added = scratch[b0] + grads[s0], scratch[b1] + grads[s1], scratch[b2] + grads[s2], scratch[b3] + grads[s3]
            scratch[b0], scratch[b1], scratch[b2], scratch[b3] = added
        for i in range(1, 4):
            store(scratch, 0, load_strip(scratch, 0) + load_strip(scratch, i * _ENTRIES))
        if entries == _ENTRIES:
            store(grad_tables, lut * entries, load_strip(scratch, 0))
        else:
            for a in range(entries):
                grad_tables[lut, a] = scratch[a]
        if last < 0 and len(grad_rows) == 0:
            continue

        # The CPU foresees neither so many rows of candidates at once, nor which bits they name.
        for slot in range(last + 1):
            prefetch(candidates, slot * len(destinations) + lut * k + 2 * LANES)
            prefetch(grad_scores, slot * len(destinations) + lut * k + 2 * LANES)
            if bits.nbytes > _CACHED_BYTES:
                for position in range(k):
                    prefetch(bits, candidates[np.uint64(slot), np.uint64(lut * k + position)] * blocks)
        if WIDE:
            _pins_by_permuting(tables, lut, addresses, grad_outputs, row, alpha, beta, scratch)
        else:
            _pins_by_gathering(tables, lut, addresses, grad_outputs, row, factors, scratch)
        for position in range(k):
            pin, start = np.uint64(lut * k + position), _PINS + position * LANES
            if len(grad_rows):
                to = destinations[pin] * samples
                for block in range(blocks):
                    grad = load(scratch, start + block * MAX_PINS * LANES)
                    store(grad_rows, to + block * LANES, load(grad_rows, to + block * LANES) + grad)
            for slot in range(0, last + 1, 4):
                # Four candidates share each load; a short last set repeats its final one.
                second, third = slot + (slot < last), slot + 2 if slot + 2 < last else last
                slots = np.uint64(slot), np.uint64(second), np.uint64(third), np.uint64(third + (third < last))
                c0, c1 = candidates[slots[0], pin] * blocks, candidates[slots[1], pin] * blocks
                c2, c3 = candidates[slots[2], pin] * blocks, candidates[slots[3], pin] * blocks
                t0 = t1 = t2 = t3 = zero
                for block in range(blocks):
                    grad = load(scratch, start + block * MAX_PINS * LANES)
                    t0, t1 = add_where(bits, c0 + block, t0, grad), add_where(bits, c1 + block, t1, grad)
                    t2, t3 = add_where(bits, c2 + block, t2, grad), add_where(bits, c3 + block, t3, grad)
                sums = totals(t0, t1, t2, t3)
                for i in range(4):
                    grad_scores[slots[i], pin] = sums[i] + sums[i] - scratch[np.uint64(_WHOLE + position)]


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
    samples, factors = addresses.shape[1], _efd_factors(len(destinations) // len(tables), alpha, beta)
    grads = np.empty(tables.shape, np.float32), np.empty(candidates.shape, np.float32), aligned(rows, samples)
    scratch = aligned(_PINS + MAX_PINS * samples)
    _backward(bits, addresses, tables, candidates, destinations, grad_outputs, factors, alpha, beta, scratch, *grads)
    return grads
