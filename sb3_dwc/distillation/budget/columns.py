"""What a budgeted student may read, on which words, and at what price."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import LastAction, Rule, sensor_grids
from hw_export.ports.io_file import Channel
from hw_export.ports.remembered import record_of
from sb3_dwc.distillation.budget.codes import BITS, Codes, Cut, ranges
from sb3_dwc.distillation.budget.guards import guard_edges, guard_luts
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.selection import most_telling
from sb3_dwc.distillation.budget.tolls import Tolls, affordable, is_even
from sb3_dwc.distillation.candidates import sensors_of
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.rollouts import States

_MOST_REGISTERS = 64  # that a search starts with
_UNEVEN_SHARE = 0.25  # of the budget, for all the codes whose edges take comparators


def channel_on(channel: Channel, word: Grid | None) -> Channel:
    """Return the channel as the user gave it, or else with the steps of that word."""
    if channel.scale is not None or word is None:
        return channel
    return replace(channel, bits=word.bits, signed=word.signed, scale=word.scale, offset=word.offset)


class Columns:
    """``words`` has those that are settled. An export fits the other sensors' words to their codes.

    :param met: The teacher's own states.
    :param guards: The teacher's, as ``guards_alone`` stores them.
    :param reach: For some sensors, further values that their codes must cover.
    """

    def __init__(
        self,
        readings: Readings,
        met: States,
        guards: Circuit | None,
        prices: Prices,
        budget: int,
        reach: Mapping[int, list[float]] = {},
    ) -> None:
        values, labels = (own.flatten(0, -2).numpy() for own in met[:2])
        self.readings, self._prices, self._count = readings, prices, len(readings.sensors)
        self._guards: Circuit | None
        self._guards, edges = guard_edges(guards, values) if guards else (None, [])
        edges = [(*(edges[i] if edges else ()), *reach.get(i, ())) for i in range(self._count)] + edges[self._count :]
        low, high = ranges(values, edges)
        self.words = {column: word for column, word in enumerate(readings.words) if word}
        for i, channel in enumerate(readings.channels[0]):
            if channel.bits and channel.bits < BITS and i not in self.words:  # too short to be fitted to a code
                step = max(high[i] - low[i], abs(high[i]) * 2.0 ** (BITS - 21)) / 2**channel.bits or 1.0
                zero = low[i] + step * (0.5 + bool(channel.signed) * 2 ** (channel.bits - 1))
                self.words[i] = Grid(channel.bits, bool(channel.signed), float(step), float(zero))
        self.sensors = [channel_on(channel, self.words.get(i)) for i, channel in enumerate(readings.channels[0])]
        readable = readings.readable.copy()
        readable[self._count :] = list(map(self._is_cheap, readings.rules))
        if len(offered := self._count + np.flatnonzero(readable[self._count :])) > _MOST_REGISTERS:
            readable[offered] = False
            best = most_telling(values[:, readable], values[:, offered], labels, _MOST_REGISTERS)
            readable[offered[best]] = True
        self.codes = Codes(self._made_even(Codes.covering(values, self.words, readable, edges).cuts, budget))

    def _is_cheap(self, rule: Rule) -> bool:
        """Whether a register counts in its ports' own bits. Else it takes a second table, or many comparators."""
        if isinstance(rule, LastAction):
            return rule.grid == self.readings.action_words[rule.action]
        ports = [(self.words[sensor], grid.bits) for sensor, grid in sensor_grids(rule) if grid != self.words[sensor]]
        return all(is_even(Cut.slice(0, -math.inf, math.inf, port, bits), port) for port, bits in ports)

    def _made_even(self, cuts: list[Cut], budget: int) -> list[Cut]:
        uneven = [cut for cut in cuts if cut.column in self.words and not is_even(cut, self.words[cut.column])]
        if names := [self.readings.names[0].names[cut.column] for cut in uneven if cut.column < self._count]:
            warnings.warn(
                f"The words of {', '.join(names)} are finer than the float32 that a policy reads, which takes many "
                "LUTs to copy. The student reads them coarsely to keep its budget. Describe fewer top bits instead.",
                stacklevel=2,
            )
        most = int(_UNEVEN_SHARE * budget / max(len(names), 1))
        kept = [cut for cut in cuts if cut not in uneven or cut.column < self._count] or cuts
        return [affordable(cut, self.words[cut.column], self._prices, most) if cut in uneven else cut for cut in kept]

    def tolls(self, paid: tuple[int, ...] = ()) -> Tolls:
        """:param paid: Columns whose registers are paid for already. So are those that the guards read."""
        unpaid = {column for column in self.codes.columns.tolist() if column >= self._count} - {*self._guarded, *paid}
        registers = {column: self.register_luts(column) for column in unpaid}
        signed = {i for i, channel in enumerate(self.sensors) if channel.signed}
        return Tolls(self._prices, self.codes, self.words, registers, signed)

    def register_luts(self, column: int) -> int:
        rule = self.readings.rules[column - self._count]
        return self._prices.register(rule, {i: self.words[i] for i in sensors_of(rule)})

    @property
    def _guarded(self) -> range:
        return range(self._count, self._count + self.readings.guarded)

    def guard_luts(self) -> tuple[int, dict[int, int]]:
        """Return the most LUTs that the guards take, with their registers; and ``Groups.stops``."""
        if self._guards is None:
            return 0, {}
        cuts = [cut for cut in self.codes.cuts if cut.column not in self.words]
        return guard_luts(self._guards, cuts, (self.sensors, self._actions(self.rules(()))), self._prices)

    def rules(self, read: tuple[int, ...]) -> list[Rule]:
        """Return the registers that a student has if it reads these columns."""
        columns = sorted({*read, *self._guarded})
        return [self.readings.rules[column - self._count] for column in columns if column >= self._count]

    def _actions(self, rules: Sequence[Rule]) -> list[Channel]:
        fed, own = {rule.action for rule in rules if isinstance(rule, LastAction)}, self.readings
        return [
            channel_on(channel, own.action_words[i] if i in fed else None) for i, channel in enumerate(own.channels[1])
        ]

    def record(self, rules: Sequence[Rule]) -> dict[str, Any]:
        """Return the words that a student with these registers must remember: on others it would take more LUTs."""
        return record_of(self.sensors, self._actions(rules))
