"""Recording what a plant showed and what it was given."""

from dataclasses import dataclass, field, replace
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from hw_export.sources.envs.lanes import Parts
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.observations import parts_of


@dataclass
class Tape:
    """One episode, with a row for each step: the sensors, and the action that answered them."""

    sensors: Any
    actions: Any
    terminated: bool = False


def unstacked(task: Task) -> Task:
    return replace(task, config={**task.config, "frame_stack": 1})


@dataclass(frozen=True)
class Recorded(Task):
    """A task that keeps some ``columns`` of each seed's observations, before noise is added or frames are stacked."""

    columns: list[int] = field(default_factory=list)
    tapes: dict[int, Tape] = field(default_factory=dict)

    def wrap(self, env: gym.Env, noise: Parts | None = None) -> gym.Env:
        outside = Task(self.env_id, config={"frame_stack": self.frames}, padding=self.padding)
        return outside.wrap(_Recorder(Task.wrap(unstacked(self), env), self.columns, self.tapes), noise)

    def take(self, seed: int) -> Tape:
        tape = self.tapes.pop(seed)
        return Tape(np.array(tape.sensors[:-1]), np.array(tape.actions), tape.terminated)


class _Recorder(gym.Wrapper):
    def __init__(self, env: gym.Env, columns: list[int], tapes: dict[int, Tape]) -> None:
        super().__init__(env)
        self._columns, self._tapes, self._keys = columns, tapes, list(parts_of(env.observation_space))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._tape = self._tapes[seed or 0] = Tape([self._sensors(observation)], [])
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._tape.actions.append(np.array(action, dtype=np.float64).ravel())
        result = self.env.step(action)
        self._tape.sensors.append(self._sensors(result[0]))
        self._tape.terminated = bool(result[2])
        return result

    def _sensors(self, observation: Any) -> np.ndarray:
        parts = [observation if key is None else observation[key] for key in self._keys]
        return np.concatenate(parts, axis=None, dtype=np.float64)[self._columns]
