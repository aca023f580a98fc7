"""One copy of the user's environment, made safe for a search that tries wild controllers on it."""

import math
import random
import time
from collections.abc import Callable, MutableSequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sb3_dwc.distillation.teachers.adapter import cause
from sb3_dwc.sensors import Sensors

_RESETS, _NEXT_SEED = 3, 7919


class Terms(NamedTuple):
    """How episodes are played and scored.

    A plant that charges for each step would pay a controller for wrecking it. So an episode that breaks, or ends early
    on a poor reward, is charged for the steps that it missed.

    :param horizon: Where episodes are cut.
    :param end: The length of a whole one. An environment without a time limit may end them sooner by itself.
    :param usual: A middling reward.
    :param charge: For a missed step, at least.
    """

    horizon: int
    end: int
    usual: float = -math.inf
    charge: float = 0.0


class Plant(gym.Env):
    """A step that raises or gives NaN ends its episode, and ``fault`` says why. ``sensors`` is the flat observation.

    :param pulse: Its one entry is the time at which the user's code was entered, and 0 outside that code.
    """

    terms: Terms

    def __init__(self, make: Callable[[], gym.Env], pulse: MutableSequence[float]) -> None:
        self._pulse, pulse[0] = pulse, time.monotonic()
        try:
            self.env = make()
        finally:
            pulse[0] = 0.0
        self.observation_space, self.action_space = self.env.observation_space, self.env.action_space
        self.limit = self.env.spec.max_episode_steps if self.env.spec else None
        self._flatten, self._bits = Sensors(self.observation_space).flatten_array, np.random.MT19937()

    def _enter(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        # Some environments draw from NumPy's global generator. With one for each copy, seeds still pair episodes.
        np.random.set_bit_generator(self._bits)  # type: ignore[attr-defined]
        self._pulse[0] = time.monotonic()
        try:
            return method(*arguments, **options)
        finally:
            self._pulse[0] = 0.0

    def _see(self, observation: Any, reward: float = 0.0) -> None:
        (sensors,) = self._flatten(observation)
        if not math.isfinite(reward + sum(sensors.tolist())):
            raise FloatingPointError(f"a NaN or infinite {'observation' if math.isfinite(reward) else 'reward'}")
        self.sensors, self._observation = sensors.copy(), observation

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.rewards, self.fault, self.has_failed = list[float](), "", False
        for turn in range(_RESETS):
            if seed is not None:
                self._bits = np.random.MT19937(seed := seed + turn * _NEXT_SEED)
                random.seed(seed)
            try:
                observation, _ = self._enter(self.env.reset, seed=seed)
                self._see(observation)
                return observation, {}
            except (Exception, SystemExit) as error:
                fault = _fault(error)
        raise ValueError(f"The environment's reset {fault}. Mend that first.")

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """The reward includes any charge. ``rewards`` has the environment's own."""
        rewards, terms = self.rewards, self.terms
        try:
            observation, reward, terminated, truncated, _ = self._enter(self.env.step, action)
            self._see(observation, reward := float(reward.item() if isinstance(reward, np.ndarray) else reward))
            rewards.append(reward)
        except (Exception, SystemExit) as error:
            self.fault, reward, terminated, truncated = _fault(error), 0.0, True, False
        if terminated and (self.fault or not (truncated or len(rewards) in (terms.end, terms.horizon))):
            self.has_failed = bool(self.fault) or reward < max(terms.usual, float(np.median(rewards)))
            reward += self.has_failed * (terms.horizon - len(rewards)) * min([terms.charge, *rewards[-2:-1]])
        return self._observation, reward, bool(terminated), bool(truncated) or len(rewards) >= terms.horizon, {}


def _fault(error: BaseException) -> str:
    is_ours = isinstance(error, FloatingPointError) and str(error).startswith("a NaN")
    return f"gave {error}" if is_ours else f"raised {cause(error)}"
