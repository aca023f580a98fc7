"""What a register can remember, and stepping a batch of registers through an episode.

All but ``Earlier`` hold a whole number, which they work out from sensors rounded to grids. The policy reads the value
that this number stands for, as float32, so training and hardware meet the very same numbers.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from hw_export.circuit.grid import Grid, finite, nearest_words

MAX_STEPS, MAX_SHIFT, MAX_GRID_BITS, MAX_TOTAL = 256, 12, 16, 1 << 30
_Index = Annotated[int, Meta(ge=0)]
_Total = Annotated[int, Meta(ge=-MAX_TOTAL, le=MAX_TOTAL)]


class _Rule(Struct, frozen=True, tag_field="kind", forbid_unknown_fields=True):
    pass


class Earlier(_Rule, frozen=True, tag="earlier"):
    """A sensor as it was some steps ago. Before the episode's start it was ``start``, or else as it is at the start."""

    sensor: _Index
    steps: Annotated[int, Meta(ge=1, le=MAX_STEPS)]
    start: float | None = None


class Change(_Rule, frozen=True, tag="change"):
    """A sensor's word less that of the step before. It is 0 at the first step."""

    sensor: _Index
    grid: Grid

    @property
    def word(self) -> Grid:
        return Grid(self.grid.bits + 1, True, self.grid.scale)


class Average(_Rule, frozen=True, tag="average"):
    """``m += word - (m >> shift)``, from ``word << shift`` at the first step. It spans about ``2**shift`` steps."""

    sensor: _Index
    grid: Grid
    shift: Annotated[int, Meta(ge=1, le=MAX_SHIFT)]

    @property
    def word(self) -> Grid:
        return Grid(self.grid.bits + self.shift, self.grid.signed, self.grid.scale / 2**self.shift, self.grid.offset)


class Addend(Struct, frozen=True):
    """``weight`` times a sensor's word."""

    sensor: _Index
    grid: Grid
    weight: _Total


class Integral(_Rule, frozen=True, tag="integral"):
    """A total, 0 before the start, that gains its addends and ``constant`` at each step, this one included.

    It is then held from ``low`` to ``high``. One count stands for ``unit``.
    """

    addends: tuple[Addend, ...]
    constant: Annotated[int, Meta(ge=-(MAX_TOTAL**2), le=MAX_TOTAL**2)]
    low: _Total
    high: _Total
    unit: float

    @classmethod
    def of(cls, weights: Sequence[tuple[int, Grid, float]], limit: float | None = None) -> "Integral":
        """Return the total of sensors that are weighed in their own units, given each with its grid and its weight.

        :param limit: By default, twice the range of the widest addend, raised to a power of two in counts.
        """
        gains = np.array([grid.scale * weight for _, grid, weight in weights])
        offset = sum(grid.offset * weight for _, grid, weight in weights)
        # The coarsest unit in which all is whole, or as nearly so as the widest word can tell.
        bits = max(grid.bits for _, grid, _ in weights)
        for finer in range(bits + 1):
            unit = float(np.abs(gains).max()) / 2**finer
            error = np.abs(gains / unit - np.rint(gains / unit)).sum() * 2**bits + abs(math.remainder(offset / unit, 1))
            if error <= 2**finer / 64:
                break
        addends = tuple(Addend(i, grid, round(grid.scale * weight / unit)) for i, grid, weight in weights)
        addends = tuple(own for own in addends if own.weight)
        if limit is None:
            reach = min(1 << (max(abs(own.weight) << own.grid.bits for own in addends) - 1).bit_length() + 1, MAX_TOTAL)
            return cls(addends, round(offset / unit), -reach, reach - 1, unit)
        reach = min(max(round(limit / unit), 1), MAX_TOTAL)
        return cls(addends, round(offset / unit), -reach, reach, unit)

    @property
    def word(self) -> Grid:
        return Grid(max(self.high, -self.low - 1).bit_length() + 1, True, self.unit)


class LastAction(_Rule, frozen=True, tag="last_action"):
    """The word of the action of the step before, after guards. At the first step it is the word of 0."""

    action: _Index
    grid: Grid

    @property
    def word(self) -> Grid:
        return self.grid


class Driven(LastAction, frozen=True, tag="driven"):
    """The same for an action whose rate a guard limits. In hardware it is the port's own word, whatever its grid."""


Rule = Earlier | Change | Average | Integral | LastAction | Driven


def sensor_grids(rule: Rule) -> list[tuple[int, Grid]]:
    """Return the sensors that a rule rounds, each with its grid."""
    if isinstance(rule, Integral):
        return [(own.sensor, own.grid) for own in rule.addends]
    return [(rule.sensor, rule.grid)] if isinstance(rule, Change | Average) else []


def rule_names(rules: Sequence[Rule], sensors: Sequence[str], actions: Sequence[str]) -> list[str]:
    integrals = [rule for rule in rules if isinstance(rule, Integral)]

    def name(rule: Rule) -> str:
        match rule:
            case Earlier():
                return f"{sensors[rule.sensor]}_before_{rule.steps}"
            case Change():
                return f"{sensors[rule.sensor]}_change"
            case Average():
                return f"{sensors[rule.sensor]}_average_{1 << rule.shift}"
            case Driven():
                return f"driven_{actions[rule.action]}"
            case LastAction():
                return f"last_{actions[rule.action]}"
        return f"integral_{[own is rule for own in integrals].index(True)}"

    return list(map(name, rules))


class State(NamedTuple):
    """What a batch of episodes carries from one step to the next. Each array has a row for each episode.

    :param words: The grids' words at the last step.
    :param frames: The sensors that ``Earlier`` reads, the latest first. Steps before the start are NaN.
    :param held: The whole number of each register.
    """

    started: np.ndarray
    words: np.ndarray
    frames: np.ndarray
    held: np.ndarray
    actions: np.ndarray


