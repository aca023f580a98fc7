"""Deciding one claim within a time limit."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hw_export.errors import ExportError
from hw_export.rules.claim import Claim
from hw_export.rules.device import Device
from hw_export.rules.nearest import nearest_violation
from hw_export.rules.region import Region
from hw_export.rules.sat.solver import Deadline, OutOfTime
from hw_export.rules.search import Search, take_turns

Verdict = Literal["proved", "violated", "undecided"]
_VERDICT_SHARE, _NEAREST_SHARE = 0.8, 0.1  # of the time limit
_KEPT_REGIONS = 8


@dataclass(frozen=True)
class Result:
    """What ``check`` found out about one rule.

    :param bounds: For each action or change that the rule names, two values that it stays between in the whole region.
    :param reached: The least and the greatest value that were seen there. Where they equal ``bounds``, those are exact.
    :param counterexample: A flat observation that violates the rule, followed by the registers if there are any.
    :param actions: What the named actions are at the counterexample.
    :param states: How many states were given or rolled out, ``inside`` how many lie in the region, and ``violating``
        how many violate the rule.
    :param seconds: The processor time until the verdict.
    :param safe_action: What the named actions are in the shell's safe action, if that breaks the rule. The rule is then
        violated even without a counterexample, unless the user has let the safe action override it.
    :param wrappers: Those that stood between the circuit and the environment in training. All values, in the rule and
        here, are then in the wrapped environment's units and not in the plant's.
    :param previous: Where a change is too large, the step before the counterexample. ``from_reset`` tells whether it
        starts an episode, so that ``predict`` replays the two from their sensors alone.
    """

    name: str
    verdict: Verdict
    bounds: dict[str, tuple[float, float]]
    reached: dict[str, tuple[float, float]]
    counterexample: tuple[float, ...] | None
    actions: dict[str, float] | None
    states: int
    inside: int
    violating: int
    seconds: float
    safe_action: dict[str, float] | None = None
    wrappers: tuple[str, ...] = ()
    previous: tuple[float, ...] | None = None
    from_reset: bool = False

    @property
    def exact(self) -> bool:
        return self.bounds == self.reached

    @property
    def share(self) -> float | None:
        """The share of all the states that violate the rule."""
        return self.violating / self.states if self.states else None

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"exact": self.exact, "share": self.share}


def decide(claim: Claim, device: Device, states: np.ndarray, seconds: float, exact_bounds: bool = True) -> Result:
    """:param states: Real ones, to count and to put a counterexample near. There may be none."""
    start, searches = time.process_time(), []
    inside, violating = np.zeros((2, len(states)), dtype=bool)
    for region, faults in claim.cases:
        searches.append(search := Search(device, region, claim.outputs, faults, usual_state(device, region, states)))
        own = region.contains(states)
        inside |= own
        violating[own] |= search.violates(search.note(states[own]))
    seen = states[violating]
    end, early = Deadline(seconds), Deadline(seconds * _VERDICT_SHARE)
    with suppress(OutOfTime):
        _settle(searches, end, early)
    took = time.process_time() - start
    with suppress(OutOfTime):
        for search in _one_by_one(searches) if exact_bounds else ():
            take_turns(search.tightenings(end))
    check_occupied(claim, searches)
    counterexample = actions = None
    if (verdict := _verdict(searches)) == "violated":
        if len(seen):
            state = seen[np.linalg.norm((seen - device.means) / device.spreads, axis=1).argmin()]
        else:
            guilty = next(search for search in searches if search.violation is not None)
            state = nearest_violation(guilty, Deadline(min(seconds * _NEAREST_SHARE, 2.0)))
        outputs = device.outputs(state[None])[0].tolist()
        counterexample, actions = tuple(state.tolist()), {name: outputs[i] for i, name in claim.outputs.items()}
    bounds = _ranges(claim, [search.possible for search in searches])
    reached = _ranges(claim, [search.reached for search in searches])
    counts = len(states), int(inside.sum()), len(seen)
    return Result(claim.name, verdict, bounds, reached, counterexample, actions, *counts, took, claim.safe_action)


def check_occupied(claim: Claim, searches: list[Search]) -> None:
    if all(search.vacant for search in searches):
        raise ExportError(f"{claim.place}: no whole numbers lie in all the ranges of {claim.name!r}. Mend one of them.")


def _settle(searches: list[Search], end: Deadline, early: Deadline) -> None:
    """Work on the verdict alone. Past ``early`` it shares the time with the bounds, in case there is none."""

    def decided() -> bool:
        return _verdict(searches) != "undecided"

    for search in searches:
        search.sample()
        end.check()
    for search in _one_by_one(searches):
        take_turns([search.enter(end)])
        take_turns(search.decisions(end), lambda: decided() or early.left <= 0)
    for search in _one_by_one(searches):
        take_turns([*search.tightenings(end), *search.decisions(end)], decided)


def _one_by_one(searches: list[Search]) -> Iterator[Search]:
    """The solvers of many regions would fill the memory."""
    for search in searches:
        yield search
        if len(searches) > _KEPT_REGIONS:
            search.models.clear()


def _verdict(searches: list[Search]) -> Verdict:
    if any(search.violation is not None for search in searches):
        return "violated"
    # Nothing is proved of a region that may be empty.
    settled = any(search.witnesses for search in searches) and not any(search.open_faults for search in searches)
    return "proved" if settled else "undecided"


def usual_state(device: Device, region: Region, states: np.ndarray) -> np.ndarray:
    """Return the point of the region that is nearest to the given states, or else to the training mean."""
    if len(states):
        gaps = np.linalg.norm((region.clip(states) - states) / device.spreads, axis=1)
        usual = states[np.lexsort((np.linalg.norm((states - device.means) / device.spreads, axis=1), gaps))[0]]
    point = region.point(usual if len(states) else device.means)
    assert isinstance(point, np.ndarray)
    return point


def _ranges(claim: Claim, known: list[dict[tuple[int, int], float]]) -> dict[str, tuple[float, float]]:
    ranges = {
        name: (0.0 - max(own[i, -1] for own in known), 0.0 + max(own[i, 1] for own in known))
        for i, name in claim.outputs.items()
    }
    return {name: (low, high) for name, (low, high) in ranges.items() if low <= high}
