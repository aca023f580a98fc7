"""A Task: an environment with the arguments, wrappers and frame stacking that a Zoo run gave it."""

import importlib.util
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, did_you_mean, warn
from hw_export.sources.envs.lanes import NoisySensors, Parts, StackedFrames, VecWrapped, unwrapped_from
from hw_export.sources.models.pickles import Untrusted
from hw_export.sources.models.run_folder import Run, as_json
from hw_export.sources.models.wrappers import KEYS, STOCK, configured_wrappers, without_wrappers

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

ENDLESS_STEPS = 5_000  # where an episode is cut that only has to show some states
_WINDOW = ("render_mode", "human")


@dataclass(frozen=True)
class Task:
    """How to make an agent's environment. Its observations are always raw: no ``VecNormalize`` is applied.

    :param config: Zoo hyperparameters, of which ``env_wrapper``, ``vec_env_wrapper`` and ``frame_stack`` count.
    :param padding: What stands for the frames before an episode's first, where that is not zeros.
    :param held: Kinds of wrapper whose work the controller does itself. They are left out even if they are built in.
    """

    env_id: str
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    config: Mapping[str, Any] = field(default_factory=dict)
    gym_packages: Sequence[str] = ()
    padding: Parts = field(default_factory=dict, compare=False)
    held: frozenset[str] = field(default=frozenset(), compare=False)

    @classmethod
    def of_run(cls, run: Run, *given: Any) -> "Task":
        """The run's task, with the environment, arguments and packages that the user has ``given``."""
        return _of_record(run.task, run.frame_stack)._permitted(run.name, run.trusted, *given)

    @classmethod
    def of_circuit(cls, name: str, circuit: Circuit, env_id: str | None, *given: Any, trust: bool = False) -> "Task":
        """The same for a circuit. Another environment than its own has to bring the wrappers itself."""
        task = _of_record(circuit.metadata, recorded_frames(circuit))
        if env_id and _family(env_id) != _family(task.env_id):
            task = replace(task, config={"frame_stack": task.frames})
        return task._permitted(name, trust, env_id, *given)

    @classmethod
    def recorded(cls, circuit: Circuit) -> "Task | None":
        """The environment in a circuit's metadata, without whatever could have code imported or unpickled."""
        task = _of_record(circuit.metadata, recorded_frames(circuit))
        arguments = {key: value for key, value in task.env_kwargs.items() if _is_plain(value)}
        return cls(task.env_id.rpartition(":")[2], arguments, {"frame_stack": task.frames}) if task.env_id else None

    def as_record(self) -> dict[str, Any]:
        """Plain data, for a student's ``dwc_task``. It is empty if JSON cannot hold the task."""
        record: dict[str, Any] = {key: self.config.get(key) for key in (*KEYS, "frame_stack")}
        record.update(env_id=self.env_id, env_kwargs=dict(self.env_kwargs), gym_packages=self.gym_packages)
        record.update(frame_padding=[float(value) for part in self.padding.values() for value in part.ravel()])
        return as_json({key: value for key, value in record.items() if value}) or {}

    @property
    def needs_trust(self) -> bool:
        """Whether a file that records this task needs ``--trust`` to be played."""
        return bool(self._modules or self._own_wrappers or not _is_plain(dict(self.env_kwargs)))

    @property
    def _modules(self) -> list[str]:
        return [name for name in (*self.gym_packages, self.env_id.rpartition(":")[0]) if name]

    @property
    def _own_wrappers(self) -> list[str]:
        return [name for name in configured_wrappers(self.config) if not STOCK.fullmatch(name)]

    def _permitted(
        self, name: str, trust: bool, env_id: str | None, env_kwargs: Mapping[str, Any] | None, packages: Sequence[str]
    ) -> "Task":
        """Lay the user's options over what a file records, and let the file have no code run that they did not name."""
        task = self.overlaid(name, env_id, env_kwargs, packages)
        if trust:
            return task
        if modules := [module for module in self._modules if module in task._modules and module not in packages]:
            task = replace(task, env_id=env_id or task.env_id.rpartition(":")[2], gym_packages=packages)
            if not task._modules and not _is_registered(task.env_id):
                raise Untrusted(
                    f"{name} says that the module {modules[0]!r:.200} registers its environment, and importing it runs "
                    "its code. If you trust it, add --trust, or name the module with --gym-packages."
                )
        if task._own_wrappers:
            raise Untrusted(
                f"{name} is played inside {task._own_wrappers[0]!r:.200}, which is no stock wrapper. If you trust that "
                "code, add --trust."
            )
        for key, value in task.env_kwargs.items():
            if key not in (env_kwargs or {}) and not _is_plain(value):
                raise Untrusted(
                    f"{name} records {key}={value!r:.200} for its environment, which may name a file or a module. "
                    f"If you trust it, add --trust, or repeat it with --env-kwargs {key}:VALUE."
                )
        return task

    def overlaid(
        self, name: str, env_id: str | None, env_kwargs: Mapping[str, Any] | None, gym_packages: Sequence[str]
    ) -> "Task":
        """Lay the user's options over the task of the model ``name``. Its arguments go to no other environment."""
        if not (env_id := env_id or self.env_id):
            raise ExportError(f"{name} does not say which environment it is for. Name one with --env.")
        own, given = self.env_kwargs, env_kwargs or {}
        if self.env_id and _family(env_id) != _family(self.env_id):
            if dropped := [key for key in own if key not in given]:
                warn(
                    f"{name} records the arguments {dropped} for {self.env_id}, so {env_id} does not get them. "
                    "Give those that it needs with --env-kwargs."
                )
            own = {}
        packages = [*self.gym_packages, *gym_packages]
        return replace(self, env_id=env_id, env_kwargs={**own, **given}, gym_packages=packages)

    @property
    def frames(self) -> int:
        return int(self.config.get("frame_stack") or 1)

    @property
    def is_endless(self) -> bool:
        """Whether the environment has no time limit."""
        limit = self.env_kwargs.get("max_episode_steps") or find_spec(self.env_id, self.gym_packages).max_episode_steps
        return limit is None or limit < 0

    def holding(self, kinds: frozenset[str]) -> "Task":
        """The same task, for a controller that does the work of these kinds of wrapper itself."""
        return replace(self, config=without_wrappers(self.config, kinds), held=kinds)

    def limited(self) -> "Task":
        """The same task, with a time limit if it has none."""
        limit = {"max_episode_steps": ENDLESS_STEPS} if self.is_endless else {}
        return replace(self, env_kwargs={**self.env_kwargs, **limit})

    def make_bare(self) -> gym.Env:
        """Make one environment without the run's wrappers."""
        spec = find_spec(self.env_id, self.gym_packages)
        try:
            with without_deprecation_notices(spec):
                return gym.make(spec, **{"disable_env_checker": True, **self.env_kwargs})
        except Exception as error:  # An environment can raise anything at arguments that it does not like.
            raise ExportError(
                f"{self.env_id} cannot be made with the arguments {dict(self.env_kwargs)}: {_cause(error)}. Check "
                "--env-kwargs, and that gymnasium.make can make it in Python."
            ) from error

    def wrap(self, env: gym.Env, noise: Parts | None = None) -> gym.Env:
        """Put a bare environment inside the run's wrappers, then sensor noise, then frame stacking."""
        if self.config.get("env_wrapper"):
            env = self._inside("env_wrapper", env)
        env = unwrapped_from(env, self.held)
        if self.config.get("vec_env_wrapper"):
            env = VecWrapped(env, lambda venv: self._inside("vec_env_wrapper", venv))
        if noise:
            env = NoisySensors(env, noise)
        return StackedFrames(env, self.frames, self.padding) if self.frames > 1 else env

    def make_vec_env(self, n_envs: int = 1, seed: int | None = None) -> "VecEnv":
        """Make wrapped environments, each with a ``Monitor`` innermost, as the Zoo does."""
        from stable_baselines3.common.monitor import Monitor
        from stable_baselines3.common.vec_env import DummyVecEnv

        env = DummyVecEnv([lambda: self.wrap(Monitor(self.make_bare()))] * n_envs)
        env.seed(seed)
        env.task = self  # type: ignore[attr-defined]  # for a student to record
        return env

    def _inside(self, key: str, env: Any) -> Any:
        from rl_zoo3.utils import get_wrapper_class

        try:
            return get_wrapper_class(dict(self.config), key)(env)  # type: ignore[misc]
        except Exception as error:  # A wrapper can raise anything, too.
            raise ExportError(
                f"The run's {key} cannot be made: {_cause(error)}. Install it or run from its folder, or register the "
                "wrapped environment and give the zip alone with --env."
            ) from error


