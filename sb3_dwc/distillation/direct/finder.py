"""Finding a teacher's laws, and trying them in closed loop."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch as th

from hw_export.circuit import Action
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import MAX_GRID_BITS, Change, Integral
from hw_export.ports.layout import DEFAULT_BITS
from sb3_dwc.distillation.budget.codes import BITS, Cut, ranges
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.candidates import counting_grid
from sb3_dwc.distillation.direct.digits import PRICES, Rounder, rough_luts
from sb3_dwc.distillation.direct.integrals import find_integrals, with_limits
from sb3_dwc.distillation.direct.lines import Line, Tape, fit_line, some
from sb3_dwc.distillation.direct.paths import Paths
from sb3_dwc.distillation.rollouts import Round, States
from sb3_dwc.distillation.trials import Trials
from sb3_dwc.law import MAX_BITS
from sb3_dwc.memory.grids import action_grids

_MOST_COLUMNS = 128  # with more, no budget pays for a line, and fitting one takes long
_BENT = 0.25  # a line that leaves more of the action's variance is not worth its adders
_WIDEST = 16  # times a sensor's usual range; each doubling costs its code a bit
_TIME = 0.3  # of the training, at most


class Rounding(NamedTuple):
    """:param luts: A rough count."""

    paths: Paths
    loss: float
    luts: float


class Finder:
    """Making one fits a line to each action, and adds the integrals that the teacher shows to the trials' registers.

    ``lines`` has None for an action that no line suits. ``rounds`` are the labelled ones that were played.

    :param first: The demonstration.
    """

    def __init__(self, trials: Trials, first: States, is_wanted: bool = True) -> None:
        self._trials, self._actuation = trials, trials.teacher.actuation
        self._ends = [(actions[0], actions[-1]) for _, actions in self._actuation.knots]
        self.rounds: list[tuple[States, Round]] = [(first, trials.demonstration)]
        self.lines: list[Line | None] = [None] * trials.teacher.groups
        if is_wanted and self._ends and trials.readings.readable.sum() <= _MOST_COLUMNS:
            self._fit()
            if trials.readings.has_memory:
                self._add_integrals()
            self.lines = [line if line and line.misfit < _BENT else None for line in self.lines]
        if all(self.lines):  # Where the lines drive, the teacher may bend, or show what it has kept in its state.
            self._drive()
            self._fit()

    @property
    def _tape(self) -> Tape:
        tapes = [(states.values.numpy(), played.actions, played.starts) for states, played in self.rounds]
        return Tape(*map(np.concatenate, zip(*tapes, strict=True)))

    def _fit(self) -> None:
        tape, readable = self._tape, self._trials.readings.readable
        self.lines = [fit_line(tape, index, ends, readable) for index, ends in enumerate(self._ends)]

    def _drive(self) -> None:
        def act(values: th.Tensor) -> th.Tensor:
            actions = [values.numpy() @ line.weights + line.offset for line in self.lines if line]
            return th.from_numpy(self._actuation.scale(np.stack(actions, axis=1)))

        if not self._trials.is_log and all(self.lines) and self._trials.progress() < _TIME:
            self.rounds.append(self._trials.play(act, until=_TIME))

    def _add_integrals(self) -> None:
        trials, tape, readable = self._trials, self._tape, self._trials.readings.readable
        words = trials.readings.words
        grids = {sensor: counting_grid(word) for sensor in trials.readings.measured if (word := words[sensor])}
        found = {index: find_integrals(tape, index, ends, readable, grids) for index, ends in enumerate(self._ends)}
        if not any(found.values()):
            return
        self._drive()  # With no integral the lines leave an offset, so the teacher's winds up to its limits.
        tape, rules = self._tape, dict[Integral, Integral]()
        for index, gains in found.items():
            for rule, limited in zip(gains, with_limits(gains, tape, index, self._ends[index], readable), strict=True):
                rules.setdefault(rule, limited)
        trials.remember(list(rules.values()))
        self.rounds = [(trials.recalled(states, played), played) for states, played in self.rounds]
        self._fit()

    def _word(self, index: int) -> Grid:
        (low, high), readings = self._ends[index], self._trials.readings
        if self._actuation.whole and high - low < 1 << MAX_GRID_BITS:
            return Grid(max(int(high - low).bit_length(), 1), False, 1.0, low)
        own = action_grids(
            [Action("", low, high, ())], [replace(readings.channels[1][index], scale=None)], DEFAULT_BITS
        )
        return counting_grid(readings.action_words[index] or own[0])

    def edges(self) -> dict[int, list[float]]:
        """Return values that some sensors' codes must cover, so that each line can reach its action's ends."""
        readings, found = self._trials.readings, dict[int, list[float]]()
        low, high = ranges(self.rounds[0][0].values.flatten(0, -2).numpy())
        for line, (least, most) in zip(self.lines, self._ends, strict=False):
            if line is None:
                continue
            middle, halves = (low + high) / 2, (high - low) / 2
            usual, reaches = line.weights @ middle + line.offset, np.abs(line.weights) * halves
            strongest, needed = int(reaches.argmax()), max(most - usual, usual - least)
            if 0 < reaches.sum() < needed and strongest < len(readings.sensors) and not readings.words[strongest]:
                half = halves[strongest] * min((needed + reaches.sum()) / reaches[strongest], _WIDEST)
                for sensor in np.flatnonzero(reaches[: len(readings.sensors)] > reaches[strongest] / 4).tolist():
                    own = half * halves[sensor] / halves[strongest]
                    found.setdefault(sensor, []).extend([middle[sensor] - own, middle[sensor] + own])
        return found

    def roundings(self, columns: Columns) -> list[Rounding]:
        """Return whole laws for all the lines, from coarse and small to fine and large."""
        tape = self._tape
        states = tape.values[some(np.ones(tape.starts.shape, bool))]
        tolls = dict(_finest(cut, columns, tape.values[:, :, cut.column]) for cut in columns.codes.cuts)
        rounders = [
            line and Rounder(line, tolls, states, self._word(index), self._ends[index])
            for index, line in enumerate(self.lines)
        ]
        found = {}
        for price in PRICES:
            laws = [rounder and rounder.law(price) for rounder in rounders]
            if sum(map(bool, laws)) == sum(map(bool, rounders)):
                paths = Paths(tuple(own[0] if own else None for own in laws), self._actuation)
                found[paths.laws] = Rounding(paths, max(own[1] for own in laws if own), rough_luts(paths.laws, tolls))
        return sorted(found.values(), key=lambda rounding: rounding.luts)


def _finest(cut: Cut, columns: Columns, seen: np.ndarray) -> tuple[Cut, float]:
    """Return the code from which a law takes its terms in place of the search's, and roughly the LUTs of reading it.

    It is the whole word, so that the law stays straight beyond the states met. Only a change leaves most of its idle.
    """
    readings, word = columns.readings, columns.words.get(cut.column)
    if word is None:
        finer = min(readings.channels[0][cut.column].bits or DEFAULT_BITS, MAX_BITS) - BITS
        return cut._replace(exponent=cut.exponent - finer, base=cut.base << finer, bits=BITS + finer), 0
    rule = [*[None] * len(readings.sensors), *readings.rules][cut.column]
    # Edges between words that float32 blurs would each take a comparator.
    if abs(word.scale) > 2 * np.spacing(np.float32(np.abs(word.value([word.lowest, word.highest])).max())):
        margin = float(np.ptp(seen)) / 2 if isinstance(rule, Change) else np.inf
        cut = Cut.slice(cut.column, seen.min() - margin, seen.max() + margin, word, MAX_BITS)
    saturating = cut.bits * (cut.bits + cut.exponent < word.bits)
    return cut, saturating + (columns.register_luts(cut.column) if rule else 0)
