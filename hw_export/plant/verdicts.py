"""Deciding a plant's limits within a time limit: searches take turns, and only the checker's word counts as proof."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from hw_export.plant.cell_search import cell_searches
from hw_export.plant.cells import MAX_AXES
from hw_export.plant.certificate import Invariant, gap_in
from hw_export.plant.closed_loop import can_follow
from hw_export.plant.hostile import Hostile
from hw_export.plant.loop import Loop
from hw_export.plant.polytope import Polytope
from hw_export.plant.trajectory import Trajectory
from hw_export.rules.sat.solver import OutOfTime
from hw_export.rules.verdicts import Verdict

_FIRST_ROUNDS, _SOON = 4, 1.0


@dataclass(frozen=True)
class PlantResult:
    """What ``check`` found out about a plant's limits.

    :param any_policy: Whether the guards alone keep the limits, whatever the policy does.
    :param certificate: The file that holds the proof, if it could be written.
    :param trajectory: An episode that breaks a limit.
    :param reasons: Why the limits are undecided, and what would help.
    :param scope: What a proof covers beside the equations, and what it does not.
    :param tested_steps: How many of the environment's steps the equations were tested on.
    :param seconds: The processor time until the verdict.
    """

    name: str
    verdict: Verdict
    any_policy: bool
    certificate: str | None
    trajectory: Trajectory | None
    reasons: tuple[str, ...]
    scope: tuple[str, ...]
    tested_steps: int
    seconds: float

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


class Finding(NamedTuple):
    """A set that the checker has accepted, or a trajectory, or why there is neither."""

    invariant: Invariant | None = None
    trajectory: Trajectory | None = None
    reasons: tuple[str, ...] = ()


def decide(loop: Loop, polytopes: Iterable[Polytope] = ()) -> Finding:
    """Search until the loop's deadline.

    :param polytopes: Sets that the guards may have been made for. They are asked for only if that is worth the time.
    """
    hostile, searches = Hostile(loop), list[Iterator[Invariant | None]]()
    exhausted = False
    rounds, count = hostile.rounds(), len(loop.plant.states)
    with suppress(OutOfTime):
        whole = Polytope(loop.plant.keep[:, 0], loop.plant.keep[:, 1], np.zeros((0, count)), np.zeros(0))
        if _is_proof_soon(loop, whole):
            return Finding(whole)
        for _ in range(_FIRST_ROUNDS):
            if trajectory := next(rounds):
                return Finding(trajectory=trajectory)
        searches += iter([whole]), iter(polytopes), *cell_searches(loop, hostile.spans)
        spent, attacked = [0.0] * len(searches), 0.0
        while True:
            began = time.process_time()
            if not searches or 4 * attacked < sum(spent):
                if trajectory := next(rounds):
                    return Finding(trajectory=trajectory)
                attacked += time.process_time() - began
                continue
            turn = int(np.argmin(spent))
            try:
                found = next(searches[turn])
            except StopIteration:
                del searches[turn], spent[turn]
                exhausted = not searches
                continue
            if found and _is_proof(loop, found):
                return Finding(found)
            spent[turn] += time.process_time() - began
    return Finding(reasons=tuple(_reasons(loop, hostile, exhausted)))


def _is_proof_soon(loop: Loop, invariant: Invariant) -> bool:
    deadline, loop.deadline = loop.deadline, min(loop.deadline, time.process_time() + _SOON)
    gap, loop.deadline = gap_in(loop, invariant), deadline
    return gap is None


def _is_proof(loop: Loop, invariant: Invariant) -> bool:
    gap = gap_in(loop, invariant)
    if gap:
        loop.check_time()
    return gap is None


def _reasons(loop: Loop, hostile: Hostile, exhausted: bool) -> Iterator[str]:
    states, registers = len(loop.plant.states), sorted(set(loop.rules) & loop.core.read_positions - set(loop.ties))
    yield "Neither a proof nor an episode that breaks a limit was found."
    if nearest := hostile.nearest:
        yield f"The episode that came nearest took {nearest[0]} to {nearest[1]:.6g}."
    if states > MAX_AXES:
        yield f"The circuit's own actions are followed on at most {MAX_AXES} states, and this plant has {states}."
    elif states + len(registers) > MAX_AXES or not all(can_follow(loop, own) for own in registers):
        yield "The memory is too large to follow, so its registers were taken to hold anything."
    elif states + len(registers) > 3:
        yield "With more than three states and registers, a grid is seldom fine enough for the circuit's own actions."
    yield "More time will not give a proof." if exhausted else "A higher --time-limit allows a finer grid."
    yield "Guards from `sb3-dwc-export --guard`, wider limits or a narrower start make a proof easier."
