"""What a student reads: the sensors that the hardware measures, on the user's words, and registers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Earlier, Integral, LastAction, Registers, Rule, State, sensor_grids
from hw_export.ports import Port
from hw_export.ports.io_file import Channel, read_channels
from hw_export.ports.layout import DEFAULT_BITS
from hw_export.ports.names import Channels
from hw_export.ports.ranges import grid_port
from hw_export.ports.rates import on_port
from hw_export.sources.models.extract import blank_circuit
from sb3_dwc.actuation import Actuation
from sb3_dwc.distillation.candidates import candidates, sensor_grid, sensors_of
from sb3_dwc.distillation.rollouts import Actor
from sb3_dwc.memory.grids import action_grids, sensor_grid as bounded_grid
from sb3_dwc.sensors import Sensors


def _given_word(channel: Channel) -> Grid | None:
    if channel.scale is None:
        return None
    return Grid(channel.bits or DEFAULT_BITS, channel.signed is not False, channel.scale, channel.offset or 0.0)


def as_asked(word: Grid, channel: Channel) -> Grid:
    """Give a word of our choice the bits and the sign that the user's file asks for. Its lowest value stays."""
    asked = Grid(channel.bits or word.bits, word.signed if channel.signed is None else channel.signed, word.scale)
    return Grid(asked.bits, asked.signed, word.scale, word.offset + word.scale * (word.lowest - asked.lowest))


def _names(kind: str, own: Sequence[Any], channels: Sequence[Channel]) -> Channels:
    names = [one.name for one in own]
    return Channels(kind, names, [channel.name or name for channel, name in zip(channels, names, strict=True)])


def _on_words(values: np.ndarray, words: Sequence[Grid | None]) -> np.ndarray:
    values = values.copy()
    for column, word in zip(values.T, words, strict=True):
        if word:
            column[:] = word.value(word.quantize(column))
    return values


