"""Searching one region: samples give the first bounds, and the solver improves them or proves that none is better."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from hw_export.rules.claim import Atom, Fault, happens
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.model import Model, Question
from hw_export.rules.sat.numbers import Steps, sum_at_most
from hw_export.rules.sat.solver import TRUE, Deadline

Task: TypeAlias = Generator[None, None, None]  # it yields to let others have a turn
Side: TypeAlias = tuple[int, int]  # an output, and 1 for its greatest value or -1 for its least

SAMPLES = 256
_REACH = 3.0  # how many standard deviations samples stray where the region is open
_PATIENCE, _REWORKS = 3, 12  # tries in vain, before climbing and reworking give up
_DISAGREE = "The solver's clauses disagree with the circuit. This is a bug in sb3-dwc: please report it."


def take_turns(tasks: Iterable[Task], until: Callable[[], bool] = lambda: False) -> None:
    waiting = deque(tasks)
    while waiting and not until():
        task = waiting.popleft()
        if next(task, task) is None:
            waiting.append(task)


def answer(question: Question) -> np.ndarray | None:
    while not (outcome := answer_soon(question))[0]:
        pass
    return outcome[1]


def answer_soon(question: Question) -> tuple[bool, np.ndarray | None]:
    """Return whether one turn answers the question, and the answer."""
    try:
        next(question)
    except StopIteration as end:
        return True, end.value
    return False, None


class Search:
    """What is known of a region. Each side's value is taken times its sign, so that greater is always further out.

    :param near: Where to put the sensors that an answer leaves free.
    """

    def __init__(
        self, device: Device, region: Region, outputs: Iterable[int], faults: Sequence[Fault], near: np.ndarray
    ) -> None:
        self.device, self.region, self.faults, self.near = device, region, faults, region.clip(near)
        self.possible = {
            (output, sign): sign * end
            for output in outputs
            for sign, end in zip((-1, 1), device.extent(output), strict=True)
        }
        self.reached = dict.fromkeys(self.possible, -np.inf)
        self.witnesses: dict[Side, np.ndarray] = {}
        self.violation: np.ndarray | None = None
        self.models: dict[tuple[int, ...], Model] = {}
        self.vacant = False
        self._refuted: set[Fault] = set()
        self._freedom = 0.4  # the share of the sensors that `_rework` frees
        self._rng = np.random.default_rng(0)

    @property
    def open_faults(self) -> list[Fault]:
        return [fault for fault in self.faults if fault not in self._refuted and all(map(self._may_hold, fault))]

    def violates(self, outputs: np.ndarray) -> np.ndarray:
        return happens(self.faults, outputs)

    def distances(self, states: np.ndarray) -> np.ndarray:
        return np.linalg.norm((states - self.near) / self.device.spreads, axis=1)

    def note(self, states: np.ndarray) -> np.ndarray:
        """Run the circuit on states of the region, keep what they show, and return the outputs."""
        outputs = self.device.outputs(states)
        for output, sign in self.reached if len(states) else ():
            best = np.argmax(sign * outputs[:, output])
            if (value := float(sign * outputs[best, output])) > self.possible[output, sign]:
                raise AssertionError(_DISAGREE)
            if value > self.reached[output, sign]:
                self.reached[output, sign], self.witnesses[output, sign] = value, states[best].copy()
        if len(bad := states[self.violates(outputs)]):
            bad = bad if self.violation is None else np.vstack([self.violation, bad])
            self.violation = bad[self.distances(bad).argmin()]
        return outputs

    def sample(self, count: int = SAMPLES) -> None:
        states = np.vstack([self.near, self.random_states(count)])
        self.note(states[self.region.contains(states)])

    def climb(self, side: Side, deadline: Deadline) -> None:
        """Change a few sensors of the best state at a time, for as long as that helps."""
        failures = 0
        while side in self.witnesses and failures < _PATIENCE:
            deadline.check()
            before, start = self.reached[side], self.witnesses[side]
            changed = self._rng.random((SAMPLES, len(start))) < max(2 / len(start), 0.03)
            states = np.where(changed, self.random_states(SAMPLES), start)
            values = side[1] * self.note(states := states[self.region.contains(states)])[:, side[0]]
            failures = 0 if self.reached[side] > before else failures + 1
            if failures and len(level := states[values == before]):  # walk along a plateau
                self.witnesses[side] = level[0]

    def model(self, outputs: Iterable[int], deadline: Deadline) -> Model:
        """A model for each output is quicker than one for all, which would have to be satisfied whole."""
        if (key := tuple(sorted(set(outputs)))) not in self.models:
            self.models[key] = Model(self.device, self.region, key, deadline)
        self.models[key].solver.deadline = deadline
        return self.models[key]

    def enter(self, deadline: Deadline) -> Task:
        """Find a first state where the samples missed the region. Every fault is refuted if it has none."""
        if not self.witnesses and not self.vacant:
            state = yield from self.model((), deadline).find([], self.near)
            if state is None:
                self._refuted.update(self.faults)
                self.possible, self.vacant = dict(self.reached), True
            else:
                self.note(state[None])

    def look_for(self, fault: Fault, deadline: Deadline, part: Region | None = None) -> Question:
        model = self.model((output for atom in fault for output, _ in atom.weights), deadline)
        state = yield from model.find([_literal(model, atom) for atom in fault], self.near, part)
        if state is not None and not self.violates(self.note(state[None]))[0]:
            raise AssertionError(_DISAGREE)
        return state

    def decisions(self, deadline: Deadline) -> list[Task]:
        return [self._decide(fault, deadline) for fault in self.open_faults]

    def tightenings(self, deadline: Deadline) -> list[Task]:
        return [self.tighten(side, deadline) for side in self.possible]

    def _decide(self, fault: Fault, deadline: Deadline) -> Task:
        """Find a state where the fault happens, or refute it."""
        side = None
        if len(fault) == 1 and len(fault[0].weights) == 1:
            ((output, weight),) = fault[0].weights
            self.climb(side := (output, -1 if weight > 0 else 1), deadline)
        for _ in self.look_for(fault, deadline) if self.violation is None else ():
            if side:
                self._rework(side, deadline)
            yield
            if self.violation is not None:
                return
        if self.violation is None:
            self._refuted.add(fault)
            if side:
                values = self._steps(side, deadline)[1].values
                safe = values[abs(weight) * -values > fault[0].limit]
                self.possible[side] = min(self.possible[side], float(safe.max(initial=-np.inf)))

    def tighten(self, side: Side, deadline: Deadline, enough: float = -np.inf) -> Task:
        """Bring together what is reached and what is possible, or show that nothing is beyond ``enough``."""
        if self.possible[side] <= max(self.reached[side], enough):
            return
        model, steps = self._steps(side, deadline)
        self.possible[side] = min(self.possible[side], float(steps.values[-1]))
        # One more than the best is the question that ends the search. While it resists, easier ones lower the ceiling.
        from_below = True
        while self.possible[side] > (floor := max(self.reached[side], enough)):
            left = steps.values[(steps.values > floor) & (steps.values <= self.possible[side])]
            # A direct path has thousands of values, too many to climb one by one.
            halved = self.device.path(side[0]) is not None
            target = left[len(left) // 2 * halved] if from_below and len(left) else self.possible[side]
            answered, state = answer_soon(model.find([steps.at_least(target)], self.near))
            if state is not None:
                if side[1] * self.note(state[None])[0, side[0]] < target:
                    raise AssertionError(_DISAGREE)
            elif answered:
                self.possible[side] = float(steps.values[steps.values < target].max(initial=-np.inf))
            elif not (from_below := not from_below):
                self._rework(side, deadline)
            else:
                yield

    def _rework(self, side: Side, deadline: Deadline) -> None:
        """Pin some sensors of the best state and let the solver choose the others, which is a far easier question."""
        (model, steps), failures = self._steps(side, deadline), 0
        while side in self.witnesses and failures < _REWORKS and self.reached[side] < self.possible[side]:
            start = self.witnesses[side]
            reach = np.where(self._rng.random(len(start)) < self._freedom, np.inf, 0)
            part = self.region.within(start - reach, start + reach)
            answered, state = answer_soon(model.find([steps.above(self.reached[side])], start, part, briefly=True))
            if state is None:
                failures += 1
                self._freedom = min(self._freedom * 1.1, 0.9) if answered else self._freedom / 1.2
            else:
                self.note(state[None])

    def _steps(self, side: Side, deadline: Deadline) -> tuple[Model, Steps]:
        model = self.model([side[0]], deadline)
        return model, model.outputs[side[0]] if side[1] > 0 else -model.outputs[side[0]]

    def _may_hold(self, atom: Atom) -> bool:
        return sum(abs(w) * -self.possible[output, -1 if w > 0 else 1] for output, w in atom.weights) <= atom.limit

    def random_states(self, count: int) -> np.ndarray:
        """Some lie on the faces of the box, where extremes often are."""
        reach = _REACH * self.device.spreads
        low, high = np.maximum(self.region.low, self.near - reach), np.minimum(self.region.high, self.near + reach)
        return self.region.clip(low + (high - low) * self._rng.uniform(-0.1, 1.1, (count, len(low))))


def _literal(model: Model, atom: Atom) -> int:
    terms = [model.outputs[i].mapped(model.solver, weight * model.outputs[i].values) for i, weight in atom.weights]
    one, other, *_ = *terms, *[Steps(np.zeros(1), [TRUE])] * 2
    return sum_at_most(model.solver, other, one, atom.limit)
