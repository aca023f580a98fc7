"""A Task: an environment with the arguments, wrappers and frame stacking that a Zoo run gave it."""

import difflib
import importlib.util
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from hw_export.models.run_folder import Run

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


@dataclass(frozen=True)
class Task:
    """How to make an agent's environment. Its observations are always raw: no ``VecNormalize`` is applied.

    :param config: Zoo hyperparameters, of which ``env_wrapper``, ``vec_env_wrapper`` and ``frame_stack`` count.
    """

    env_id: str
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    config: Mapping[str, Any] = field(default_factory=dict)
    gym_packages: Sequence[str] = ()

    @classmethod
    def of_run(
        cls, run: Run, env_id: str | None, env_kwargs: Mapping[str, Any] | None, gym_packages: Sequence[str]
    ) -> "Task":
        """The run's task, with what the caller gives laid over it."""
        env_id = env_id or run.env_id
        if env_id is None:
            raise ValueError(f"{run.model} does not say which environment it is for. Name one with --env.")
        packages = [*(run.args.get("gym_packages") or ()), *gym_packages]
        return cls(env_id, {**run.env_kwargs, **(env_kwargs or {})}, run.config, packages)

    @property
    def frames(self) -> int:
        return int(self.config.get("frame_stack") or 1)

    def make_bare(self) -> gym.Env:
        """Make one environment without the run's wrappers."""
        spec = find_spec(self.env_id, self.gym_packages)
        try:
            with without_deprecation_notices(spec):
                return gym.make(spec, **{"disable_env_checker": True, **self.env_kwargs})
        except (gym.error.Error, ImportError, TypeError) as error:
            raise ValueError(f"{self.env_id} cannot be made: {error}") from error

    def wrap(self, env: Any, key: str = "env_wrapper") -> Any:
        """Apply the run's ``env_wrapper`` or ``vec_env_wrapper``."""
        if not self.config.get(key):
            return env
        from rl_zoo3.utils import get_wrapper_class

        try:
            wrapper: Callable[[Any], Any] | None = get_wrapper_class(dict(self.config), key)
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"The run's {key} cannot be imported ({error}). Install it or run from its folder."
            ) from error
        return wrapper(env) if wrapper else env

    def make_vec_env(self, n_envs: int = 1, seed: int | None = None) -> "VecEnv":
        """Make environments as the Zoo does, each under a ``Monitor``."""
        from stable_baselines3.common.monitor import Monitor
        from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

        env = self.wrap(DummyVecEnv([lambda: self.wrap(Monitor(self.make_bare()))] * n_envs), "vec_env_wrapper")
        env.seed(seed)
        return VecFrameStack(env, self.frames) if self.frames > 1 else env


@contextmanager
def without_deprecation_notices(spec: EnvSpec) -> Iterator[None]:
    """The paper's tasks are the v4 ones. Gymnasium and MuJoCo would say that they are old, once for every copy."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*is out of date")
        if not str(spec.entry_point).startswith("gymnasium.envs.mujoco") or not importlib.util.find_spec("mujoco"):
            yield
            return
        import mujoco

        before = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(lambda text: None if "deprecated" in text else warnings.warn(text, stacklevel=1))
        try:
            yield
        finally:
            mujoco.set_mju_user_warning(before)


def find_spec(env_id: str, gym_packages: Sequence[str] = ()) -> EnvSpec:
    """Look an environment up as the Zoo would, or as ``module:Name-v0``."""
    module, _, name = env_id.rpartition(":")
    for package in [*gym_packages, *([module] if module else [])]:
        try:
            importlib.import_module(package)
        except ImportError as error:
            raise ValueError(f"{package} cannot be imported ({error}). Install it or run from its folder.") from error
    if name not in gym.registry:
        # This brings in torch, so it waits until it is needed.
        importlib.import_module("rl_zoo3.import_envs")
    if name not in gym.registry:
        close = difflib.get_close_matches(name, list(gym.registry), n=1)
        remedy = f"Did you mean {close[0]}?" if close else "Name the package that registers it (--gym-packages)."
        raise ValueError(f"There is no environment {name}. {remedy}")
    return gym.registry[name]


def describe(space: gym.Space) -> str:
    """A space's shape, in words that are equal for spaces that one policy can serve."""
    if isinstance(space, gym.spaces.Dict):
        return "{" + ", ".join(f"{key}: {describe(part)}" for key, part in sorted(space.spaces.items())) + "}"
    if isinstance(space, gym.spaces.Discrete):
        return f"Discrete({space.n})"
    if isinstance(space, gym.spaces.MultiDiscrete):
        return f"MultiDiscrete({space.nvec.tolist()})"
    return str(space.shape)
