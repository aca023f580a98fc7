"""The wrapper that adds registers to an environment's observation."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import msgspec
import numpy as np
from gymnasium import spaces

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import (
    MAX_GRID_BITS,
    MAX_SHIFT,
    MAX_STEPS,
    Average,
    Change,
    Earlier,
    Integral,
    LastAction,
    Registers,
    Rule,
    rule_names,
)
from hw_export.ports.io_file import Channel, read_channels
from hw_export.sources.models.extract import actions_of, blank_circuit
from hw_export.sources.models.saved_zip import SavedZip
from sb3_dwc.checks import integer, number, switch
from sb3_dwc.memory import grids
from sb3_dwc.recall import Recall
from sb3_dwc.sensors import Sensors
from sb3_dwc.space_json import space_to_json
from sb3_dwc.sums.options import given_sum, weight_matrix
from sb3_dwc.wrappers import memory_of

MAX_REGISTERS = 65_536


class Memory(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Add registers to the observation. A DWC that is trained behind it holds them in its circuit.

    The policy sees the sensors, and then the changes, the last actions, the earlier values, the averages and the
    integrals, all in the sensors' units. A Box becomes a flat Box, and any other space a Dict with the key "memory".
    It must be the outermost wrapper that changes observations or actions.

    Registers count in whole steps, as the hardware does. Unless ``io`` or ``like`` gives those steps, the first reset
    finds them by playing 1,000 steps of random actions.

    :param changes: Each sensor's change since the last step: True for all, or a list of sensors by number or name.
    :param last_action: The action that was driven at the last step.
    :param history: How many earlier values of each sensor to add.
    :param averages: Running averages of each sensor, by the steps that they span: powers of two, such as ``[4, 16]``.
    :param integrals: Totals of sums of sensors, each as weights by sensor, such as ``[{1: 1, 0: -1}]``.
    :param integral_limit: Where the totals saturate: one number, or one for each. By default it is at least twice the
        range of the widest addend.
    :param bits: Of the word to which each sensor and action is rounded.
    :param io: An ``--io`` file, whose words the registers then count in.
    :param like: A model or its zip. The wrapper then has exactly its registers, and takes no other option.
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        changes: bool | Sequence[int | str] = True,
        last_action: bool = True,
        history: int = 0,
        averages: Sequence[int] = (),
        integrals: Sequence[Mapping[Any, float]] = (),
        integral_limit: float | Sequence[float] | None = None,
        bits: int = 12,
        io: str | PathLike[str] | None = None,
        like: Any = None,
    ) -> None:
        given = locals()
        defaults = Memory.__init__.__kwdefaults__ or {}
        options = {name: given[name] for name in defaults}
        if like is not None:
            if other := [name for name in defaults if name != "like" and options[name] != defaults[name]]:
                raise ValueError(f"With `like`, Memory takes all its registers from that model. Leave out {other[0]}.")
            options["like"] = like = _record_of(like)
        gym.utils.RecordConstructorArgs.__init__(self, **options)
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"Memory wraps one environment, and got {type(env).__name__}. For several, write "
                "make_vec_env(env_id, n, wrapper_class=Memory)."
            )
        if env.has_wrapper_attr("memory_record"):
            raise ValueError("This environment is behind Memory already. Wrap it once, with all the options.")
        super().__init__(env)
        self._sensors, self._actions = Sensors(env.observation_space), actions_of(env.action_space)
        if like is None:
            self._read_options(options)
        else:
            self._recall = self._recall_of(like)
        count = len(self._recall.registers.rules) if like else self._count()
        if not 0 < count <= MAX_REGISTERS:
            raise ValueError(f"These options give {count:,} registers. Ask for 1 to {MAX_REGISTERS:,}.")
        self.observation_space = with_registers(env.observation_space, count)

    def _read_options(self, options: dict[str, Any]) -> None:
        names, changes = self._sensors.names, options["changes"]
        if isinstance(changes, list | tuple):
            self._changes = [int(weight_matrix([{str(key): 1}], names, "changes").argmax()) for key in changes]
        else:
            self._changes = list(range(len(names) * switch("changes", changes)))
        self._last_action = switch("last_action", options["last_action"])
        self._history = integer("history", options["history"], 0, MAX_STEPS)
        self._bits = integer("bits", options["bits"], 2, MAX_GRID_BITS)
        for name, example in ("averages", "[4, 16]"), ("integrals", "[{1: 1, 0: -1}]"):
            if not isinstance(options[name], list | tuple):
                raise ValueError(f"{name} must be a list, such as {example}; got {options[name]!r}.")
        spans = [integer("Each of averages", span, 2, 1 << MAX_SHIFT) for span in options["averages"]]
        if any(span.bit_count() > 1 for span in spans):
            raise ValueError(f"Each of averages must be a power of two, so that a shift divides by it; got {spans}.")
        self._shifts = [span.bit_length() - 1 for span in dict.fromkeys(spans)]
        sums = [given_sum(weights, "integrals") for weights in options["integrals"]]
        self._integrals = weight_matrix(sums, names, "integrals")
        limits = options["integral_limit"]
        limits = limits if isinstance(limits, list | tuple) else [limits] * len(sums)
        if len(limits) != len(sums):
            raise ValueError(f"integral_limit lists {len(limits)} limits for {len(sums)} integrals. Give one for each.")
        self._limits = [None if own is None else number("integral_limit", own, 1e-30, 1e30) for own in limits]
        self._channels = [Channel()] * len(names), [Channel()] * len(self._actions)
        if options["io"] is not None:
            blank = blank_circuit(self.env.observation_space, self.env.action_space)
            self._channels = read_channels(Path(options["io"]), blank)
        self._action_grids = (
            grids.action_grids(self._actions, self._channels[1], self._bits) if self._last_action else []
        )

    def _count(self) -> int:
        each = len(self._sensors) * (self._history + len(self._shifts))
        return len(self._changes) + len(self._action_grids) + each + len(self._integrals)

    def _grids(self) -> dict[int, Grid]:
        everyone, channels = range(len(self._sensors)), self._channels[0]
        rounded = {*self._changes, *self._integrals.nonzero()[1].tolist(), *(everyone if self._shifts else ())}
        grid: dict[int, Any] = {i: grids.given_grid(channels[i], self._bits) for i in rounded}
        if unknown := [i for i in rounded if grid[i] is None]:
            seen = grids.probe(self.env, self._sensors.flatten_array)
            grid |= {
                i: grids.sensor_grid(self._sensors, i, seen[:, i], channels[i].bits or self._bits) for i in unknown
            }
        return grid

    def _rules(self, grid: Mapping[int, Grid]) -> list[Rule]:
        everyone = range(len(self._sensors))
        return [
            *(Change(i, grid[i]) for i in self._changes),
            *(LastAction(i, own) for i, own in enumerate(self._action_grids)),
            *(Earlier(i, steps + 1) for steps in range(self._history) for i in everyone),
            *(Average(i, grid[i], shift) for shift in self._shifts for i in everyone),
            *(
                Integral.of([(int(i), grid[i], float(row[i])) for i in row.nonzero()[0]], limit)
                for row, limit in zip(self._integrals, self._limits, strict=True)
            ),
        ]

    @cached_property
    def _recall(self) -> Recall:
        rules = self._rules(self._grids())
        return Recall(self.env.observation_space, Registers(rules, len(self._sensors), len(self._actions)))

    def memory_record(self) -> dict[str, Any]:
        """Return the registers as a zip stores them."""
        return record_of_rules(self._recall.registers.rules, self.env.observation_space)

    def adopt_memory(self, record: Mapping[str, Any]) -> None:
        """Take the grids of a record in place of this wrapper's own, from the next reset on. Nothing is probed."""
        recall, known = self._recall_of(record), vars(self).get("_recall")
        own = known.registers.rules if known else self._rules(defaultdict(lambda: Grid(self._bits, True, 1.0)))
        names = self._sensors.names, [action.name for action in self._actions]
        if rule_names(own, *names) != rule_names(recall.registers.rules, *names):
            raise ValueError(
                "This Memory has other registers than the model was trained with. Use Memory(env, like=model)."
            )
        self._recall = recall

    def _recall_of(self, record: Mapping[str, Any]) -> Recall:
        recall = Recall.of(record, len(self._actions))
        if recall.sensors.shapes != self._sensors.shapes:
            raise ValueError(
                f"The model's registers read observations like {recall.space}, and this environment gives "
                f"{self.env.observation_space}. Wrap the environment that the model was trained on."
            )
        return recall

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._playing = self._recall  # An episode keeps the grids that it began with.
        self._state = self._playing.registers.start(1)
        observation, info = self.env.reset(seed=seed, options=options)
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if "_state" not in vars(self):
            raise gym.error.ResetNeeded("Call reset before step.")
        self._state = self._playing.registers.driven(self._state, action)  # first, since a plant may write to it
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._observe(observation), reward, terminated, truncated, info

    def _observe(self, observation: Any) -> Any:
        observation, self._state = self._playing.observe(observation, self._state, batched=False)
        return observation


