"""Some outputs of a circuit as clauses, with only what they depend on and what the region leaves open."""

from collections.abc import Generator, Iterable, Sequence
from functools import reduce
from itertools import permutations
from operator import or_
from typing import TypeAlias

import numpy as np

from hw_export.circuit import Direct, Limit
from hw_export.circuit.bisection import least_float
from hw_export.circuit.guards import nearest_first
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.adders import total_at_least
from hw_export.rules.sat.encoder import Encoder
from hw_export.rules.sat.numbers import Steps, greater
from hw_export.rules.sat.solver import FALSE, TRUE, Deadline, Solver

# It yields whenever the solver has searched for a while in vain, and returns a state, or None if there is none.
Question: TypeAlias = Generator[None, None, np.ndarray | None]

_MOST_TO_CLUSTER = 512


class Model:
    """``driven`` has each continuous action, or choice, before it is rounded to its port, as a register takes it.

    :param bits: Further thermometer bits that ``encoder.within`` will be asked about.
    :param solver: That of another model, to ask about both at once.
    """

    def __init__(
        self,
        device: Device,
        region: Region,
        outputs: Sequence[int],
        deadline: Deadline,
        bits: Iterable[int] = (),
        solver: Solver | None = None,
    ) -> None:
        self.solver, self._device, self._region = solver or Solver(deadline), device, region
        circuit = self._circuit = device.circuit
        groups = sorted({group for output in outputs for group in self._groups_of(output)})
        live = [np.unique(np.concatenate([np.zeros(0, int), *(circuit.groups[group].bits for group in groups)]))]
        for layer in reversed(circuit.layers):
            live.insert(0, np.setdiff1d(layer.pins[live[0]], [-1]))
        self._guards = device.design.thermometer.regions
        limits = (own for output in outputs for own in (*device.limits.get(output, ()), *device.rates.get(output, ())))
        guarding = (self._guards[guard].bits for guard, _ in limits)
        self.encoder = Encoder(self.solver, device, region, {*live[0].tolist(), *bits}.union(*guarding))
        self._signals, self._supports = self._network(live)
        self._scores = {group: self._score(group) for group in groups}
        self.driven = {output: self._output(output) for output in outputs}
        self.outputs = {i: own.mapped(self.solver, device.delivered(i, own.values)) for i, own in self.driven.items()}

    def find(
        self, literals: list[int], near: np.ndarray, part: Region | None = None, briefly: bool = False
    ) -> Question:
        """Look for a state, in the region or a part of it, that makes all the literals true."""
        assumptions = literals + (self.encoder.assumptions(part) if part else [])
        while (answer := FALSE not in assumptions and self.solver.solve(assumptions, briefly)) is not False:
            if answer is None:
                yield
            elif (state := self.encoder.solution(part or self._region, near)) is not None:
                return state
        return None

    def _groups_of(self, output: int) -> tuple[int, ...]:
        actions = self._circuit.actions
        return actions[output].groups if output < len(actions) else (output - len(actions),)

    def _network(self, live: list[np.ndarray]) -> tuple[dict[int, int], dict[int, int]]:
        """Return a literal for each live LUT of the last layer, and a mask of the open sources that it depends on."""
        sources, limits = (own.tolist() for own in self._device.design.thermometer[:2])
        signals = {bit: self.encoder.bit(bit) for bit in live[0].tolist()}
        supports = {bit: 1 << sources[bit] for bit in signals}
        for depth, (layer, luts) in enumerate(zip(self._circuit.layers, live[1:], strict=True)):
            inputs, below, signals, supports = signals | {-1: FALSE}, supports, {}, {}
            for lut, pins, table in zip(
                luts.tolist(), layer.pins[luts].tolist(), layer.tables[luts].tolist(), strict=True
            ):
                if lut % 1024 == 1023:
                    self.solver.deadline.check()
                unknown = [(place, pin) for place, pin in enumerate(pins) if abs(inputs[pin]) != TRUE]
                implied = [
                    (i, j)
                    for (i, one), (j, other) in permutations(unknown, 2)
                    if inputs[one] == inputs[other]
                    or (depth == 0 and sources[one] == sources[other] and limits[one] >= limits[other])
                ]
                signals[lut] = self.solver.lookup(table, [inputs[pin] for pin in pins], implied)
                supports[lut] = reduce(or_, (below[pin] for _, pin in unknown), 0)
        return signals, supports

    def _score(self, index: int) -> Steps:
        group = self._circuit.groups[index]
        least, terms, supports = int(group.offset), [], []
        for bit, times in zip(*(own.tolist() for own in np.unique(group.bits, return_counts=True)), strict=True):
            if abs(self._signals[bit]) != TRUE:
                terms.append(Steps(np.array([0, times]), [TRUE, self._signals[bit]]))
                supports.append(self._supports[bit])
            least += times * (self._signals[bit] == TRUE)
        counts = np.arange(sum(term.values[1] for term in terms) + 1)
        count = Steps.of(counts, total_at_least(self.solver, terms, counts, _related_first(supports)))
        return count.mapped(self.solver, group.table[least + count.values])

    def _output(self, output: int) -> Steps:
        scores = [self._scores[group] for group in self._groups_of(output)]
        limits = self._device.limits.get(output, [])
        if output < len(self._circuit.actions) and self._circuit.actions[output].discrete:
            acting = [(self.encoder.within(self._guards[guard].bits), limit) for guard, limit in limits]
            return self._guard_choice(self._argmax(scores), len(scores), acting)
        free = self._direct(path, scores[0]) if (path := self._device.path(output)) else scores[0]
        free = self._paced(free, output) if output in self._device.grids else free
        return self._clamp(free, self.floor(output, 1), -self.floor(output, -1)) if limits else free

    def floor(self, output: int, sign: int) -> Steps:
        """Return the least that the guards' ranges allow of an action times ``sign``."""
        limits, ends = self._device.limits[output], sign * self._device.ends[output][:, int(sign < 0)]
        kept, cases = [], [TRUE]
        for index in np.argsort(-ends, kind="stable").tolist():
            kept.append(index)
            cases.append(self.encoder.within(self._guards[limits[index][0]].bits))
            if cases[-1] == TRUE:  # it acts in the whole region, so looser ends cannot matter
                break
        return Steps.one_of(self.solver, np.append(-np.inf, ends[kept]), cases)

    def _paced(self, free: Steps, output: int) -> Steps:
        """Round an action to its words, and limit its change. All is counted in places of the grid."""
        solver, grid = self.solver, self._device.grids[output]
        wish, places = free.mapped(solver, grid.places(free.values)), np.arange(1 << grid.bits)
        starts = least_float(lambda values: grid.places(values) > places[:-1], len(places) - 1, np.float64)
        ladder = self.encoder.ladder(self._circuit.rates[output][0][1].source)
        last = np.array([TRUE, *map(ladder.at_least, starts.tolist()), FALSE])
        literals = list(map(wish.at_least, places.tolist()))
        for guard, rate in self._device.rates.get(output, ()):
            acts = self.encoder.within(self._guards[guard].bits)
            raised, allowed = (last[(places - steps).clip(0, len(places))].tolist() for steps in rate.steps)
            literals = [
                solver.any_of([solver.all_of([acts, must]), solver.all_of([own, solver.any_of([-acts, may])])])
                for own, must, may in zip(literals, raised, allowed, strict=True)
            ]
        return Steps.of(grid.at(places), literals)

    def _direct(self, path: Direct, correction: Steps) -> Steps:
        terms = self.encoder.addends(self._circuit.sums[path.sum].terms)
        terms.append(Steps(correction.values.astype(np.int64), correction.literals))
        words = np.arange(path.low, path.high + 1)
        level = Steps.of(words, [TRUE, *total_at_least(self.solver, terms, words[1:] << path.shift)])
        return level.mapped(self.solver, path.values(level.values, self._circuit.action_dtype))

    def _argmax(self, scores: list[Steps]) -> Steps:
        """The first highest score is the last one that exceeds all before it."""
        solver, best, leads = self.solver, scores[0], []
        for score in scores[1:]:
            leads.append(solver.any_of(solver.all_of([own, -best.at_least(v)]) for v, own in zip(*score, strict=True)))
            best = greater(solver, best, score)
        literals = [FALSE]
        for lead in reversed(leads):
            literals.append(solver.any_of([literals[-1], lead]))
        return Steps.of(np.arange(len(scores), dtype=np.float64), [TRUE, *literals[:0:-1]])

    def _clamp(self, free: Steps, floor: Steps, ceiling: Steps) -> Steps:
        solver = self.solver
        under = solver.any_of(solver.all_of([own, -free.at_least(v)]) for v, own in zip(*floor, strict=True))
        values = reduce(np.union1d, (free.values, floor.values, ceiling.values))
        literals = []
        for value in (values := values[np.isfinite(values)])[1:]:
            raised = solver.all_of([under, floor.at_least(value)])
            literals.append(
                solver.any_of([raised, solver.all_of([-under, free.at_least(value), ceiling.at_least(value)])])
            )
        return Steps.of(values, [TRUE, *literals])

    def _guard_choice(self, free: Steps, count: int, acting: list[tuple[int, Limit]]) -> Steps:
        if not acting:
            return free
        solver, choices, cases = self.solver, [], []
        allowed = [solver.all_of(-guard for guard, limit in acting if i not in limit.choices) for i in range(count)]
        for own, waiting in zip(free.values.astype(int).tolist(), free.cases(solver), strict=True):
            for choice in nearest_first(own, count):
                choices.append(choice)
                cases.append(solver.all_of([waiting, allowed[choice]]))
                waiting = solver.all_of([waiting, -allowed[choice]])
            choices.append(own)
            cases.append(waiting)
        return Steps.one_of(solver, np.array(choices, dtype=np.float64), cases)


def _related_first(supports: list[int]) -> list[tuple[int, int]]:
    """Pair the LUTs that share the most sources, and then those pairs, so that a clash shows in a small count."""
    if not 2 < len(supports) <= _MOST_TO_CLUSTER:
        return []
    size = max(supports).bit_length() // 8 + 1
    reads = np.array([np.unpackbits(np.frombuffer(mask.to_bytes(size, "little"), np.uint8)) for mask in supports])
    rows = list(reads[:, reads.any(axis=0)].astype(np.float32))
    level, pairs = list(range(len(rows))), []
    while len(level) > 1:
        units = np.array([rows[node] / np.linalg.norm(rows[node]) for node in level])
        firsts, seconds = np.triu_indices(len(level), 1)
        order = np.argsort(-(units @ units.T)[firsts, seconds], kind="stable")
        alone, merged = dict(enumerate(level)), []
        for first, second in zip(firsts[order].tolist(), seconds[order].tolist(), strict=True):
            if first in alone and second in alone:
                pairs.append((alone.pop(first), alone.pop(second)))
                merged.append(len(rows))
                rows.append(rows[pairs[-1][0]] + rows[pairs[-1][1]])
        level = merged + list(alone.values())
    return pairs