def _cause(error: Exception) -> str:
    """A bare `assert` has no message, so its line has to speak for it."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {str(error).rstrip('.') or f'`{place.line}` in {place.filename}'}"


def recorded_frames(circuit: Circuit) -> int:
    frames = circuit.metadata.get("frame_stack")
    return frames if isinstance(frames, int) and 1 < frames <= len(circuit.sensors) else 1


def _of_record(record: Mapping[str, Any], frames: int) -> Task:
    """Anyone can write these, so a value of the wrong kind counts as absent."""
    env_id, arguments, packages = map(record.get, ("env_id", "env_kwargs", "gym_packages"))
    return Task(
        env_id if isinstance(env_id, str) else "",
        {key: value for key, value in arguments.items() if (key, value) != _WINDOW} if type(arguments) is dict else {},
        {"frame_stack": frames} | {key: record[key] for key in KEYS if record.get(key)},
        list(map(str, packages)) if isinstance(packages, list) else [],
    )


def _is_plain(value: Any) -> bool:
    """Whether it holds only numbers, switches, robot models, and words such as "dense" that name no file or module."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, [*value, *value.values()] if isinstance(value, dict) else value))
    if not isinstance(value, str):
        return True
    if os.path.isfile(os.path.expanduser(value)):
        return value.lower().endswith((".xml", ".mjcf", ".urdf", ".sdf"))
    head, dot, _ = value.partition(".")
    is_dotted_name = dot and head.isidentifier() and (head in sys.modules or importlib.util.find_spec(head))
    return bool(re.fullmatch(r"(?!\.)[\w .,+-]*", value)) and not is_dotted_name