def record_of_rules(rules: Sequence[Rule], space: spaces.Space) -> dict[str, Any]:
    """Return a controller's ``memory``, for registers on raw observations of that space."""
    return {"registers": msgspec.json.decode(msgspec.json.encode(rules)), "observation_space": space_to_json(space)}


def with_registers(space: spaces.Space, count: int) -> spaces.Space:
    """Return the space that a policy sees behind so many registers."""
    registers = spaces.Box(-np.inf, np.inf, (count,), np.float32)
    if isinstance(space, spaces.Box):
        with np.errstate(over="ignore"):
            low, high = (
                np.concatenate([own.ravel(), added], dtype=np.float32, casting="unsafe")
                for own, added in ((space.low, registers.low), (space.high, registers.high))
            )
        return spaces.Box(low, high)
    parts = list(space.spaces.items()) if isinstance(space, spaces.Dict) else [("obs", space)]
    if "memory" in dict(parts):
        raise ValueError('The observation has a key "memory" already, which Memory needs. Rename that key.')
    return spaces.Dict([*parts, ("memory", registers)])


def _record_of(like: Any) -> dict[str, Any]:
    record: Mapping[str, Any]
    if isinstance(like, str | PathLike):
        record = SavedZip(Path(like if Path(like).is_file() else f"{like}".removesuffix(".zip") + ".zip")).memory
    else:
        record = like if isinstance(like, Mapping) else memory_of(getattr(like, "model", like))
    if not record:
        raise ValueError("`like` must be a model that has memory, or its zip. This one has none: leave Memory out.")
    return dict(record)
