"""A Lane: one environment that plays one seeded episode at a time."""

from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from hw_export.envs.tasks import Task

# An array for each part of the (stacked) observation. The key is None unless the space is a Dict.
Parts = Mapping[str | None, np.ndarray]


class Lane:
    """The task's environment with its wrappers, then sensor noise, then frame stacking.

    :param noise: Standard deviations, in the environment's units.
    :param padding: What stands for the frames before an episode's first. By default zeros, as in ``VecFrameStack``.
    """

    def __init__(self, task: Task, noise: Parts | None = None, padding: Parts | None = None) -> None:
        self._tally = _Tally(task.make_bare())
        env = task.wrap(self._tally)
        if task.config.get("vec_env_wrapper"):
            env = _Unbatched(task.wrap(_batched(env), "vec_env_wrapper"))
        if noise:
            env = _NoisySensors(env, noise)
        if task.frames > 1:
            env = _StackedFrames(env, task.frames, padding)
        self.env: gym.Env = env

    @property
    def score(self) -> float:
        """The environment's own return, before any wrapper shapes it, as the Zoo reports it."""
        return self._tally.total


class _Tally(gym.Wrapper):
    total = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:  # A VecEnv resets by itself, without a seed, before the total has been read.
            self.total = 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self.total += float(result[1])
        return result


class _NoisySensors(gym.ObservationWrapper):
    def __init__(self, env: gym.Env, noise: Parts) -> None:
        super().__init__(env)
        self._noise = noise
        self._rng = np.random.default_rng(0)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._rng = np.random.default_rng([seed, 1])  # A stream apart from the environment's own.
        return super().reset(seed=seed, options=options)

    def observation(self, observation: Any) -> Any:
        if isinstance(observation, Mapping):
            return {key: self._disturb(key, part) for key, part in observation.items()}
        return self._disturb(None, observation)

    def _disturb(self, key: str | None, part: Any) -> Any:
        part = np.asarray(part)
        if part.dtype.kind != "f" or key not in self._noise:
            return part
        std = self._noise[key]
        if std.shape != part.shape:  # The statistics cover stacked frames, the newest last.
            std = std[..., -part.shape[-1] :]
        return (part + std * self._rng.standard_normal(part.shape)).astype(part.dtype)


class _StackedFrames(gym.Wrapper):
    """``VecFrameStack`` for one environment, without torch."""

    def __init__(self, env: gym.Env, frames: int, padding: Parts | None) -> None:
        super().__init__(env)
        spaces = parts_of(getattr(env.observation_space, "spaces", env.observation_space))
        if not all(isinstance(space, gym.spaces.Box) for space in spaces.values()):
            raise ValueError(f"Frames of {env.observation_space} cannot be stacked. Name the run's own environment.")
        # An image is stacked along its channels, which SB3 takes to be its shortest side.
        self._axes = {
            key: 0 if space.dtype == np.uint8 and len(space.shape) == 3 and np.argmin(space.shape) == 0 else -1
            for key, space in spaces.items()
        }
        stacked: dict[Any, Any] = {}
        for key, space in spaces.items():
            low, high = (np.concatenate([bound] * frames, self._axes[key]) for bound in (space.low, space.high))
            stacked[key] = gym.spaces.Box(low, high, dtype=space.dtype)
        self.observation_space = stacked[None] if None in stacked else gym.spaces.Dict(stacked)
        self._start = {
            key: np.asarray(padding[key], box.dtype) if padding else np.zeros(box.shape, box.dtype)
            for key, box in stacked.items()
        }

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._stack = dict(self._start)
        return self._push(observation), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._push(observation), reward, terminated, truncated, info

    def _push(self, observation: Any) -> Any:
        for key, frame in parts_of(observation).items():
            axis, stack = self._axes[key], self._stack[key]
            kept = np.split(stack, [frame.shape[axis]], axis)[1]
            self._stack[key] = np.concatenate([kept, frame], axis, dtype=stack.dtype)
        return self._stack.get(None, dict(self._stack))


def parts_of(observation: Any) -> Mapping[Any, Any]:
    return observation if isinstance(observation, Mapping) else {None: observation}


def _batched(env: gym.Env) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([lambda: env])


class _Unbatched(gym.Env):
    """A VecEnv of one environment, as a plain environment."""

    def __init__(self, venv: Any) -> None:
        self._venv = venv
        self.observation_space, self.action_space = venv.observation_space, venv.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._venv.seed(seed)
        return _first(self._venv.reset()), {}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, done, _ = self._venv.step(np.asarray(action)[None])
        return _first(observation), reward[0], bool(done[0]), False, {}

    def close(self) -> None:
        self._venv.close()


def _first(batch: Any) -> Any:
    return {key: part[0].copy() for key, part in batch.items()} if isinstance(batch, Mapping) else batch[0].copy()
