"""A model in memory as a saved run, so that it meets the same checks as any other and is left untouched."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from hw_export.models.run_folder import Run
from hw_export.models.vecnormalize import Statistics
from hw_export.models.wrappers import class_name
from sb3_dwc.wrappers import changing_wrappers, vec_wrappers


@dataclass(frozen=True)
class LiveRun(Run):
    """:param statistics: Those of Gymnasium's NormalizeObservation, where they can be folded into a circuit."""

    seen_wrappers: tuple[str, ...] = ()
    statistics: Statistics | None = None

    @property
    def name(self) -> str:
        return "The model"

    @property
    def wrappers(self) -> list[str]:
        return list(self.seen_wrappers)


@contextmanager
def saved_run(model: Any, vecnormalize: Any = None) -> Iterator[LiveRun]:
    """:param vecnormalize: A file or a VecNormalize to use in place of the model's own."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.zip"))
        own = [layer for layer in vec_wrappers(model.env) if isinstance(layer, VecNormalize) and layer.norm_obs]
        statistics = own[-1] if vecnormalize is None and own else vecnormalize
        if isinstance(wrapper := statistics, VecNormalize):
            wrapper.save(statistics := str(Path(folder, "vecnormalize.pkl")))
        run = LiveRun(path, vecnormalize=None if statistics is None else Path(statistics))
        yield run if model.env is None else _with_environment(run, model.env)


def _with_environment(run: LiveRun, venv: Any) -> LiveRun:
    layers = vec_wrappers(venv)[::-1]  # outermost first
    stack = next((layer for layer in layers if isinstance(layer, VecFrameStack)), None)
    if len(envs := getattr(venv.unwrapped, "envs", ())) == 1:  # Each of several would have statistics of its own.
        layers.append(envs[0])
        while isinstance(layers[-1], gym.Wrapper):
            layers.append(layers[-1].env)
    spec = venv.get_attr("spec", 0)[0] if venv.has_attr("spec") else None
    wrappers = tuple(changing_wrappers(venv))
    return replace(
        run,
        config={"frame_stack": stack.stacked_obs.n_stack} if stack else {},
        args={"env": spec.id, "env_kwargs": _arguments(spec)} if spec else {},
        seen_wrappers=wrappers,
        statistics=_foldable(layers, set(map(class_name, wrappers)), spec and gym.registry.get(spec.id)),
    )


def _arguments(spec: Any) -> dict[str, Any]:
    """What ``gym.make`` was given, beyond that which is registered."""
    registered = gym.registry.get(spec.id, spec)
    arguments = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    if spec.max_episode_steps != registered.max_episode_steps:
        arguments["max_episode_steps"] = spec.max_episode_steps or -1
    return arguments


def _foldable(layers: list[Any], changing: set[str], registered: Any) -> Statistics | None:
    """Find a NormalizeObservation that the user added, and whose output goes to the model as it is."""
    built_in = {"OrderEnforcing", *(wrapper.name for wrapper in (registered.additional_wrappers if registered else ()))}
    for layer in layers:
        name = type(layer).__name__
        if name in built_in:  # From here on, gym.make would add the wrappers again.
            break
        if type(layer) is gym.wrappers.NormalizeObservation and isinstance(layer.env.observation_space, gym.spaces.Box):
            return replace(Statistics.of(layer), raw_space=layer.env.observation_space)
        if name in changing and not isinstance(layer, gym.ActionWrapper):
            break
    return None
