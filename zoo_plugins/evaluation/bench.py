"""The Bench, on which one subject is evaluated under any noise and any words."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.console.processes import available_cores, map_unordered, one_torch_thread
from hw_export.ports import Interface
from hw_export.ports.layout import DEFAULT_BITS, build_interface
from hw_export.sources.envs.episodes import Played, Player, blocks, recorded_states, singly
from hw_export.sources.envs.lanes import Parts
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.observations import parts_of, unflatten
from zoo_plugins.evaluation.counts import Counting
from zoo_plugins.evaluation.progress import ProgressBar
from zoo_plugins.evaluation.subjects import Subject
from zoo_plugins.evaluation.words import ThroughWords
from zoo_plugins.tracking.recording import Recorded, Tape
from zoo_plugins.tracking.summary import Tracker, Tracking


@dataclass(frozen=True)
class Evaluation:
    """The undiscounted return and the length of each episode. Episode i had the seed ``seed + i``.

    :param guarded: For a circuit with guards, the share of steps on which they changed the action.
    :param unguarded: With ``guard_cost``, the same episodes without them.
    :param mismatches: Always 0, since a target whose action is not the circuit's raises an error.
    :param tracking: With ``track``, how the readings follow their set points.
    :param against: The same episodes with the other controller.
    :param varied: With ``vary``, an evaluation for each value, whose ``arguments`` hold that value.
    :param name: Of the controller, if one of those three options was given.
    """

    returns: tuple[float, ...]
    lengths: tuple[int, ...]
    seed: int
    noise: float
    guarded: float | None = None
    unguarded: "Evaluation | None" = None
    mismatches: int = 0
    tracking: Tracking | None = None
    against: "Evaluation | None" = None
    varied: "tuple[Evaluation, ...]" = ()
    arguments: Mapping[str, Any] = field(default_factory=dict, hash=False)
    name: str = field(default="", compare=False)

    @property
    def sides(self) -> "list[Evaluation]":
        """This evaluation, and those of the same episodes that it is compared with."""
        return [own for own in (self, self.against, self.unguarded) if own]

    @property
    def varied_by_key(self) -> "dict[str, list[Evaluation]]":
        keys = dict.fromkeys(key for own in self.varied for key in own.arguments)
        return {key: [own for own in self.varied if key in own.arguments] for key in keys}

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    @property
    def std(self) -> float:
        return float(np.std(self.returns))

    @property
    def median(self) -> float:
        return float(np.median(self.returns))

    @property
    def q25(self) -> float:
        return float(np.quantile(self.returns, 0.25))

    @property
    def q75(self) -> float:
        return float(np.quantile(self.returns, 0.75))

    def as_dict(self) -> dict[str, Any]:
        """Everything, as plain JSON values."""
        summary = {name: getattr(self, name) for name in ("mean", "std", "median", "q25", "q75", "seed", "noise")}
        summary |= {"episodes": len(self.returns), "returns": list(self.returns), "lengths": list(self.lengths)}
        summary |= {} if self.guarded is None else {"guarded": self.guarded}
        parts = {name: getattr(self, name) for name in ("unguarded", "tracking", "against")}
        summary |= {name: part.as_dict() for name, part in parts.items() if part}
        more = {"name": self.name, "arguments": dict(self.arguments), "varied": [own.as_dict() for own in self.varied]}
        return summary | {name: part for name, part in more.items() if part}


@dataclass(frozen=True)
class Plant:
    """The subject's environment with some other ``arguments``, and what is tracked in it."""

    arguments: Mapping[str, Any] = field(default_factory=dict)
    tracker: Tracker | None = None

    def of(self, task: Task) -> Task:
        return replace(task, env_kwargs={**task.env_kwargs, **self.arguments})


