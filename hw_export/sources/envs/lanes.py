"""The wrappers from which a Task builds one environment. None of them needs torch."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from hw_export.errors import ExportError
from hw_export.sources.models.observations import joined, parts_of
from hw_export.sources.models.wrappers import kind_of

# An array for parts of the (stacked) observation.
Parts = Mapping[str | None, np.ndarray]


class Tally(gym.Wrapper):
    """Adds up the environment's own rewards, before any wrapper shapes them, as the Zoo reports them."""

    total = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:  # A VecEnv resets by itself, without a seed, before the total has been read.
            self.total = 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self.total += float(result[1])
        return result


class NoisySensors(gym.ObservationWrapper):
    """:param noise: Standard deviations, in the environment's units."""

    def __init__(self, env: gym.Env, noise: Parts) -> None:
        super().__init__(env)
        self._noise = noise
        self._rng = np.random.default_rng(0)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._rng = np.random.default_rng([seed, 1])  # A stream apart from the environment's own.
        return super().reset(seed=seed, options=options)

    def observation(self, observation: Any) -> Any:
        return joined({key: self._disturb(key, part) for key, part in parts_of(observation).items()})

    def _disturb(self, key: str | None, part: Any) -> Any:
        part = np.asarray(part)
        if part.dtype.kind != "f" or key not in self._noise:
            return part
        std = self._noise[key]
        if std.shape != part.shape:  # The statistics cover stacked frames, the newest last.
            std = std[..., -part.shape[-1] :]
        return (part + std * self._rng.standard_normal(part.shape)).astype(part.dtype)


class StackedFrames(gym.Wrapper):
    """``VecFrameStack`` for one environment.

    :param padding: What stands for the frames before an episode's first, where that is not zeros.
    """

    def __init__(self, env: gym.Env, frames: int, padding: Parts) -> None:
        super().__init__(env)
        spaces = parts_of(env.observation_space)
        if not all(isinstance(space, gym.spaces.Box) for space in spaces.values()):
            raise ExportError(f"Frames of {env.observation_space} cannot be stacked. Name the run's own environment.")
        # An image is stacked along its channels, which SB3 takes to be its shortest side.
        self._axes = {
            key: 0 if space.dtype == np.uint8 and len(space.shape) == 3 and np.argmin(space.shape) == 0 else -1
            for key, space in spaces.items()
        }
        stacked: dict[Any, Any] = {}
        for key, space in spaces.items():
            # SB3 repeats each bound in place, and a model accepts no other space than that.
            low, high = (np.repeat(bound, frames, self._axes[key]) for bound in (space.low, space.high))
            stacked[key] = gym.spaces.Box(low, high, dtype=space.dtype)
        self.observation_space = stacked[None] if None in stacked else gym.spaces.Dict(stacked)
        self._start = {key: np.full(box.shape, padding.get(key, 0), box.dtype) for key, box in stacked.items()}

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
        return joined(dict(self._stack))


def unwrapped_from(env: Any, kinds: Collection[str]) -> gym.Env:
    """Take these kinds of wrapper, and their subclasses, out of an environment's layers."""
    if not isinstance(env, gym.Wrapper):
        return env
    env.env = unwrapped_from(env.env, kinds)
    return env.env if any(kind_of(f"{own.__module__}.{own.__name__}") in kinds for own in type(env).__mro__) else env


class VecWrapped(gym.Wrapper):
    """One environment inside a wrapper that is written for a VecEnv."""

    def __init__(self, env: gym.Env, wrapper: Callable[[Any], Any]) -> None:
        from stable_baselines3.common.vec_env import DummyVecEnv

        super().__init__(env)
        self._venv, self._next = wrapper(DummyVecEnv([lambda: env])), None
        self.observation_space, self.action_space = self._venv.observation_space, self._venv.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._venv.seed(seed)
        # At the end of an episode a VecEnv has begun the next one already.
        begun, self._next = self._next, None
        return begun if begun is not None and seed is None else _first(self._venv.reset()), {}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        batch, (reward,), (done,), (info,) = self._venv.step(np.asarray(action)[None])
        observation, truncated = _first(batch), bool(done and info.get("TimeLimit.truncated"))
        if done:
            self._next, observation = observation, info.get("terminal_observation", observation)
        return observation, reward, bool(done) and not truncated, truncated, info

    def close(self) -> None:
        self._venv.close()


def _first(batch: Any) -> Any:
    return joined({key: part[0].copy() for key, part in parts_of(batch).items()})
