"""The labelled states that a student learns from."""

from collections.abc import Callable

import torch as th

from sb3_dwc.distillation.rollouts import States

_MAX_BYTES = 400_000_000
_PATIENCE = 25
_FAR_SHARE, _FEW_SENSORS = 0.03, 4  # With more sensors, a made-up state is ever less like one that can occur.


def with_far(met: States, far: States | None) -> States:
    """Add a few states from beyond those met."""
    if far is None:
        return met
    share = _FAR_SHARE * min(_FEW_SENSORS / met.values.shape[1], 1) ** 2
    rows = th.randint(len(far.values), (int(share * len(met.values)),))
    return States(*(th.cat([own, others[rows]]) for own, others in zip(met, far, strict=True)))


class Dataset:
    """The latest states, less the hopeless ones and those without a label.

    A cheetah on its back stays there, and the teacher's labels for that are noise which a small circuit cannot afford
    to learn. So a state is dropped once its episode has been far outside the teacher's range for ``_PATIENCE`` steps.

    :param first: The teacher's own rollouts, which set that range.
    :param far: States beyond those met, of which a few join each round.
    :param prepare: Maps the states that are kept to the form in which they are stored.
    """

    def __init__(
        self,
        first: States,
        far: States | None,
        capacity: int,
        prepare: Callable[[States], States] = lambda states: states,
    ) -> None:
        self._prepare, self._far = prepare, far
        low, high = first.values.amin(dim=0).median(dim=0).values, first.values.amax(dim=0).median(dim=0).values
        # A sensor that the teacher hardly ever moves, such as a contact or a goal, says nothing about being lost.
        margin = th.where(high > low, (high - low) / 2, th.inf)
        self._low, self._high = low - margin, high + margin
        self.demonstrated = self._hopeful(first)
        self.states = prepare(with_far(self.demonstrated, far))
        self._capacity = min(capacity, _MAX_BYTES // sum(column[0].nbytes for column in self.states))

    def _hopeful(self, states: States) -> States:
        inside = ((states.values >= self._low) & (states.values <= self._high)).all(dim=2)
        step = th.arange(len(inside))[:, None]
        keep = step - (step * inside).cummax(dim=0).values < _PATIENCE
        keep &= states.labels.isfinite().all(dim=2) & states.stakes.isfinite().all(dim=2)
        return States(*(column[keep] for column in states))

    def add(self, states: States) -> None:
        if not len((states := self._hopeful(states)).values):
            return
        pairs = zip(self.states, self._prepare(with_far(states, self._far)), strict=True)
        self.states = States(*(th.cat([old, new])[-self._capacity :] for old, new in pairs))

    def sample(self, size: int) -> States:
        rows = th.randint(len(self.states.values), (size,))
        return States(*(column.index_select(0, rows) for column in self.states))
