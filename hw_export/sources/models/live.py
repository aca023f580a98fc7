"""A model in memory as a saved run, so that it meets the same checks as any other and is left untouched."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import NormalizeObservation
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from hw_export.errors import ExportError
from hw_export.sources.models.run_folder import Run
from hw_export.sources.models.vecnormalize import Statistics
from hw_export.sources.models.wrappers import class_name
from sb3_dwc.custom_code import has_stock_predict
from sb3_dwc.wrappers import ask_each, changing_wrappers, vec_wrappers


@dataclass(frozen=True)
class LiveRun(Run):
    """:param venv: The model's environment, if it has one. It may be closed."""

    venv: Any = None

    @property
    def name(self) -> str:
        return "The model"

    @property
    def task(self) -> dict[str, Any]:
        made = dict(zip(("env_id", "env_kwargs"), self._spec, strict=True))
        return super().task | (made if made["env_id"] else {})

    @property
    def wrappers(self) -> list[str]:
        return changing_wrappers(self.venv)

    @cached_property
    def _spec(self) -> tuple[str | None, dict[str, Any]]:
        return next(iter(ask_each(self.venv, _made_with)), (None, {}))

    def foldable_statistics(self) -> Statistics | None:
        """Those of a NormalizeObservation that the user added, and whose output goes to the model as it is."""
        envs: Any = getattr(self.venv and self.venv.unwrapped, "envs", ())
        if len(envs) != 1:  # Each of several has statistics of its own.
            return None
        layers = [*reversed(vec_wrappers(self.venv)), envs[0]]
        while isinstance(layers[-1], gym.Wrapper):
            layers.append(layers[-1].env)
        # From these inwards, gym.make would add the wrappers again.
        registered = getattr(gym.registry.get(self._spec[0] or ""), "additional_wrappers", ())
        built_in = {"OrderEnforcing", *(wrapper.name for wrapper in registered)}
        changing = set(map(class_name, self.wrappers))
        for layer in takewhile(lambda layer: type(layer).__name__ not in built_in, layers):
            if type(layer) is NormalizeObservation and isinstance(raw := layer.env.observation_space, gym.spaces.Box):
                return replace(Statistics.of(layer), raw_space=raw)
            if type(layer).__name__ in changing and not isinstance(layer, gym.ActionWrapper):
                break
        return None


@contextmanager
def saved_run(model: Any, vecnormalize: Any = None) -> Iterator[LiveRun]:
    """:param vecnormalize: A file or a VecNormalize to use in place of the model's own."""
    if not has_stock_predict(model):
        raise ExportError(
            f"{type(model).__name__} has a predict of your own, which a saved model loses. Move that code into a "
            "wrapper of the environment, or load the zip with the stock class to do without it."
        )
    layers, paired = vec_wrappers(model.env)[::-1], not isinstance(vecnormalize, str | PathLike) or None
    if vecnormalize is None:
        normalizing = (layer for layer in layers if isinstance(layer, VecNormalize) and layer.norm_obs)
        vecnormalize = next(normalizing, model.get_vec_normalize_env())
    stack = next((layer for layer in layers if isinstance(layer, VecFrameStack)), None)
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.zip"))
        if isinstance(wrapper := vecnormalize, VecNormalize):
            wrapper.save(vecnormalize := str(Path(folder, "vecnormalize.pkl")))
        config = {"frame_stack": stack.stacked_obs.n_stack} if stack else {}
        raw, stored = str(vecnormalize) == "none", getattr(model, "dwc_task", None)
        statistics = None if raw else vecnormalize and Path(vecnormalize)
        yield LiveRun(path, config, {}, statistics, paired, raw, trusted=True, stored=stored, venv=model.env)


def _made_with(env: Any) -> tuple[str, dict[str, Any]]:
    """The id of a registered environment, and the arguments in which it differs from the registered one."""
    spec, registered = env.spec, gym.registry.get(env.spec.id, env.spec)
    usual = {**registered.kwargs, "max_episode_steps": registered.max_episode_steps or -1}
    given = {**spec.kwargs, "max_episode_steps": spec.max_episode_steps or -1}
    given.pop("render_mode", None)
    return spec.id, {key: value for key, value in given.items() if key not in usual or repr(value) != repr(usual[key])}
