"""Two steps as clauses. Each has its own copy of the circuit, and the memory between them is learnt as it is needed.

Every register rises or falls with each thing that it reads. So where a solution gives one a value that it cannot have,
one clause rules that out for all readings that are no nearer to it.
"""

from collections.abc import Generator

import numpy as np

from hw_export.circuit.bisection import least_float
from hw_export.circuit.grid import finite
from hw_export.circuit.memory import LastAction
from hw_export.rules.changes.pairs import Cause, Pairs
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.model import Model
from hw_export.rules.sat.solver import FALSE, Deadline, Solver


class TwoSteps:
    """:param regions: Of the step before, and of the step at which the action changes."""

    def __init__(self, device: Device, regions: tuple[Region, Region], action: int, deadline: Deadline) -> None:
        self.solver, self._device, self._pairs = Solver(deadline), device, Pairs(device)
        self._regions, self._action, self._fresh = regions, action, self.solver.variable()
        second = Model(device, regions[1], [action], deadline, solver=self.solver)
        bounded = (regions[0].low != regions[1].low) | (regions[0].high != regions[1].high)
        read = {*second.encoder.ladders, *np.flatnonzero(bounded).tolist()}
        fed = {i: rule for i, rule in self._pairs.rules.items() if isinstance(rule, LastAction) and i in read}
        outputs = sorted({action, *(rule.action for rule in fed.values())})
        self._models = Model(device, regions[0], outputs, deadline, solver=self.solver), second
        for model in self._models:
            for position in range(len(device.means)):
                model.encoder.ladder(position)
        for number, rule in fed.items():
            driven, ladder = self._models[0].driven[rule.action], second.encoder.ladder(number)
            held = finite(rule.grid.nearest(driven.values.astype(device.circuit.action_dtype))).tolist()
            for value, reached, passed in zip(held, driven.literals, [*driven.literals[1:], FALSE], strict=True):
                self.solver.add([-reached, ladder.at_least(value)])
                self.solver.add([passed, ladder.at_most(value)])

    def beyond(self, sign: int, limit: float, yields: bool) -> int:
        """Return a literal for the change, times ``sign``, being more than ``limit``."""
        solver, second = self.solver, self._models[1]
        before, after = (own.outputs[self._action] if sign > 0 else -own.outputs[self._action] for own in self._models)
        if not yields or self._action not in self._device.limits:
            return solver.any_of(solver.all_of([-before.above(v), after.above(v + limit)]) for v in before.values)
        cases, forced = zip(before.values, before.cases(solver), strict=True), second.floor(self._action, sign)
        return solver.any_of(solver.all_of([own, after.above(v + limit), -forced.above(v + limit)]) for v, own in cases)

    def solutions(self, literal: int, fresh: bool, near: np.ndarray) -> Generator[np.ndarray | None, None, bool]:
        """Yield true pairs that may make the literal true, or None. Return whether it is proved that none does."""
        while (answer := self.solver.solve([literal, self._fresh if fresh else -self._fresh])) is not False:
            if answer is None:
                yield None
                continue
            truth, encoders = self.solver.truth(), [model.encoder for model in self._models]
            cells = [own.cell(region, truth) for own, region in zip(encoders, self._regions, strict=True)]
            points = [own.point(cell, near) for own, cell in zip(encoders, cells, strict=True)]
            if points[0] is None or points[1] is None:
                continue
            pair = np.array(points)
            yield self._pairs.linked(pair[None], fresh)[0]
            # A range on a sum may fail anywhere else in the cell, so the last resort is the very point.
            exact = [cell.within(point, point) for cell, point in zip(cells, pair, strict=True)]
            if not (self._learn(pair, cells, cells, fresh) or self._learn(pair, cells, exact, fresh)):
                return False
        return True

    def _learn(self, pair: np.ndarray, cells: list[Region], aims: list[Region], fresh: bool) -> bool:
        """Rule out each register that the pair's sensors take out of its aim. Return whether there was one."""
        learnt = False
        for step, aim in enumerate(aims):
            given, pair = pair, self._pairs.stepped(pair[None], step, fresh, driving=False)[0]
            for number in self._pairs.rules:
                way = int(pair[step, number] < aim.low[number]) - int(pair[step, number] > aim.high[number])
                if way and (causes := self._pairs.causes(number, step, fresh)) is not None:
                    self._rule_out(given, cells, (step, number, way), aim, causes, fresh)
                    learnt = True
            if learnt:
                break
        return learnt

    def _rule_out(
        self, pair: np.ndarray, cells: list[Region], wish: Cause, aim: Region, causes: list[Cause], fresh: bool
    ) -> None:
        """:param wish: The register, and the way that it would have to go to reach its aim."""
        (step, number, way), pair = wish, pair.copy()

        def end(step: int, position: int, way: int) -> float:
            return float((cells[step].high if way > 0 else cells[step].low)[position])

        def value() -> float:
            return float(self._pairs.stepped(pair[None], step, fresh, driving=False)[0, step, number])

        def within(step: int, position: int, way: int, limit: float) -> int:
            ladder = self._models[step].encoder.ladder(position)
            return ladder.at_most(limit) if way > 0 else ladder.at_least(limit)

        clause = [-self._fresh] * fresh
        for at, position, sign in ((at, position, sign * way) for at, position, sign in causes):
            # Go as far as the register still falls short, so that the clause covers much.
            def arrives(far: np.ndarray) -> np.ndarray:
                pair[at, position] = sign * far[0]  # noqa: B023
                return np.array([way * value() >= way * (aim.low if way > 0 else aim.high)[number]])

            if arrives(np.array([sign * end(at, position, sign)]))[0]:
                pair[at, position] = sign * np.nextafter(least_float(arrives, 1, np.float64)[0], -np.inf)
            clause.append(-within(at, position, sign, pair[at, position]))
        self.solver.add([*clause, within(step, number, way, value())])
