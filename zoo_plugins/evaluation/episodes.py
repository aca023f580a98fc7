"""Playing seeded episodes side by side, with one call of the policy per step."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hw_export.envs.tasks import Task
from zoo_plugins.evaluation.lanes import Lane, parts_of

LANES = 32


class Policy(Protocol):
    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> tuple[Any, Any]: ...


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
    """

    def __init__(self, policy: Policy, task: Task, is_float: bool, **lane_options: Any) -> None:
        self._policy, self._task, self._is_float, self._lane_options = policy, task, is_float, lane_options
        self._lanes: list[Lane] = []

    def __call__(self, seeds: range, record: bool = False) -> Played:
        if self._task.config.get("env_wrapper") or self._task.config.get("vec_env_wrapper"):
            self.close()  # A wrapper may remember earlier episodes.
        self._lanes += [Lane(self._task, **self._lane_options) for _ in range(len(seeds) - len(self._lanes))]
        lanes = {seed % LANES: lane for seed, lane in zip(seeds, self._lanes, strict=False)}
        rows = list(lanes)
        latest = {row: lanes[row].env.reset(seed=seed)[0] for row, seed in zip(rows, seeds, strict=True)}
        batch = _Batch(latest[rows[0]])
        lengths, seen = dict.fromkeys(rows, 0), []
        running, state, starts = rows, None, np.ones(LANES, dtype=bool)
        while running:
            for row in running:
                batch.put(row, latest[row])
            if record:
                seen.append(batch.take(running))
            if self._is_float:
                actions, state = self._policy.predict(batch.take(range(LANES)), state, starts, True)
                actions, starts = actions[running], np.zeros(LANES, dtype=bool)
            else:
                actions, _ = self._policy.predict(batch.take(running), None, None, True)
            playing, running = running, []
            for row, action in zip(playing, actions, strict=True):
                latest[row], _, terminated, truncated, _ = lanes[row].env.step(action)
                lengths[row] += 1
                if not (terminated or truncated):
                    running.append(row)
        return Played([lanes[row].score for row in rows], list(lengths.values()), seen)

    def close(self) -> None:
        while self._lanes:
            self._lanes.pop().env.close()


class _Batch:
    """`LANES` observations. A row that is not playing holds an old one, which is still valid input."""

    def __init__(self, example: Any) -> None:
        self._parts = {key: np.stack([part] * LANES) for key, part in parts_of(example).items()}

    def put(self, row: int, observation: Any) -> None:
        for key, part in self._parts.items():
            part[row] = observation if key is None else observation[key]

    def take(self, rows: Any) -> Any:
        parts = {key: part[list(rows)] for key, part in self._parts.items()}
        return parts.get(None, parts)


def blocks(seed: int, episodes: int, workers: int) -> list[range]:
    """Split the seeds into even blocks, equally many for each worker."""
    count = min(-(-episodes // (LANES * workers)) * workers, episodes)
    return [range(seed + episodes * i // count, seed + episodes * (i + 1) // count) for i in range(count)]