class Bench:
    """:param workers: Processes to use, by default one per core. With 1, a single copy of the environment is open.
    :param side_by_side: Let even one worker step many copies, which is faster.
    :param beside: The bench of another controller, whose noise this one gets too.
    """

    def __init__(
        self,
        subject: Subject,
        workers: int | None = None,
        progress: bool = False,
        side_by_side: bool = False,
        beside: "Bench | None" = None,
    ) -> None:
        self.subject, self.progress, self._beside = subject, progress, beside
        self.workers = None if workers is None else check_whole("workers", workers, 1)
        self._in_turn = workers == 1 and not side_by_side
        self._padded, self._kind = subject.task, (False, False)
        if not isinstance(subject.policy, Circuit):  # An Agent knows padding by its zeros, which words may not hold.
            self._padded = replace(subject.task, padding=subject.policy.statistics.padding)
            self._kind = not Counting(subject.policy).takes_turns, subject.policy.is_masked

    def interface(
        self, obs_bits: int | None = None, action_bits: int | None = None, io: str | PathLike[str] | None = None
    ) -> Interface | None:
        """Return the words that ``sb3-dwc-export --env`` would choose, else those of the manifest, else None."""
        if obs_bits is None and action_bits is None and io is None:
            exported = self.subject.exported  # The bare core leaves both conversions to its user.
            return exported.interface if exported and exported.interface.kind != "bits" else None
        if not all(math.isfinite(own.high - own.low) for own in self._layout.actions):
            raise ValueError(
                "An action has no bounds, so it has no word. Leave out --obs-bits, --action-bits and --io."
            )
        bits = [DEFAULT_BITS if given is None else given for given in (obs_bits, action_bits)]
        return build_interface(self._layout, "int", bits[0], bits[1], io, self._observations)

    def play(
        self,
        episodes: int,
        seed: int = 0,
        noise: float = 0.0,
        interface: Interface | None = None,
        plant: Plant | None = None,
    ) -> Evaluation:
        own = self.subject.policy
        policy = Counting(own) if interface is None else ThroughWords(own, self._layout, interface)
        return self.play_with(policy, episodes, seed, noise, plant)

    def play_with(
        self, policy: Counting, episodes: int, seed: int, noise: float, plant: Plant | None = None
    ) -> Evaluation:
        """:param policy: The subject's, in some form."""
        episodes, seed = check_whole("episodes", episodes, 1), check_whole("seed", seed, 0)
        plant = plant or Plant()
        task = plant.of(self._padded if isinstance(policy, ThroughWords) else self.subject.task)
        recorded = plant.tracker and Recorded(**vars(task), columns=plant.tracker.columns)
        player = Player(policy, recorded or task, *self._kind, (self._beside or self)._noise(noise))
        bar = ProgressBar(total=episodes, unit="episode", show=self.progress, leave=False)
        advance = bar.update if self._in_turn else lambda: None  # A worker has no bar.

        def play_block(seeds: range) -> tuple[list[Played], int, dict[int, Tape]]:
            played = []
            with policy.block():
                for part in singly(seeds) if self._in_turn or policy.takes_turns else [seeds]:
                    played.append(player(part))
                    advance()
            return played, policy.guarded, {own: recorded.take(own) for own in seeds} if recorded else {}

        workers = self.workers or available_cores()
        jobs = [range(seed, seed + episodes)] if self._in_turn else blocks(seed, episodes, workers)
        done: dict[range, tuple[list[Played], int, dict[int, Tape]]] = {}
        with closing(player), bar:
            for block, result in map_unordered(play_block, jobs, workers):
                done[block] = result
                bar.update(0 if self._in_turn else len(block))
        played = [part for block in jobs for part in done[block][0]]
        lengths = tuple(length for block in played for length in block.lengths)
        tapes = {own: tape for block in jobs for own, tape in done[block][2].items()}
        has_guards = isinstance(self.subject.policy, Circuit) and self.subject.policy.guards
        return Evaluation(
            returns=tuple(value for block in played for value in block.returns),
            lengths=lengths,
            seed=seed,
            noise=float(noise),
            guarded=sum(count for _, count, _ in done.values()) / sum(lengths) if has_guards else None,
            tracking=plant.tracker.measure(tapes) if plant.tracker else None,
            arguments=plant.arguments,
        )

    @cached_property
    def _observations(self) -> np.ndarray:
        return np.concatenate([self._layout.flatten(batch)[0] for batch in self._rollouts])

    @cached_property
    def _rollouts(self) -> list[Any]:
        """The observations of some clean episodes, in batches."""
        with one_torch_thread():
            return recorded_states(Player(self.subject.policy, self._padded, *self._kind))

    @cached_property
    def _layout(self) -> Circuit:
        if isinstance(self.subject.policy, Circuit):
            return self.subject.policy
        from zoo_plugins.evaluation.outline import outline

        return outline(self.subject.policy, self._rollouts)

    def _noise(self, sigma: float) -> Parts | None:
        """Noise of ``sigma`` after normalisation is noise of ``sigma * std`` before it."""
        if not check_noise(sigma):
            return None
        spreads = np.array([0.0 if sensor.integer else sigma * sensor.std for sensor in self._layout.sensors])
        return parts_of(unflatten(self._layout.observation_shapes, spreads))


def check_noise(sigma: Any) -> float:
    if not isinstance(sigma, Real) or not 0 <= float(sigma) < math.inf:
        raise ValueError(f"The noise is {sigma!r}. Give a standard deviation of 0 or more, such as 0.1.")
    return float(sigma)


def check_whole(name: str, value: Any, lowest: int) -> int:
    if not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(f"{name} is {value!r}. Give a whole number of {lowest} or more.")
    return int(value)
