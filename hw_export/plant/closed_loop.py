"""One step of a plant under a circuit's own actions, on boxes of the plant's states and some of the registers."""

from collections.abc import Sequence

import numpy as np

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Average, Change, Earlier, Integral, LastAction
from hw_export.plant.action_bounds import ActionBounds
from hw_export.plant.loop import FLOAT32_STEP, Loop
from hw_export.plant.model import Box


def can_follow(loop: Loop, number: int) -> bool:
    """Whether a register can be a column, given its position among the readings."""
    rule = loop.rules.get(number)
    return rule is not None and number not in loop.ties and not (isinstance(rule, Earlier) and rule.steps > 1)


class ClosedLoop:
    """A box has a column for each state, and then for each register that is ``followed``. The others are free.

    Such a column holds the register's whole number, or an earlier reading as it was seen.

    :param halvings: Of the readings, for tighter bounds on the actions.
    :param parts: Of the unknowns, for tighter bounds on the plant.
    """

    def __init__(self, loop: Loop, followed: Sequence[int], halvings: int, parts: int) -> None:
        self.loop, self._followed, self._halvings, self._parts = loop, followed, halvings, parts
        self._plant, self._actions, self._states = loop.plant, ActionBounds(loop.core), len(loop.plant.states)

    def kept(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self._plant.kept(low[:, : self._states], high[:, : self._states], self._parts)

    def begin(self, low: np.ndarray, high: np.ndarray) -> Box:
        """Add the registers of an episode's first step to boxes of states."""
        seen, columns = self._seen(np.array(self.loop.readings(low, high, True, self._parts))), []
        for rule in map(self.loop.rules.__getitem__, self._followed):
            held = np.zeros((2, len(low)))
            match rule:
                case Earlier():
                    held = seen[:, :, rule.sensor] if rule.start is None else held + np.float32(rule.start)
                case Average():
                    held = _words(rule.grid, seen[:, :, rule.sensor]) << rule.shift
                case Integral():
                    held = _total(rule, held.astype(np.int64), seen)
                case LastAction():
                    held = _words(rule.grid, held + self.loop.rest[rule.action])
            columns.append(held)
        return _joined(np.array([low, high]), columns)

    def step(self, low: np.ndarray, high: np.ndarray, first: bool = False) -> Box:
        loop, plant, box = self.loop, self._plant, np.array([low, high])
        states, holds = box[:, :, : self._states], []
        seen = self._seen(read := np.array(loop.readings(states[0], states[1], first, self._parts)))
        for number, held in zip(self._followed, np.moveaxis(box[:, :, self._states :], 2, 0), strict=True):
            if not isinstance(rule := loop.rules[number], Earlier):
                # A box that holds no whole number holds no state, so anything may be said of it.
                least = np.ceil(held[0].clip(rule.word.lowest, rule.word.highest))
                held = np.array([least, np.floor(held[1].clip(least, rule.word.highest))], dtype=np.int64)
            values = held if isinstance(rule, Earlier) else np.sort(rule.word.value(held), axis=0)
            seen[:, :, number] = loop.seen(number, values)
            holds.append(held)
        actions = np.array(self._actions(seen[0], seen[1], self._halvings))
        driven = np.stack([loop.driven(index, *own) for index, own in enumerate(np.moveaxis(actions, 2, 0))], axis=2)
        given = states[0], states[1], driven[0], driven[1], self._parts
        after = np.array(plant.step(*given))
        if not self._followed:
            return after[0], after[1]

        seen_after, columns = (
            self._seen(read_after := np.array(loop.readings(after[0], after[1], False, self._parts))),
            [],
        )
        for number, held in zip(self._followed, holds, strict=True):
            match rule := loop.rules[number]:
                case Earlier():
                    held = seen[:, :, rule.sensor]
                case Average():
                    held = held - (held >> rule.shift) + _words(rule.grid, seen_after[:, :, rule.sensor])
                case Integral():
                    held = _total(rule, held, seen_after)
                case LastAction():
                    held = _words(rule.grid, actions[:, :, rule.action] if loop.interface else driven[..., rule.action])
                case Change():
                    before, now = (_words(rule.grid, own[:, :, rule.sensor]) for own in (seen, seen_after))
                    held = now - before[::-1]
                    if (state := plant.reads[rule.sensor]) is not None:
                        moved = np.array(plant.moves(*given))[:, :, state]
                        held = held.clip(*self._change(rule, moved, np.vstack([read, read_after])[:, :, rule.sensor]))
            columns.append(held)
        return _joined(after, columns)

    def _seen(self, read: np.ndarray) -> np.ndarray:
        return np.stack([self.loop.seen(number, own) for number, own in enumerate(np.moveaxis(read, 2, 0))], axis=2)

    def _change(self, rule: Change, moved: np.ndarray, read: np.ndarray) -> Box:
        """Bound a change by how far its state moves, which is far less than the width of two boxes."""
        grids = [rule.grid]
        grids += [self.loop.device.design.inputs[rule.sensor].port.grid] * bool(
            self.loop.device.word_steps[rule.sensor]
        )
        spans = np.sort([grid.value([grid.lowest, grid.highest]) for grid in grids], axis=1)
        off = (
            2 * self.loop.offs[rule.sensor] + sum(abs(own.scale) for own in grids) + 4 * FLOAT32_STEP * abs(spans).max()
        )
        # Where a word may saturate, it moves anything from not at all to as far as its reading.
        follows = (read.min(axis=0) >= spans[:, 0].max()) & (read.max(axis=0) <= spans[:, 1].min())
        moved = np.where(follows, moved, [np.minimum(moved[0], 0), np.maximum(moved[1], 0)])
        ends = np.sort(np.array([moved[0] - off, moved[1] + off]) / rule.grid.scale, axis=0)
        return np.ceil(ends[0] - 1e-6), np.floor(ends[1] + 1e-6)


def _words(grid: Grid, values: np.ndarray) -> np.ndarray:
    return np.sort(grid.quantize(values), axis=0)


def _total(rule: Integral, held: np.ndarray, seen: np.ndarray) -> np.ndarray:
    gains = (np.sort(own.weight * _words(own.grid, seen[:, :, own.sensor]), axis=0) for own in rule.addends)
    return np.clip(sum(gains, held) + rule.constant, rule.low, rule.high)


def _joined(states: np.ndarray, columns: list[np.ndarray]) -> Box:
    low, high = np.concatenate([states, *(own[:, :, None] for own in columns)], axis=2)
    return low, high
