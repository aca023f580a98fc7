"""The budget search's inner loops. Arrays are ``[feature, sample]``, and the loss is ``weights * (tanh - targets)**2``.

A table entry is a share between 0 and 1 here. ``hardness`` is how much of the loss of rounding it at random is charged:
at 0 the tables are a least-squares fit, and at 1 every best entry is 0 or 1.
"""

import numpy as np

from sb3_dwc.kernels.jit import kernel

_ONE, _HALF = np.float32(1), np.float32(0.5)


@kernel
def _tanh(x: np.float32) -> np.float32:
    """A rational approximation, within 1e-4, which the compiler can vectorise."""
    x = min(max(x, np.float32(-4.97)), np.float32(4.97))
    s = x * x
    above = np.float32(135135) + s * (np.float32(17325) + s * (np.float32(378) + s))
    return x * above / (np.float32(135135) + s * (np.float32(62370) + s * (np.float32(3150) + s * np.float32(28))))


@kernel
def _address(levels: np.ndarray, sums: np.ndarray, cuts: np.ndarray, pins: np.ndarray, address: np.ndarray) -> None:
    address[:] = 0
    for position in range(len(pins)):
        row, cut, weight = levels[sums[pins[position]]], np.uint8(cuts[pins[position]]), np.uint8(1 << position)
        for i in range(len(address)):
            address[i] |= weight if row[i] >= cut else np.uint8(0)


@kernel
def addresses_of(levels: np.ndarray, sums: np.ndarray, cuts: np.ndarray, pins: np.ndarray) -> np.ndarray:
    addresses = np.empty((len(pins), levels.shape[1]), np.uint8)
    for lut in range(len(pins)):
        _address(levels, sums, cuts, pins[lut], addresses[lut])
    return addresses


