"""Playing seeded episodes side by side, with one call of the policy per step."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from hw_export.errors import ExportError
from hw_export.sources.envs.lanes import Parts, Tally
from hw_export.sources.envs.tasks import ENDLESS_STEPS, Task
from hw_export.sources.models.observations import joined, parts_of

LANES = 32
# The episodes that show which values the sensors take: ten, as in the paper, far from the seeds that people report.
CALIBRATION_SEEDS = range(1_000_003, 1_000_013)
_PATIENCE = 2 * ENDLESS_STEPS  # for an episode that has no time limit


class Policy(Protocol):
    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]:
        """SB3's, with ``action_masks`` for a policy that needs them. A circuit's state has a row for each episode."""


@dataclass
class Played:
    """The episodes of one block of seeds, in order, and every observation if they were recorded."""

    returns: list[float]
    lengths: list[int]
    observations: list[Any] = field(default_factory=list)


class Player:
    """Plays blocks of at most `LANES` consecutive seeds.

    :param is_float: A float network's last bits depend on the batch's size and on the row, and a robot amplifies
        them. So it always gets `LANES` rows, and a seed always the same row.
    :param is_masked: The policy chooses among the actions that the environment allows.
    """

    def __init__(
        self, policy: Policy, task: Task, is_float: bool = False, is_masked: bool = False, noise: Parts | None = None
    ) -> None:
        self._policy, self._task, self._is_float, self._noise = policy, task, is_float, noise
        self._is_masked, self._is_endless = is_masked, task.is_endless
        self._lanes: list[tuple[Tally, gym.Env]] = []

    def __call__(self, seeds: range, record: bool = False) -> Played:
        if self._task.config.get("env_wrapper") or self._task.config.get("vec_env_wrapper"):
            self.close()  # A wrapper may remember earlier episodes.
        while len(self._lanes) < len(seeds):
            self._lanes.append((tally := Tally(self._task.make_bare()), self._task.wrap(tally, self._noise)))
        envs = {seed % LANES: env for seed, (_, env) in zip(seeds, self._lanes, strict=False)}
        rows = list(envs)
        latest = {row: envs[row].reset(seed=seed)[0] for row, seed in zip(rows, seeds, strict=True)}
        batch = _Batch(latest[rows[0]], envs[rows[0]].observation_space)
        lengths, seen = dict.fromkeys(rows, 0), []
        running, state, starts = rows, None, np.ones(LANES, dtype=bool)
        while running:
            for row in running:
                batch.put(row, latest[row])
            if record:
                seen.append(batch.take(running))
            if self._is_float:
                masks = {"action_masks": self._masks({row: envs[row] for row in running})} if self._is_masked else {}
                actions, state = self._policy.predict(batch.take(range(LANES)), state, starts, True, **masks)
                actions, starts = actions[running], np.zeros(LANES, dtype=bool)
            else:
                actions, state = self._policy.predict(batch.take(running), state, None, True)
            playing, running = running, []
            for row, action in zip(playing, actions, strict=True):
                latest[row], _, terminated, truncated, _ = envs[row].step(action)
                lengths[row] += 1
                if not (terminated or truncated or (record and lengths[row] == ENDLESS_STEPS)):
                    running.append(row)
            if state is not None and not self._is_float and len(running) < len(playing):
                state = tuple(part[np.isin(playing, running)] for part in state)
            if running and self._is_endless and lengths[running[0]] == _PATIENCE:
                raise ExportError(
                    f"{self._task.env_id} has no time limit, and an episode has not ended after {_PATIENCE:,} steps. "
                    "Say how long one may last, as with --env-kwargs max_episode_steps:1000."
                )
        return Played([tally.total for tally, _ in self._lanes[: len(seeds)]], list(lengths.values()), seen)

    def _masks(self, envs: dict[int, gym.Env]) -> np.ndarray:
        if not all(env.has_wrapper_attr("action_masks") for env in envs.values()):
            raise ExportError(
                f"A MaskablePPO needs masks, but {self._task.env_id} has no method action_masks. Register the "
                "environment inside its ActionMasker, and name that with --env."
            )
        masks = {row: np.hstack(env.get_wrapper_attr("action_masks")()) for row, env in envs.items()}
        return np.stack([masks.get(row, masks[min(masks)]) for row in range(LANES)])

    def close(self) -> None:
        while self._lanes:
            self._lanes.pop()[1].close()


class _Batch:
    """`LANES` observations. A row that is not playing holds an old one, which is still valid input."""

    def __init__(self, example: Any, space: gym.Space) -> None:
        self._parts, spaces = {}, parts_of(space)
        for key, part in parts_of(example).items():
            if key in spaces:  # An environment may start from integer zeros, and go on in floats.
                self._parts[key] = np.stack([part] * LANES, dtype=np.result_type(np.asarray(part), spaces[key].dtype))

    def put(self, row: int, observation: Any) -> None:
        for key, part in self._parts.items():
            part[row] = observation if key is None else observation[key]

    def take(self, rows: Any) -> Any:
        return joined({key: part[list(rows)] for key, part in self._parts.items()})


def recorded_states(player: Player) -> list[Any]:
    """Return the observations of the calibration episodes, in batches. They take turns: a plant may exist only once."""
    with closing(player):
        return [batch for seeds in singly(CALIBRATION_SEEDS) for batch in player(seeds, record=True).observations]


def singly(seeds: range) -> list[range]:
    return [range(seed, seed + 1) for seed in seeds]


def blocks(seed: int, episodes: int, workers: int) -> list[range]:
    """Split the seeds into even blocks, equally many for each worker."""
    count = min(-(-episodes // (LANES * workers)) * workers, episodes)
    return [range(seed + episodes * i // count, seed + episodes * (i + 1) // count) for i in range(count)]
