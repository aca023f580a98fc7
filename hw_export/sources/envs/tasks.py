"""A Task: an environment with the arguments, wrappers and frame stacking that a Zoo run gave it."""

import difflib
import importlib.util
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, warn
from hw_export.sources.envs.lanes import NoisySensors, Parts, StackedFrames, VecWrapped
from hw_export.sources.models.run_folder import Run

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


@dataclass(frozen=True)
class Task:
    """How to make an agent's environment. Its observations are always raw: no ``VecNormalize`` is applied.

    :param config: Zoo hyperparameters, of which ``env_wrapper``, ``vec_env_wrapper`` and ``frame_stack`` count.
    :param padding: What stands for the frames before an episode's first, where that is not zeros.
    """

    env_id: str
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    config: Mapping[str, Any] = field(default_factory=dict)
    gym_packages: Sequence[str] = ()
    padding: Parts = field(default_factory=dict, compare=False)

    @classmethod
    def of_run(cls, run: Run, *given: Any) -> "Task":
        """The run's task, with what is ``given`` to `overlaid`. Making it imports the modules that the run names."""
        task = cls(run.env_id or "", run.env_kwargs, run.config, run.args.get("gym_packages") or ())
        return task.overlaid(run.name, *given)

    @classmethod
    def recorded(cls, circuit: Circuit) -> "Task | None":
        """The task in a circuit's metadata, without whatever could have code imported or unpickled."""
        task = _recorded(circuit)
        return _harmless(task) if task.env_id else None

    @classmethod
    def of_circuit(
        cls, name: str, circuit: Circuit, env_id: str | None, env_kwargs: Mapping[str, Any] | None, packages: Any
    ) -> "Task":
        """The recorded task, to be played. What `recorded` leaves out, the user has to give."""
        task = _recorded(circuit).overlaid(name, env_id, env_kwargs, packages)
        harmless = _harmless(task)
        if withheld := [key for key in task.env_kwargs if key not in {**harmless.env_kwargs, **(env_kwargs or {})}]:
            raise ExportError(
                f"{name} records {withheld[0]}={task.env_kwargs[withheld[0]]!r:.200} for its environment, which may "
                f"name a file or a module. If you trust it, repeat it with --env-kwargs {withheld[0]}:VALUE."
            )
        module = task.env_id.rpartition(":")[0]
        if env_id or not module or module in packages:
            return task
        if harmless.env_id not in gym.registry and not packages:
            raise ExportError(
                f"{name} says that the module {module!r:.200} registers its environment, but a circuit cannot have a "
                "module imported. If you trust it, name it with --gym-packages."
            )
        return replace(task, env_id=harmless.env_id)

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

    def make_bare(self) -> gym.Env:
        """Make one environment without the run's wrappers."""
        spec = find_spec(self.env_id, self.gym_packages)
        try:
            with without_deprecation_notices(spec):
                return gym.make(spec, **{"disable_env_checker": True, **self.env_kwargs})
        except Exception as error:  # An environment can raise anything at arguments that it does not like.
            raise ExportError(f"{self.env_id} cannot be made: {error}") from error

    def wrap(self, env: gym.Env, noise: Parts | None = None) -> gym.Env:
        """Put a bare environment inside the run's wrappers, then sensor noise, then frame stacking."""
        if self.config.get("env_wrapper"):
            env = self._wrapper("env_wrapper")(env)
        if self.config.get("vec_env_wrapper"):
            env = VecWrapped(env, self._wrapper("vec_env_wrapper"))
        if noise:
            env = NoisySensors(env, noise)
        return StackedFrames(env, self.frames, self.padding) if self.frames > 1 else env

    def make_vec_env(self, n_envs: int = 1, seed: int | None = None) -> "VecEnv":
        """Make wrapped environments, each with a ``Monitor`` innermost, as the Zoo does."""
        from stable_baselines3.common.monitor import Monitor
        from stable_baselines3.common.vec_env import DummyVecEnv

        env = DummyVecEnv([lambda: self.wrap(Monitor(self.make_bare()))] * n_envs)
        env.seed(seed)
        return env

    def _wrapper(self, key: str) -> Any:
        from rl_zoo3.utils import get_wrapper_class

        try:
            return get_wrapper_class(dict(self.config), key)
        except (ImportError, AttributeError, AssertionError, ValueError) as error:
            raise ExportError(
                f"The run's {key} cannot be imported ({error}). Install it or run from its folder."
            ) from error


def recorded_frames(circuit: Circuit) -> int:
    frames = circuit.metadata.get("frame_stack")
    return frames if isinstance(frames, int) and 1 < frames <= len(circuit.sensors) else 1


def _recorded(circuit: Circuit) -> Task:
    """Anyone can write a circuit's metadata, so a value of the wrong kind counts as absent."""
    env_id, arguments = circuit.metadata.get("env_id"), circuit.metadata.get("env_kwargs")
    return Task(
        env_id if isinstance(env_id, str) else "",
        {key: value for key, value in arguments.items() if key != "render_mode"} if isinstance(arguments, dict) else {},
        {"frame_stack": recorded_frames(circuit)},
    )


def _harmless(task: Task) -> Task:
    arguments = {key: value for key, value in task.env_kwargs.items() if _is_plain(value)}
    return replace(task, env_id=task.env_id.rpartition(":")[2], env_kwargs=arguments)


def _is_plain(value: Any) -> bool:
    """Whether it holds only numbers, switches, robot models, and words such as "dense" that name no file or module."""
    if isinstance(value, dict | list):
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
    if name not in gym.registry:
        # This brings in torch, so it waits until it is needed.
        importlib.import_module("rl_zoo3.import_envs")
    if name not in gym.registry:
        close = difflib.get_close_matches(name, list(gym.registry), n=1)
        remedy = f"Did you mean {close[0]}?" if close else "Name the package that registers it (--gym-packages)."
        raise ExportError(f"There is no environment {name}. {remedy}")
    return gym.registry[name]