def _family(env_id: str) -> str:
    """Hopper-v3 and Hopper-v4 are one task: agents from the days of `gym` can only be played on a later version."""
    return re.sub(r"-v\d+$", "", env_id.rpartition(":")[2])


@contextmanager
def without_deprecation_notices(spec: EnvSpec) -> Iterator[None]:
    """The paper's tasks are the v4 ones. Gymnasium and MuJoCo would say that they are old, once for every copy."""
    with warnings.catch_warnings(), ExitStack() as undo:
        warnings.filterwarnings("ignore", message=".*is out of date")
        if str(spec.entry_point).startswith("gymnasium.envs.mujoco") and importlib.util.find_spec("mujoco"):
            from mujoco import get_mju_user_warning, set_mju_user_warning

            undo.callback(set_mju_user_warning, get_mju_user_warning())
            set_mju_user_warning(lambda text: None if "deprecated" in text else warnings.warn(text, stacklevel=1))
        yield


def find_spec(env_id: str, gym_packages: Sequence[str] = ()) -> EnvSpec:
    """Look an environment up as the Zoo would, or as ``module:Name-v0``."""
    module, _, name = env_id.rpartition(":")
    for package in [*gym_packages, *([module] if module else [])]:
        try:
            importlib.import_module(package)
        except (ImportError, AttributeError, TypeError) as error:
            raise ExportError(f"{package} cannot be imported ({error}). Install it or run from its folder.") from error
    if not _is_registered(name):
        remedy = did_you_mean(name, gym.registry, "Name the package that registers it (--gym-packages).")
        raise ExportError(f"There is no environment {name}. {remedy}")
    return gym.registry[name]


def _is_registered(name: str) -> bool:
    if name not in gym.registry:
        importlib.import_module("rl_zoo3.import_envs")  # This brings in torch, so it waits until it is needed.
    return name in gym.registry
