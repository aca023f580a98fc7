"""Finding where something knocked a reading from its rest, as a load step does. No environment says when."""

from collections.abc import Sequence

import numpy as np

_FIRST_LOOK = 20  # Before this, the few readings at rest could lie close together by chance.


def find_upsets(errors: np.ndarray, floor: float, step: float = 0.0) -> list[int]:
    """Return the last position before each upset, in the errors under one set point.

    The later half of the time since the last event shows how much the reading still moves. Where it only creeps up
    from one side, the last eighth is enough.

    :param floor: The least departure that counts.
    :param step: That of the set point at the start. A reading that has yet to answer it is not at rest, only late.
    """
    found, start = [], 0
    answered = np.flatnonzero((errors - errors[0]) * step >= 0.1 * step**2)
    age = max(_FIRST_LOOK, 2 * int(answered[0]) if len(answered) else len(errors))
    while (now := start + age) < len(errors):
        rest = errors[now - age // 2 : now]
        gone = _departure(rest, errors[now:], floor)
        if gone is None and rest.min() * rest.max() > 0:
            gone = _departure(rest[-max(_FIRST_LOOK // 2, age // 8) :], errors[now:], 4 * floor)
        if gone is None or _runs_away(errors[start:now]) or _hunts(float(errors[now - 1]), errors[now:]):
            age += max(1, age // 32)
        else:
            found.append(start := now + gone)
            age = _FIRST_LOOK
    return found


def _departure(rest: np.ndarray, later: np.ndarray, floor: float) -> int | None:
    """A smooth response stays near its recent range, even where it turns. An upset leaves it by a multiple."""
    ahead, low, high = later[: len(rest) // 2], rest.min(), rest.max()
    beyond, reach = np.maximum(ahead - high, low - ahead), np.arange(1, len(ahead) + 1) / len(rest)
    if not len(gone := np.flatnonzero(beyond > np.maximum((high - low) * (1 + 8 * reach), floor))):
        return None
    near = np.flatnonzero((beyond <= (high - low) * reach + floor / 8)[: gone[0]])
    return int(near[-1]) if len(near) else -1


def _runs_away(errors: np.ndarray) -> bool:
    """An unstable loop leaves every range too, but was doing so already."""
    first, second, third = (np.abs(part).max() for part in np.array_split(errors, 3))
    return bool(third > 2 * second > 4 * first > 0)


def _hunts(error: float, later: np.ndarray) -> bool:
    """Whether it sticks on one side of the set point, and goes on to swing about as far to both."""
    shares = later / error if error else 0 * later
    beyond = np.flatnonzero(shares < -0.5)
    return bool(len(beyond) and np.abs(shares).max() < 2 and shares[beyond[0] :].max() > 0.5)


def with_common(upsets: list[list[int]], otherwise: Sequence[int] = ()) -> tuple[list[list[int]], list[int]]:
    """Give every episode the upsets that a third of them have at about the same step, and return those steps too.

    Otherwise only the large ones would count, and the better of two controllers would be judged on the worse upsets.

    :param otherwise: The steps to take if these episodes show none.
    """
    common, left = [], np.sort([step for own in upsets for step in own])
    while len(left):
        ends = np.searchsorted(left, left + np.minimum(left // 10, 30) + 2, side="right")
        first = int(np.argmax(ends - np.arange(len(left))))
        if len(group := left[first : ends[first]]) < max(min(3, len(upsets)), len(upsets) / 3):
            break
        common.append(int(group[len(group) // 4]))  # They are seen late rather than early.
        left = left[np.abs(left - common[-1]) > max(_FIRST_LOOK, np.ptp(group))]
    common = sorted(common or otherwise)
    apart = [[step for step in common if all(abs(step - other) > _FIRST_LOOK for other in own)] for own in upsets]
    return [sorted(own + more) for own, more in zip(upsets, apart, strict=True)], common