class Registers:
    """Steps all rules at once. No method changes a state that it is given."""

    def __init__(self, rules: Sequence[Rule], sensors: int, actions: int) -> None:
        self.rules, self._actions = tuple(rules), actions
        self._rest = np.zeros(actions, dtype=np.float32)  # the actions before the first step
        for driven in (rule for rule in rules if isinstance(rule, Driven)):
            self._rest[driven.action] = driven.grid.nearest(0.0)
        # Sensors and last actions stand side by side, so that one call rounds all of them.
        reads = [[(sensors + r.action, r.grid)] if isinstance(r, LastAction) else sensor_grids(r) for r in rules]
        places = {pair: place for place, pair in enumerate(dict.fromkeys(pair for own in reads for pair in own))}
        self.places = places  # of each sensor on each of its grids, in a state's words
        self._columns = np.array([column for column, _ in places], dtype=np.intp)
        self._grids = _stacked([grid for _, grid in places])
        self._words = _stacked([Grid(1, False, 0.0) if isinstance(rule, Earlier) else rule.word for rule in rules])
        self._first = np.array([places[own[0]] if own else 0 for own in reads], dtype=np.intp)
        self._changes, self._averages, self._integrals, self._earlier = (
            np.flatnonzero([isinstance(rule, kind) for rule in rules]) for kind in (Change, Average, Integral, Earlier)
        )
        averages = [rule for rule in rules if isinstance(rule, Average)]
        self._shifts = np.array([rule.shift for rule in averages], dtype=np.int64)

        integrals = [rule for rule in rules if isinstance(rule, Integral)]
        self._weights = np.zeros((len(places), len(integrals)), dtype=np.int64)
        for column, rule in zip(self._weights.T, integrals, strict=True):
            for own in rule.addends:
                column[places[own.sensor, own.grid]] += own.weight
        ends = np.array([(rule.constant, rule.low, rule.high) for rule in integrals], dtype=np.int64)
        self._constants, self._lows, self._highs = ends.reshape(-1, 3).T

        earlier = [rule for rule in rules if isinstance(rule, Earlier)]
        self._kept, self._slots = np.unique([rule.sensor for rule in earlier], return_inverse=True)
        self._ages = np.array([rule.steps - 1 for rule in earlier], dtype=np.intp)
        self._starts = np.array([np.nan if rule.start is None else rule.start for rule in earlier], dtype=np.float32)

    def start(self, episodes: int) -> State:
        return State(
            np.zeros((episodes, 1), dtype=bool),
            np.zeros((episodes, len(self._columns)), dtype=np.int64),
            np.full((episodes, self._ages.max(initial=-1) + 1, len(self._kept)), np.nan, dtype=np.float32),
            np.zeros((episodes, len(self.rules)), dtype=np.int64),
            np.tile(self._rest, (episodes, 1)),
        )

    def resumed(self, state: Any, episode_start: Any, episodes: int) -> State:
        """Take ``state`` and ``episode_start`` as SB3's ``predict`` does."""
        fresh = self.start(episodes)
        if state is None:
            return fresh
        if not isinstance(state, tuple | list) or [np.shape(part) for part in state] != [part.shape for part in fresh]:
            raise ValueError(
                f"The state is not this controller's for a batch of {episodes}. Give None, or the one it returned."
            )
        starts = np.broadcast_to(np.ravel(False if episode_start is None else episode_start).astype(bool), episodes)
        return State(*(np.where(starts, new.T, np.asarray(old).T).T for new, old in zip(fresh, state, strict=True)))

    def step(self, state: State, sensors: np.ndarray) -> tuple[np.ndarray, State]:
        """Map float32 ``[batch, sensors]`` to the registers' float32 values at this step, and the state after it.

        Give that state the step's actions with ``driven``.
        """
        words, held, frames = state.words, state.held, state.frames
        if len(self._columns):
            words = nearest_words(self._grids, np.concatenate([sensors, state.actions], axis=1).take(self._columns, 1))
            held = words.take(self._first, 1)
        if len(own := self._changes):
            held[:, own] = ((words - state.words) * state.started).take(self._first[own], 1)
        if len(own := self._averages):
            word, last = held[:, own], state.held[:, own]
            held[:, own] = np.where(state.started, last + word - (last >> self._shifts), word << self._shifts)
        if len(own := self._integrals):
            totals = state.held[:, own] + words @ self._weights + self._constants
            held[:, own] = np.minimum(np.maximum(totals, self._lows), self._highs)
        values = (held * self._words.scale + self._words.offset).astype(np.float32)
        if len(own := self._earlier):
            now = finite(sensors[:, self._kept])[:, None]
            frames = np.concatenate([now, frames], axis=1)
            age = np.count_nonzero(~np.isnan(frames[:, :, 0]), axis=1)[:, None] - 1
            then = frames[np.arange(len(frames))[:, None], np.minimum(self._ages + 1, age), self._slots]
            values[:, own] = np.where((self._ages >= age) & ~np.isnan(self._starts), self._starts, then)
            frames = frames[:, :-1]
        return values, State(state.started | True, words, frames, held, state.actions)

    def driven(self, state: State, actions: Any) -> State:
        return State(*state[:-1], np.array(actions, dtype=np.float32).reshape(-1, self._actions))


def _stacked(grids: Sequence[Grid]) -> SimpleNamespace:
    fields = ("scale", "offset", "lowest", "highest")
    return SimpleNamespace(**{name: np.array([getattr(grid, name) for grid in grids], np.float64) for name in fields})
