"""The circuit's encoder as clauses: the sensors in a region, their codes and their sums."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hw_export.circuit import Term
from hw_export.ports.keys import Total
from hw_export.rules.cover import Box, sum_covers
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.sat.adders import total_at_least
from hw_export.rules.sat.numbers import Ladder, Steps
from hw_export.rules.sat.solver import FALSE, TRUE, Solver
from hw_export.rules.simplex import Conflict


class Encoder:
    """All that compares one sensor shares its ladder, so thresholds, codes and guards cannot disagree on its value.

    :param bits: The thermometer bits that may be asked for. Only those on sums are made beforehand.
    """

    def __init__(self, solver: Solver, device: Device, region: Region, bits: Iterable[int]) -> None:
        self._solver, self._device, self._region = solver, device, region
        self.ladders: dict[int, Ladder] = {}
        self._sources, self._limits = (own.tolist() for own in device.design.thermometer[:2])
        # The clauses know nothing of true sums, which ``solution`` tests. What these imply saves most of those tests.
        covers = [cover for own in region.sums for cover in sum_covers(own, region, device)]
        wanted = defaultdict(set)
        for bit in bits:
            wanted[self._sources[bit]].add(self._limits[bit])
        for number, (low, high) in (item for cover in covers for box in cover for item in box.items()):
            wanted[number].update((low, high + 1))
        self._totals = {
            number: self._total(source, sorted(wanted[number]))
            for number in sorted(wanted)
            if isinstance(source := device.design.sources[number], Total)
        }
        for cover in covers:
            solver.add([FALSE, *map(self._in_box, cover)])
        for sensor, _ in (term for own in region.sums for term in own.weights):
            self.ladder(sensor)

    def bit(self, bit: int) -> int:
        number, limit = self._sources[bit], self._limits[bit]
        if number in self._totals:
            return self._totals[number][limit]
        return self.ladder(number).at_least(self._device.starts(number)[limit])

    def within(self, bits: Mapping[int, bool]) -> int:
        """Return a literal for each of these thermometer bits having its value."""
        return self._solver.all_of(self.bit(bit) if wanted else -self.bit(bit) for bit, wanted in bits.items())

    def assumptions(self, part: Region) -> list[int]:
        """Return the literals that keep the sensors to a part of the region."""
        ladders = self.ladders.items()
        ends = ((ladder.at_least(part.low[i]), ladder.at_most(part.high[i])) for i, ladder in ladders)
        return [literal for pair in ends for literal in pair if literal != TRUE]

    def solution(self, part: Region, near: np.ndarray) -> np.ndarray | None:
        """Return a state for the solver's answer. If the region's sums allow none, tell the solver and return None."""
        return self.point(self.cell(part, self._solver.truth()), near)

    def cell(self, part: Region, truth: Sequence[int]) -> Region:
        """Return the states of a part of the region that the clauses cannot tell from a solution."""
        low, high = part.low.copy(), part.high.copy()
        for sensor, ladder in self.ladders.items():
            low[sensor], high[sensor] = ladder.cell(truth)
        return Region(low, high, part.whole, part.sums)

    def point(self, cell: Region, near: np.ndarray) -> np.ndarray | None:
        """Do as ``solution`` does, given its cell."""
        point, low, high = cell.point(near), cell.low, cell.high
        if isinstance(point, Conflict):
            lower = (-self.ladders[sensor].at_least(low[sensor]) for sensor in point.lower)
            self._solver.add([FALSE, *lower, *(-self.ladders[i].at_most(high[i]) for i in point.higher)])
            return None
        fractions = np.flatnonzero(cell.whole & (point != np.floor(point))).tolist()
        for sensor in fractions:  # a new rung makes the solver choose a side
            self.ladders[sensor].at_least(point[sensor])
        return None if fractions else point

    def ladder(self, sensor: int) -> Ladder:
        if sensor not in self.ladders:
            self._solver.deadline.check()
            low, high, whole = (own[sensor].item() for own in (self._region.low, self._region.high, self._region.whole))
            self.ladders[sensor] = Ladder(self._solver, low, high, whole)
        return self.ladders[sensor]

    def _in_box(self, box: Box) -> int:
        literals: list[int] = []
        for number, (low, high) in box.items():
            if number in self._totals:
                literals += self._totals[number][low], -self._totals[number][high + 1]
            else:
                literals += self.ladder(number).at_least(low), self.ladder(number).at_most(high)
        return self._solver.all_of(literals)

    def _total(self, source: Total, limits: list[float]) -> dict[float, int]:
        """Return a literal for the sum meeting each limit."""
        totals = total_at_least(self._solver, self.addends(source.terms), np.array(limits, dtype=np.float64))
        return dict(zip(limits, totals, strict=True))

    def addends(self, own: Iterable[Term]) -> list[Steps]:
        terms = []
        for term in own:
            ladder, stride = self.ladder(self._device.design.codes[term.code].source.position), 1 << term.shift
            literals = [TRUE, *map(ladder.at_least, self._device.code_starts(term.code)[stride - 1 :: stride].tolist())]
            steps = Steps.of(abs(term.weight) * np.arange(len(literals)), literals)
            terms.append(steps if term.weight > 0 else -steps)
        return terms