@kernel
def logits_of(
    addresses: np.ndarray, tables: np.ndarray, groups: np.ndarray, steps: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    logits = np.empty((len(bias), addresses.shape[1]), np.float32)
    for group in range(len(bias)):
        logits[group] = bias[group]
    for lut in range(len(tables)):
        row, table, address, step = logits[groups[lut]], tables[lut], addresses[lut], steps[lut]
        for i in range(len(row)):
            row[i] += (table[address[i]] - _HALF) * step
    return logits


@kernel
def _best_entry(pull: np.float32, mass: np.float32, hardness: np.float32) -> np.float32:
    """The share t that minimises ``mass * (t*t + hardness * t * (1 - t)) - 2 * pull * t``."""
    return min(
        max((pull - _HALF * hardness * mass) / (mass * (_ONE - hardness) + np.float32(1e-20)), np.float32(0)), _ONE
    )


@kernel
def _least_loss(pull: np.float32, mass: np.float32, hardness: np.float32) -> np.float32:
    t = _best_entry(pull, mass, hardness)
    return t * (mass * (t + hardness * (_ONE - t)) - pull - pull)


@kernel
def _tally(cells: np.ndarray, pairs: np.ndarray, totals: np.ndarray) -> None:
    """A complex number holds a pull and a mass, so that one addition serves both."""
    totals[:] = 0
    for i in range(len(pairs)):
        totals[cells[i]] += pairs[i]


@kernel
def _best_move(
    joint: np.ndarray, whole: np.ndarray, table: np.ndarray, pins: int, hold: np.float32, hardness: np.float32
) -> tuple[np.float32, int, int]:
    """Return the least loss that moving one pin to a sum can give, that pin, and the threshold.

    :param joint: The tally by how many of the sum's thresholds are reached, and then by address.
    """
    entries = len(table)
    count = len(joint) // entries - 1
    pull, mass = np.empty((entries, count), np.float32), np.empty((entries, count), np.float32)
    for a in range(entries):
        below = np.complex64(0)
        for rank in range(count):
            below += joint[rank * entries + a]
            pull[a, rank], mass[a, rank] = below.real, below.imag
    losses, best = np.empty(count, np.float32), (np.float32(np.inf), 0, 0)
    for pin in range(pins):
        losses[:] = 0
        for pair in range(entries // 2):
            a = pair + (pair & -(1 << pin))
            b = a + (1 << pin)
            held, total = hold * _HALF * (table[a] + table[b]), whole[a] + whole[b]
            for rank in range(count):
                p, m = pull[a, rank] + pull[b, rank], mass[a, rank] + mass[b, rank]
                losses[rank] += _least_loss(p + held, m + hold, hardness) + _least_loss(
                    total.real - p + held, max(total.imag - m, np.float32(0)) + hold, hardness
                )
        for rank in range(count):
            if losses[rank] < best[0]:
                best = (losses[rank], pin, rank)
    return best


@kernel
def refit_luts(
    order: np.ndarray,
    offers: np.ndarray,
    ranks: np.ndarray,
    first: np.ndarray,
    cuts: np.ndarray,
    circuit: tuple[np.ndarray, ...],
    loss: tuple[np.ndarray, np.ndarray, np.ndarray],
    masses: np.ndarray,
    hardness: np.float32,
    prior: float,
) -> None:
    """Give each LUT in turn its best table, and move one of its pins to an offered sum if that pays.

    :param ranks: How many of each sum's thresholds a sample reaches. Those of sum s are bits ``first[s]`` onwards,
        and bit i is set from rank ``cuts[i]``.
    :param masses: Receives the curvature of the loss along each entry.
    :param prior: How many average samples hold an entry to its old value, so that rare addresses do not fit noise.
    """
    (sums, pins, tables, groups, steps), (logits, targets, weights) = circuit, loss
    samples, entries = ranks.shape[1], tables.shape[1]
    address, cell, pairs = np.empty(samples, np.uint8), np.empty(samples, np.uint16), np.empty(samples, np.complex64)
    parts, whole, old = pairs.view(np.float32), np.empty(entries, np.complex64), np.empty(entries, np.float32)
    for turn in range(len(order)):
        lut = order[turn]
        table, step = tables[lut], steps[lut]
        logit, target, weight = logits[groups[lut]], targets[groups[lut]], weights[groups[lut]]
        _address(ranks, sums, cuts, pins[lut], address)
        for i in range(samples):
            logit[i] -= step * table[address[i]]
        for i in range(samples):
            low = _tanh(logit[i])
            rise = _tanh(logit[i] + step) - low
            parts[2 * i], parts[2 * i + 1] = weight[i] * rise * (target[i] - low), weight[i] * rise * rise
        _tally(address, pairs, whole)
        hold, lowest, flipped, source, position = np.float32(prior * whole.sum().imag / samples + 1e-12), 0.0, 0, 0, 0
        for a in range(entries):
            old[a] = table[a]
            lowest += _least_loss(whole[a].real + hold * old[a], whole[a].imag + hold, hardness)
        for offer in offers[turn]:
            row, joint = ranks[offer], np.empty((first[offer + 1] - first[offer] + 1) * entries, np.complex64)
            for i in range(samples):
                cell[i] = np.uint16(row[i]) * np.uint16(entries) + address[i]
            _tally(cell, pairs, joint)
            least, pin, rank = _best_move(joint, whole, old, pins.shape[1], hold, hardness)
            if least < lowest:
                lowest, flipped, source, position = least, 1 << pin, first[offer] + rank, pin
        if flipped:
            pins[lut, position] = source
            _address(ranks, sums, cuts, pins[lut], address)
            _tally(address, pairs, whole)
        for a in range(entries):
            held = hold * _HALF * (old[a] + old[a ^ flipped])
            table[a] = _best_entry(whole[a].real + held, whole[a].imag + hold, hardness)
            masses[lut, a] = whole[a].imag / samples
        for i in range(samples):
            logit[i] += step * table[address[i]]


@kernel
def flip_costs(
    levels: np.ndarray,
    bands: np.ndarray,
    addresses: np.ndarray,
    circuit: tuple[np.ndarray, ...],
    loss: tuple[np.ndarray, np.ndarray, np.ndarray],
    costs: np.ndarray,
) -> None:
    """Add to ``costs[bit, level]`` what the loss gains if a bit flips at one level of its sum, within its band."""
    (sums, pins, tables, groups, steps), (logits, targets, weights) = circuit, loss
    samples, change = levels.shape[1], np.empty(tables.shape[1], np.float32)
    rows, shift = np.empty(samples + 1, np.uint32), np.empty(samples, np.float32)
    for bit in range(len(sums)):
        level, count = levels[sums[bit]], 0
        for i in range(samples):
            rows[count] = i
            count += (level[i] >= bands[bit, 0]) & (level[i] < bands[bit, 1])
        for group in range(len(logits)):
            shift[:count], read = 0, False
            for lut in range(len(pins)):
                mask = 0
                for position in range(pins.shape[1] if groups[lut] == group else 0):
                    mask |= (pins[lut, position] == bit) << position
                if mask:
                    read, address = True, addresses[lut]
                    for a in range(len(change)):
                        change[a] = steps[lut] * (tables[lut, a ^ mask] - tables[lut, a])
                    for j in range(count):
                        shift[j] += change[address[rows[j]]]
            logit, target, weight = logits[group], targets[group], weights[group]
            for j in range(count if read else 0):
                i = rows[j]
                now, then = _tanh(logit[i]), _tanh(logit[i] + shift[j])
                costs[bit, level[i]] += weight[i] * (then - now) * (then + now - target[i] - target[i]) / samples


@kernel
def sum_gradients(
    values: np.ndarray, sums: np.ndarray, cuts: np.ndarray, grad_bits: np.ndarray, width: float
) -> np.ndarray:
    """Each bit's gradient goes to its sum, weighted by a triangle around its threshold."""
    grads, inverse = np.zeros(values.shape, np.float32), np.float32(1 / width)
    for bit in range(len(sums)):
        value, grad, source, cut = values[sums[bit]], grads[sums[bit]], grad_bits[bit], np.float32(cuts[bit])
        for i in range(len(value)):
            grad[i] += source[i] * inverse * max(_ONE - abs(value[i] - cut) * inverse, np.float32(0))
    return grads


@kernel
def add_terms(values: np.ndarray, codes: np.ndarray, terms: np.ndarray, offsets: np.ndarray) -> None:
    """Add each sum's offset and its ``terms``, whose rows are (sum, code, shift, weight)."""
    for index in range(len(values)):
        for i in range(values.shape[1]):
            values[index, i] += offsets[index]
    for term in range(len(terms)):
        value, code = values[terms[term, 0]], codes[terms[term, 1]]
        shift, weight = np.int32(terms[term, 2]), np.float32(terms[term, 3])
        for i in range(len(value)):
            value[i] += weight * np.float32(np.int32(code[i]) >> shift)
