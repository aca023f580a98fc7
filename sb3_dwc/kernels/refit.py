"""Exact coordinate descent on the last two layers: refit one LUT at a time, and move a pin where that pays.

Bits are ``uint8 [feature, sample]``. The loss is ``weights * (actions[popcount] - targets)**2``, each indexed by
group first. Given the rest of the circuit, a LUT's best table follows from one histogram over its addresses.
"""

import numpy as np

from sb3_dwc.kernels.jit import kernel


@kernel
def addresses_of(bits: np.ndarray, pins: np.ndarray, addresses: np.ndarray) -> None:
    addresses[:] = 0
    for position in range(len(pins)):
        row, weight = bits[pins[position]], np.uint8(1 << position)
        for sample in range(len(addresses)):
            addresses[sample] += row[sample] * weight


@kernel
def _refit_lut(
    costs: np.ndarray, bits: np.ndarray, pins: np.ndarray, table: np.ndarray, addresses: np.ndarray, offers: np.ndarray
) -> None:
    """Update ``pins``, ``table`` and ``addresses``. ``costs`` is what an output of 1 costs more than a 0."""
    k, entries = len(pins), len(table)
    joint, merged, best = np.empty((2, 2 * entries), np.float32), np.empty(entries), np.zeros(entries)
    for sample in range(len(costs)):
        best[addresses[sample]] += costs[sample]
    lowest, position, source = np.minimum(best, 0).sum(), -1, 0
    for offer in offers:
        # One histogram with the offered bit as a further pin prices it in place of each of the others.
        joint[:] = 0
        row, high = bits[offer], np.uint8(entries)
        for pair in range(len(costs) // 2):
            even, odd = np.uint32(2 * pair), np.uint32(2 * pair + 1)
            joint[0, np.uint8(addresses[even] + row[even] * high)] += costs[even]
            joint[1, np.uint8(addresses[odd] + row[odd] * high)] += costs[odd]
        for pin in range(k):
            merged[:] = 0
            for entry in range(2 * entries):
                merged[entry & (entries - 1) & ~(1 << pin) | entry >> k << pin] += joint[0, entry] + joint[1, entry]
            total = 0.0
            for entry in range(entries):
                total += min(merged[entry], 0.0)
            if total < lowest - 1e-4 * abs(lowest):
                lowest, position, source = total, pin, offer
                best[:] = merged
    if position >= 0:
        pins[position] = source
        addresses_of(bits, pins, addresses)
    for entry in range(entries):
        if best[entry] != 0:
            table[entry] = best[entry] < 0


@kernel
def refit_last(
    luts: np.ndarray,
    offers: np.ndarray,
    bits: np.ndarray,
    layer: tuple[np.ndarray, np.ndarray, np.ndarray],
    counts: np.ndarray,
    loss: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Refit ``luts`` of the last layer, given as (pins, tables, addresses), and keep ``counts`` up to date."""
    (pins, tables, addresses), (actions, targets, weights) = layer, loss
    costs = np.empty(counts.shape[1], np.float32)
    for i in range(len(luts)):
        lut = luts[i]
        group, table, address = lut // (len(pins) // len(counts)), tables[lut], addresses[lut]
        count, action, target, weight = counts[group], actions[group], targets[group], weights[group]
        for sample in range(len(costs)):
            others = np.uint32(count[sample] - table[address[sample]])
            count[sample], low, high = others, action[others], action[np.uint32(others + 1)]
            costs[sample] = weight[sample] * (high - low) * (high + low - target[sample] - target[sample])
        _refit_lut(costs, bits, pins[lut], table, address, offers[i])
        for sample in range(len(costs)):
            count[sample] += table[address[sample]]


@kernel
def refit_hidden(
    luts: np.ndarray,
    offers: np.ndarray,
    bits: np.ndarray,
    layer: tuple[np.ndarray, np.ndarray, np.ndarray],
    last: tuple[np.ndarray, np.ndarray, np.ndarray],
    counts: np.ndarray,
    loss: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Refit ``luts`` of the layer before the last, given as (pins, tables, outputs), and keep the rest up to date."""
    (pins, tables, outputs), (last_pins, last_tables, last_addresses), (actions, targets, weights) = layer, last, loss
    groups, samples = counts.shape
    costs, address = np.empty(samples, np.float32), np.empty(samples, np.uint8)
    shifts, masks = np.empty(counts.shape, np.int32), np.empty(len(last_pins), np.uint8)
    steps = np.empty(last_tables.shape[1], np.int32)
    for i in range(len(luts)):
        lut, table, output = luts[i], tables[luts[i]], outputs[luts[i]]
        # How each popcount would shift if this LUT's output flipped.
        reached = np.zeros(groups, np.bool_)
        for reader in range(len(last_pins)):
            masks[reader] = 0
            for position in range(last_pins.shape[1]):
                masks[reader] |= (last_pins[reader, position] == lut) << position
            if masks[reader]:
                group = reader // (len(last_pins) // groups)
                shift, reader_address = shifts[group], last_addresses[reader]
                if not reached[group]:
                    shift[:], reached[group] = 0, True
                for entry in range(len(steps)):
                    steps[entry] = np.int32(last_tables[reader, entry ^ masks[reader]]) - last_tables[reader, entry]
                for sample in range(samples):
                    shift[sample] += steps[reader_address[sample]]
        if not reached.any():
            continue
        costs[:] = 0
        for group in np.flatnonzero(reached):
            count, action, target, weight = counts[group], actions[group], targets[group], weights[group]
            shift = shifts[group]
            for sample in range(samples):
                now, then = action[np.uint32(count[sample])], action[np.uint32(count[sample] + shift[sample])]
                costs[sample] += weight[sample] * (then - now) * (then + now - target[sample] - target[sample])
        for sample in range(samples):
            costs[sample] = -costs[sample] if output[sample] else costs[sample]

        addresses_of(bits, pins[lut], address)
        _refit_lut(costs, bits, pins[lut], table, address, offers[i])

        flipped = address
        for sample in range(samples):
            flipped[sample] = table[address[sample]] ^ output[sample]
        output ^= flipped
        for group in np.flatnonzero(reached):
            count, shift = counts[group], shifts[group]
            for sample in range(samples):
                count[sample] += shift[sample] * flipped[sample]
        for affected in np.flatnonzero(masks):
            reader_address, mask = last_addresses[affected], masks[affected]
            for sample in range(samples):
                reader_address[sample] ^= mask * flipped[sample]