class Readings:
    """The columns of a student's states: all sensors, and then a register for each of ``rules``.

    ``channels`` are the sensors and the actions of the ``io`` file. The first ``guarded`` rules are those that the
    teacher's guards read, which every student keeps.

    :param env: Anything with an ``observation_space`` and an ``action_space``.
    :param sensors: Those that the student may read, by number or name. By default it may read all.
    :param memory: Whether it may have registers. With None it may if its teacher has a state.
    """

    def __init__(
        self,
        env: Any,
        sensors: Sequence[int | str] | None = None,
        io: str | PathLike[str] | None = None,
        memory: bool | None = None,
    ) -> None:
        self.sensors, self._space = Sensors(env.observation_space), env.action_space
        blank, self.io = blank_circuit(env.observation_space, env.action_space), None if io is None else Path(io)
        self._actions, self.has_memory = blank.actions, memory
        self.channels = (
            read_channels(self.io, blank)
            if self.io
            else ([Channel()] * len(blank.sensors), [Channel()] * len(blank.actions))
        )
        self._given = [list(map(_given_word, channels)) for channels in self.channels]
        self._sensor_words, self.action_words = map(list, self._given)
        self.names = (
            _names("sensor", blank.sensors, self.channels[0]),
            _names("action", blank.actions, self.channels[1]),
        )
        if sensors is not None and (isinstance(sensors, str) or not np.ndim(sensors) or not len(sensors)):
            raise ValueError(f"sensors must list one or more numbers or names, such as [0, 1, 4]; got {sensors!r}.")
        keys = range(len(self.sensors)) if sensors is None else sensors
        self.measured = sorted({self.names[0].index(str(key), "--sensors") for key in keys})
        self.rules, self._fed_back = list[Rule](), list[Grid]()
        self.guarded, self._edges = 0, dict[int, list[float]]()
        self.add([])

    @property
    def readable(self) -> np.ndarray:
        """Whether the student may read each column."""
        return np.append(np.isin(range(len(self.sensors)), self.measured), np.ones(len(self.rules), bool))

    @property
    def words(self) -> list[Grid | None]:
        """The word of each column, where the user or the registers have settled one."""
        own = self._sensor_words
        return own + [own[rule.sensor] if isinstance(rule, Earlier) else rule.word for rule in self.rules]

    def add(self, rules: Sequence[Rule]) -> None:
        self.rules = list(dict.fromkeys([*self.rules, *rules]))
        self.registers = Registers(self.rules, len(self.sensors), len(self._actions))

    def keep_guards(self, guards: Circuit) -> Circuit:
        """Take what ``guards_alone`` makes of the teacher, and return it with its rates on the student's words."""
        for i, rates in guards.rates.items():
            name, channel = self.names[1].names[i], self.channels[1][i]
            port = grid_port(name, rates[0][1].grid, channel.bits, channel.signed, "")
            self.action_words[i] = word = self.action_words[i] or port.grid
            guards = on_port(guards, i, Port.on(word, name))
        rules = [register.rule for register in guards.registers]
        bounds = [bound for guard in guards.guards for bound in guard.when]
        read = {bound.source for bound in bounds} | {code.sensor for code in guards.codes}
        read |= {sensor for rule in rules for sensor in sensors_of(rule)}
        if hidden := sorted(read.intersection(range(len(self.sensors))).difference(self.measured)):
            raise ValueError(
                f"The teacher's guards read {self.names[0].names[hidden[0]]}, and its student keeps them. Add that "
                "sensor to --sensors, or give a teacher without those guards."
            )
        if rules and self.has_memory is False:
            raise ValueError("The teacher's guards read its registers, so its student needs memory too. Allow that.")
        for code in guards.codes:  # A sum that a guard brought adds whole words, and on others it takes many LUTs.
            if code.sensor < len(self.sensors) and code.bits >= DEFAULT_BITS and not self.sensors.integer[code.sensor]:
                steps, channel = code.grid(guards.sensors[code.sensor]), self.channels[0][code.sensor]
                if steps and channel.bits in (None, code.bits) and not self._sensor_words[code.sensor]:
                    word = Grid(code.bits, False, steps[1], steps[0] + steps[1] / 2)
                    self._sensor_words[code.sensor] = as_asked(word, channel)
        for bound in bounds:
            self._edges.setdefault(bound.source, []).extend(filter(np.isfinite, (bound.low, bound.high)))
        self.guarded = len(rules)
        self.add(rules)
        return guards

    def offer(self, sensors: np.ndarray, starts: np.ndarray, teachers: Sequence[Rule]) -> None:
        """Add the candidate registers, on words that suit these episodes.

        :param sensors: By ``[step, environment]``, as ``starts`` are.
        :param teachers: The teacher's own rules.
        """
        # These stay as they are, and a second grid on their sensors would take logic.
        kept = [*(rule for rule in teachers if isinstance(rule, Integral)), *self.rules]
        words = dict(pair for rule in kept for pair in sensor_grids(rule))
        sensors = sensors.astype(np.float64)
        changes, sensors = np.diff(sensors, axis=0)[~starts[1:]], sensors.reshape(-1, len(self.sensors))
        for i in self.measured:
            channel = self.channels[0][i]
            if self.sensors.integer[i]:
                word = bounded_grid(self.sensors, i, sensors[:, i], DEFAULT_BITS)
            elif i in words and channel.bits in (None, words[i].bits):
                word = words[i]
            else:
                word = sensor_grid(sensors[:, i], changes[:, i], self._edges.get(i, ()), channel.bits)
            self._sensor_words[i] = self._sensor_words[i] or as_asked(word, channel)
        grids: Any = {i: self._sensor_words[i] for i in self.measured}
        self.add(candidates(grids, self._fed_back, teachers))

    def feed_back(self, knots: Sequence[Any]) -> None:
        """Let ``offer`` add the last actions, on words that reach the ends of the student's knots."""
        words = {rule.action: rule.grid for rule in self.rules if isinstance(rule, LastAction)}
        for i, (action, channel) in enumerate(zip(self._actions, self.channels[1], strict=True)):
            action = replace(action, low=knots[i][1][0], high=knots[i][1][-1]) if knots else action
            word = (not channel.bits and words.get(i)) or action_grids(
                [action], [Channel(bits=channel.bits)], DEFAULT_BITS
            )[0]
            self.action_words[i] = word = self.action_words[i] or as_asked(word, channel)
            self._fed_back.append(word)

    def on_words(self, sensors: np.ndarray) -> np.ndarray:
        """Return float32 ``[batch, sensors]`` as the user's converters give them."""
        return _on_words(sensors, self._given[0]) if self.io else sensors.copy()

    def actor(self, act: Callable[..., np.ndarray], actuation: Actuation, on_words: bool = True) -> Actor:
        """Return what steps the registers around ``act(columns, observation, starts)``, and guards its actions.

        :param on_words: Whether those are rounded to the user's words first.
        """
        state = None

        def step(observation: Any, starts: np.ndarray) -> np.ndarray:
            nonlocal state
            if not np.isfinite(sensors := self.sensors.flatten_array(observation)).all():
                raise ValueError(
                    "The environment gave a NaN or infinite observation: mend it; VecCheckNan shows the step."
                )
            values, state = self.step(self.on_words(sensors), state, starts)
            actions = act(values, observation, starts)
            if on_words and self.io and actions.dtype.kind == "f":
                words = _on_words(actions.reshape(len(actions), -1), self._given[1]).reshape(actions.shape)
                actions = words.clip(self._space.low, self._space.high).astype(actions.dtype)
            actions = actuation.guarded(values, actions)
            state = state and self.registers.driven(state, actions)
            return actions

        return step

    def step(self, sensors: np.ndarray, state: State | None, starts: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """Map ``[batch, sensors]`` to all columns, and the registers' state. None starts every episode."""
        if not self.rules:
            return sensors, None
        if state is None or starts is None or starts.any():
            state = self.registers.resumed(state, starts, len(sensors))
        values, state = self.registers.step(state, sensors)
        return np.concatenate([sensors, values], axis=1), state

    def replay(self, sensors: np.ndarray, starts: np.ndarray, driven: np.ndarray) -> np.ndarray:
        """Return all columns of earlier episodes. Every array is by ``[step, environment]``."""
        if not self.rules:
            return sensors
        # Each episode gets a lane of its own, so that a log of many is stepped through at once.
        sensors, driven = (own.swapaxes(0, 1).reshape(starts.size, -1) for own in (sensors, driven))
        firsts = np.flatnonzero(starts.T)
        lengths = np.diff(firsts, append=starts.size)
        firsts, lengths = firsts[order := np.argsort(-lengths)], lengths[order]
        values, state = np.zeros((starts.size, len(self.readable)), np.float32), self.registers.start(len(firsts))
        for age in range(lengths[0]):
            rows = firsts[lengths > age] + age
            values[rows], state = self.step(sensors[rows], State(*(part[: len(rows)] for part in state)), starts[:0])
            state = self.registers.driven(state, driven[rows])
        return np.ascontiguousarray(values.reshape(*starts.T.shape, -1).swapaxes(0, 1))

    def columns(self, rules: Sequence[Rule]) -> list[int]:
        """Return the columns that a student with these registers has."""
        return [*range(len(self.sensors)), *(len(self.sensors) + self.rules.index(rule) for rule in rules)]
