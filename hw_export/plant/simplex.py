"""The dual simplex method on a batch of small problems. Its answers are advice, which the caller checks."""

import numpy as np

_TOLERANCE, _MAX_STEPS = 1e-10, 200


def multipliers(
    gains: np.ndarray, rows: np.ndarray, room: np.ndarray, enough: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise ``gains @ e`` for e from -1 to 1 with ``rows @ e <= room``. Return the rows' multipliers, and e.

    :param enough: A problem is left once its maximum is known to be below this.
    """
    (count, given, width), unit = rows.shape, np.eye(rows.shape[2])
    lengths = np.abs(rows).sum(axis=2)
    lengths = np.where(lengths > 0, lengths, 1.0)
    rows = np.concatenate([rows / lengths[:, :, None], np.tile(np.vstack([unit, -unit]), (count, 1, 1))], axis=1)
    room = np.hstack([room / lengths, np.ones((count, 2 * width))])
    # The best corner of the box is a start. Slightly uneven gains keep the method from going round in circles.
    scale = np.abs(gains).sum(axis=1, keepdims=True) + 1e-100
    prices = np.abs(gains) + scale * 1e-11 * (1 + np.sqrt(np.arange(width)) % 1)
    basis, inverse = given + np.arange(width) + width * (gains < 0), np.where(gains < 0, -1.0, 1.0)[:, None] * unit
    found, points = np.zeros((count, given + 2 * width)), np.zeros((count, width))
    numbers, going = np.arange(count), np.ones(count, dtype=bool)
    for step in range(_MAX_STEPS):
        own, ends = np.arange(len(numbers)), np.take_along_axis(room, basis, 1)
        point = (inverse @ ends[:, :, None])[:, :, 0]
        excess = (rows @ point[:, :, None])[:, :, 0] - room
        entering = excess.argmax(axis=1)
        spare = (prices * ends).sum(axis=1) - enough
        still = going & (excess[own, entering] > _TOLERANCE) & (spare > -1e-6 * scale[:, 0]) & (step < _MAX_STEPS - 1)
        ended, going = going & ~still, still
        found[numbers[ended, None], basis[ended]], points[numbers[ended]] = prices[ended], point[ended]

        along = (rows[own, entering][:, None] @ inverse)[:, 0]
        ratios = np.where(along > 1e-9, prices / along, np.inf)
        leaving, length = ratios.argmin(axis=1), ratios.min(axis=1)
        if (empty := going & np.isinf(length)).any():  # No point meets the rows, so the bound falls without end.
            far = (4 * (np.abs(spare) + scale[:, 0]) / excess[own, entering])[empty]
            found[numbers[empty, None], basis[empty]] = prices[empty] - far[:, None] * along[empty]
            found[numbers[empty], entering[empty]], points[numbers[empty]] = far, point[empty]
            going &= ~empty
        if not going.any():
            break
        prices = np.maximum(prices - length[:, None] * along, 0.0)
        prices[own, leaving], basis[own, leaving] = length, entering
        column = inverse[own, :, leaving] / along[own, leaving, None]
        inverse -= column[:, :, None] * along[:, None]
        inverse[own, :, leaving] = column
        if going.mean() < 0.6:
            parts = numbers, rows, room, prices, basis, inverse, scale, enough, going
            numbers, rows, room, prices, basis, inverse, scale, enough, going = (part[going] for part in parts)
    return np.nan_to_num(found[:, :given] / lengths, posinf=0.0), np.nan_to_num(points).clip(-1, 1)
