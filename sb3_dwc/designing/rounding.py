"""From a law with real weights to blueprints of many sizes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from msgspec.structs import replace as with_fields

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_TOTAL, Average, Change, Integral, LastAction, Registers, Rule
from sb3_dwc.designing.bench import Trace
from sb3_dwc.designing.bends import MOST_STEPS, staircases
from sb3_dwc.designing.blueprint import Blueprint
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.linear import AVERAGE_SHIFT, Linear
from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.candidates import counting_grid, sensors_of
from sb3_dwc.distillation.direct.digits import PRICES, Rounder
from sb3_dwc.distillation.direct.integrals import whole_integral
from sb3_dwc.distillation.direct.lines import Line, some
from sb3_dwc.law import MAX_BITS, Law, Window
from sb3_dwc.sums.options import MAX_CODE_BITS

_DEAR = 2.0 ** -np.arange(3, 7, 0.5)  # prices of a LUT for the tightest budgets
_VITAL = 0.3  # the loss of dropping an integral that is to be kept, where dropping the whole law loses 1
_STEP_LUTS = 3.0  # roughly, for one step of a staircase


class Rounding:
    """``states`` are some of the blueprints' columns in closed loop.

    :param harness: With a word for every sensor.
    :param trace: Of the law.
    """

    def __init__(self, law: Linear, harness: Harness, trace: Trace, prices: Prices, is_discrete: bool) -> None:
        self._law, self._harness = law, harness
        self._words: list[Grid] = list(filter(None, harness.sensors))
        sensors, blocks = harness.read(trace.sensors[:-1]).astype(np.float32), law.blocks
        made = self._registers(sensors[trace.alive])
        self.rules = tuple(dict.fromkeys([*harness.guard_rules, *made.values()]))
        values, count = self._replayed(sensors, trace.actions), len(self._words)
        # A lag is its sensor less a register.
        self._weights = np.c_[law.weights[:, blocks.sensors], np.zeros((len(law.bias), len(self.rules)))]
        self._weights[:, :count] += law.weights[:, blocks.lags]
        for source, rule in made.items():
            column = count + self.rules.index(rule)
            self._weights[:, column] += law.weights[:, source] * (-1 if isinstance(rule, Average) else 1)
        self.states, bits = values[some(trace.alive)], MAX_CODE_BITS if is_discrete else MAX_BITS
        read = np.flatnonzero(self._weights.any(axis=0)).tolist()
        self.tolls = dict(self._toll(column, prices, bits) for column in read)
        self._lines = [self._line(index, values, trace, is_discrete) for index in range(len(law.bias))]

    def _registers(self, sensors: np.ndarray) -> dict[int, Rule]:
        """The rule behind each of the law's columns that has a weight."""
        law, grids = self._law, list(map(counting_grid, self._words))
        blocks, rules = law.blocks, dict[int, Rule]()
        for index, grid in enumerate(grids):
            rules[blocks.changes.start + index] = Change(index, grid)
            rules[blocks.lags.start + index] = Average(index, grid, AVERAGE_SHIFT)
        for index, word in enumerate(self._harness.actions):
            rules[blocks.last.start + index] = LastAction(index, word)
        for column, (error, limits) in enumerate(zip(law.errors, law.limits, strict=True), blocks.totals.start):
            addends = {error.set_point: -error.gain, error.reading: 1.0}
            rule = whole_integral(addends, -error.offset, dict(enumerate(grids)), sensors[:: len(sensors) // 256 + 1])
            low, high = (_few_digits(abs(limit) / rule.unit) for limit in limits)
            rules[column] = with_fields(rule, low=-low, high=high - 1)
        return {column: rule for column, rule in sorted(rules.items()) if law.weights[:, column].any()}

    def _replayed(self, sensors: np.ndarray, actions: np.ndarray) -> np.ndarray:
        registers, held = Registers(self.rules, sensors.shape[2], actions.shape[2]), []
        state = registers.start(sensors.shape[1])
        for seen, driven in zip(sensors, actions, strict=True):
            values, state = registers.step(state, seen)
            state = registers.driven(state, driven)
            held.append(values)
        return np.concatenate([sensors, held], axis=2)

    def _toll(self, column: int, prices: Prices, bits: int) -> tuple[Cut, float]:
        """A code is its whole word, so that the law stays straight beyond the states met. A change leaves most idle."""
        if column < len(self._words):
            return self._whole(column, bits), 0.0
        rule, seen = self.rules[column - len(self._words)], self.states[:, column]
        margin, word = 2 * np.abs(seen).max() if isinstance(rule, Change) else np.inf, rule.word  # type: ignore[union-attr]
        cut = Cut.slice(column, -margin, margin, word, bits)
        ports = {sensor: self._words[sensor] for sensor in sensors_of(rule)}
        luts = 0 if rule in self._harness.guard_rules else prices.register(rule, ports)
        return cut, luts + cut.bits * (cut.bits + cut.exponent < word.bits)

    def _whole(self, sensor: int, bits: int) -> Cut:
        return Cut.slice(sensor, -np.inf, np.inf, self._words[sensor], bits)

    def _line(self, index: int, values: np.ndarray, trace: Trace, is_discrete: bool) -> Line | None:
        """Rounding should spoil neither the action nor its moves from step to step, where it is not saturated."""
        weights, offset, (low, high) = self._weights[index], self._law.bias[index], self._harness.ends[:, index]
        outputs = values @ weights + offset
        if is_discrete and high - low == 1:  # Only the sign counts, so the law may have any size.
            size = 4 * np.median(np.abs(outputs[trace.alive] - 0.5)) + 1e-300
            weights, offset, outputs = weights / size, (offset - 0.5) / size + 0.5, (outputs - 0.5) / size + 0.5
        trust, metric = np.where((low <= outputs) & (outputs <= high), 1.0, 0.02) * trace.alive, 0 * np.diag(weights)
        for rows, own in (values, trust), (np.diff(values.astype(np.float64), axis=0), trust[1:]):
            if np.count_nonzero(own) > 1:
                spread = np.atleast_2d(np.cov(rows[own > 0].T, aweights=own[own > 0], ddof=0))
                spread *= np.outer(*[np.ptp(rows[own > 0], axis=0) > 0] * 2)
                metric += spread / (2 * weights @ spread @ weights or np.inf)
        if not metric.any():
            return None
        moves = np.abs(np.diff(outputs, axis=0))[trace.alive[1:]]
        return Line(weights, offset, metric, float(np.quantile(moves, 0.25)) if len(moves) else 0.0)

    def _rounder(self, index: int, integrals: list[int]) -> Rounder | None:
        """:param integrals: Columns that are to be kept, each by the action that it pulls hardest."""
        if not (line := self._lines[index]):
            return None
        pulls, metric = np.abs(self._weights) / (self._harness.ranges[:, None] + 1e-300), line.metric.copy()
        for column in integrals:
            if pulls[:, column].argmax() == index and metric[column, column]:
                metric[column, column] += _VITAL / line.weights[column] ** 2
        word, ends = self._harness.actions[index], self._harness.ends[:, index].tolist()
        return Rounder(line._replace(metric=metric), self.tolls, self.states, word, ends)

    def _constant(self, index: int) -> Law:
        """A law needs a term. This one's is too small to reach the action."""
        word, action = (
            self._harness.actions[index],
            np.median(self.states @ self._weights[index]) + self._law.bias[index],
        )
        low, high = np.sort(word.quantize(self._harness.ends[:, index])).tolist()
        cut = self._whole(0, 1)
        code, level = Window(0, cut.origin, cut.unit * 2.0**cut.exponent, 1), int(word.quantize(action))
        return Law((code,), ((0, 0, 1),), 2 * level, 1, low, high, (word.bits, word.signed, word.scale, word.offset))

    @property
    def cuts(self) -> dict[int, Cut]:
        """The codes that thresholds may read."""
        sensors = {sensor: self._whole(sensor, MAX_CODE_BITS) for sensor in range(len(self._words))}
        return sensors | {cut.column: cut.top(MAX_CODE_BITS) for cut in self.tolls}

    def plain(self) -> list[Blueprint]:
        """Return blueprints without the law's ramps, from coarse and small to fine and large."""
        actions, found = range(len(self._lines)), {}
        rules = enumerate(self.rules, len(self._words))
        integrals = [column for column, rule in rules if isinstance(rule, Integral) and self._weights[:, column].any()]
        # An integral adds little to the action, so it is among the first to go. But it may be all that ends an offset.
        for kept in [[], integrals][: 1 + bool(integrals)]:
            rounders, laws = [self._rounder(index, kept) for index in actions], list(map(self._constant, actions))
            for price in np.r_[_DEAR, PRICES]:
                rounded = [rounder.law(price) if rounder else None for rounder in rounders]
                laws = [own[0] if own else coarser for own, coarser in zip(rounded, laws, strict=True)]
                found[tuple(laws)] = Blueprint(self.rules, self.tolls, tuple(laws))
        return sorted(found.values(), key=lambda own: own.rough_luts)

    def bent(self, plain: list[Blueprint], room: float) -> Iterator[Blueprint]:
        """Yield blueprints whose staircases fill what the laws leave of so many LUTs, or half of that."""
        for own in plain[len(plain) % 2 :: 2]:
            steps = min((room - own.rough_luts - 40 * len(own.laws)) / _STEP_LUTS, MOST_STEPS * len(own.laws))
            for count in {int(steps), int(steps / 2)} if steps >= 4 else ():
                laws, bends = staircases(self._law, own.laws, count, self.cuts, self.states)
                if bends:
                    yield replace(own, laws=laws, bends=bends)


def _few_digits(limit: float) -> int:
    """The fewer bits a limit has, the less it takes to compare with it."""
    limit = float(np.clip(limit, 2, MAX_TOTAL))
    grain = 2 ** max(int(np.log2(limit)) - 3, 0)
    return round(limit / grain) * grain
