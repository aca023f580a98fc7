"""Trying one safe set after another, until the checker accepts the guards of one."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.plant.guards.building import with_plan
from hw_export.plant.guards.choice import Chooser
from hw_export.plant.guards.doom import doomed_state
from hw_export.plant.guards.episodes import Steps, play
from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.gauges import Gauges
from hw_export.plant.guards.levers import Levers
from hw_export.plant.guards.region import Care, Rows, safe_rows
from hw_export.plant.guards.shape import Shape
from hw_export.plant.guards.starts import describe_box, start_within
from hw_export.plant.guards.window import bearing_ends, needed_ends, window, word_spans
from hw_export.plant.model import Plant
from hw_export.plant.polytope import Polytope
from hw_export.plant.verifier import verify
from hw_export.ports import Interface
from hw_export.ports.guards import fit_guards
from hw_export.rules.sat.solver import Deadline, OutOfTime

MAX_STATES, MAX_ACTIONS = 6, 4
_NO_SET = " No safe region was found. Wider limits, stronger actions, or less noise and delay make one more likely."


class _Attempt(NamedTuple):
    """
    :param modest: Bound every state that matters at both ends and within its words, and ask only for actions that the
        circuit's other guards allow everywhere.
    :param spread: How many times its own reach a state without limits is given.
    """

    care: Care
    modest: bool = False
    spread: float = 1.25


_FREE = _Attempt(Care(0.15, 0.005, 0.15, rows=150))
_LAWFUL = _Attempt(Care(0.6, 0.01, 0.14, lawful=True), modest=True)
_CAUTIOUS = _Attempt(Care(0.3, 0.02, 0.3, rows=200, strict=True), modest=True)
_FINE = _Attempt(Care(0.05, 0.002, 0.08))
_OTHERS = (
    _Attempt(replace(_FREE.care, boxed=1), modest=True),
    _Attempt(Care(1, 0.01, 0.14, lawful=True), modest=True),
    _Attempt(Care(0.4, 0.005, 0.07, rows=800, lawful=True), modest=True),
    *(_Attempt(replace(_FREE.care, boxed=share), modest=True) for share in (0.7, 0.5, 0.35, 0.2, 0.1)),
    *(_Attempt(replace(_LAWFUL.care, boxed=share), modest=True) for share in (0.5, 0.25)),
    _Attempt(Care(0.15, 0.01, 0.15), spread=4),
    _Attempt(Care(0.1, 0.004, 0.1, strict=True), modest=True),
    _Attempt(Care(0.015, 0.0005, 0.04)),
)


class Found(NamedTuple):
    """A safe set, with all that the guards for it are chosen from."""

    frame: Frame
    levers: Levers
    gauges: Gauges
    rows: Rows

    @property
    def holds_start(self) -> bool:
        start, within = self.frame.plant.start[self.frame.active], self.frame.window[self.frame.active]
        beyond = np.c_[start[:, 0] < within[:, 0], start[:, 1] > within[:, 1]] & self.frame.closed
        return not beyond.any() and bool(self.rows.shape.holds(Shape.box(*self.frame.start).corners).all())


@dataclass
class Search:
    """:param visited: Values of the sensors at which guards should seldom act, in place of the circuit's episodes."""

    plant: Plant
    circuit: Circuit
    interface: Interface
    visited: np.ndarray | None
    deadline: Deadline

    def run(self) -> tuple[Circuit, Polytope]:
        """Return the circuit with guards that the checker has accepted, and their set."""
        plant, missed, hindrance = self.plant, [], ""
        for found in self.sets():
            if not found.holds_start:
                missed.append(found)
                if len(missed) == 1 and (doom := doomed_state(plant, self.deadline)):
                    raise self._doomed(*doom, found)
            elif isinstance(result := self._guarded(found), str):
                hindrance = hindrance or result
            else:
                return result
        if not missed and (doom := doomed_state(plant, self.deadline)):
            raise self._doomed(*doom, None)
        if not plant.sensed.any():
            hindrance = f" No sensor reads the plant. Say under `sensors` what {plant.sensor_names[0]} reads."
        offers = (self._offer(found) for found in missed[:3])
        raise ExportError(
            "No guards were found that keep the plant's limits from this start, though some may exist."
            + (next(filter(None, offers), "") or hindrance or _NO_SET)
        )

    def sets(self) -> Iterator[Found]:
        plant, spans = self.plant, word_spans(self.plant, self.interface, self.circuit)
        needed, bearing = needed_ends(plant), bearing_ends(plant)
        fewest, most = (int(own.any(axis=1).sum()) for own in (needed, bearing))
        if fewest > MAX_STATES or len(plant.used_actions) > MAX_ACTIONS:
            raise ExportError(
                f"The plant's limits depend on {fewest} states, counting each step of a delay, and on "
                f"{len(plant.used_actions)} of the actions. Guards are found for up to {MAX_STATES} states and "
                f"{MAX_ACTIONS} actions. Simplify the plant, or put what a state can be under `unknown`."
            )
        first = (_FREE, _CAUTIOUS, _FINE, _LAWFUL) if fewest < 4 else (_FREE, _LAWFUL, _CAUTIOUS)
        choices = [needed, bearing] if fewest < most <= MAX_STATES else [needed]
        for (care, modest, spread), ends in product((*first, *_OTHERS), choices):
            if care.lawful and (ends is not choices[-1] or not plant.used_actions):
                continue
            closed = ends | ends.any(axis=1, keepdims=True) if modest else ends
            frame = Frame(plant, window(plant, spans, spread, modest), closed)
            levers, gauges = Levers(plant, self.circuit, self.interface, modest), Gauges(frame, self.interface)
            if rows := safe_rows(frame, levers, gauges, care, self.deadline):
                yield Found(frame, levers, gauges, rows)

    def _guarded(self, found: Found) -> tuple[Circuit, Polytope] | str:
        """Return the proved guards of a set, or else a sentence on what hindered them."""
        fixed = fit_guards(self.circuit, self.interface).guards
        visited: Steps | np.ndarray | None = self.visited
        if visited is None:
            visited = play(found.frame, found.levers, found.rows, self.circuit, self.interface, self.deadline)
        if (plan := Chooser(*found, fixed, visited, self.deadline).plan()) is None:
            others = ", and so may rules that leave more freedom" * bool(fixed)
            return f" A safe region was found, but no guards that keep it. Finer words or less noise may help{others}."
        circuit, polytope = (
            with_plan(self.circuit, plan, found.gauges.words, found.levers),
            found.frame.polytope(found.rows.shape),
        )
        gap = verify(found.frame.plant, circuit, self.interface, polytope, time.process_time() + self.deadline.left)
        if gap is None:
            return circuit, polytope
        self.deadline.check()
        return f" The checker refused the first that were tried. {gap.reason}"

    def _doomed(self, state: np.ndarray, steps: int, found: Found | None) -> ExportError:
        where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.plant.states, state, strict=True))
        fate = f"breaks one within {steps} step{'s' * (steps > 1)}, whatever the actions" if steps else "is beyond them"
        offer = (found and self._offer(found)) or " No other start was found from which guards keep them."
        return ExportError(f"No controller can keep the plant's limits from this start: {where} {fate}.{offer}")

    def _offer(self, found: Found) -> str:
        """Name a start near the given one, if guards can be proved from there in the time that is left."""
        if (start := start_within(found.frame, found.rows.shape)) is None:
            return ""
        frame = Frame(replace(self.plant, start=start), found.frame.window, found.frame.ends)
        try:
            if isinstance(self._guarded(found._replace(frame=frame)), str):
                return ""
        except OutOfTime:
            return ""
        return (
            f" Guards do keep them from `start: {describe_box(self.plant, start)}`. An export with that start draws "
            "all the states that they save."
        )
