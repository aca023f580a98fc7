"""Keeping any model, a float one too, with the very registers that it was trained behind."""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_dwc.controller import find_controller
from sb3_dwc.wrappers import MEMORY, ZIP_ENTRY, after_memory, changing_wrappers, memory_of, share_memory

_MISMATCH = "Observation spaces do not match"


def note_memory(model: Any) -> Mapping[str, Any]:
    """Return the model's registers, once it has been given those of its environment."""
    controller, is_in_use = find_controller(model), MEMORY.rpartition(".")[0] in sys.modules
    record = memory_of(model)
    if is_in_use and model.env is not None and MEMORY in (names := changing_wrappers(model.env)):
        shared = share_memory(record, model.env)
        record = {} if after_memory(names) else shared
    if controller is None and record:
        setattr(model, ZIP_ENTRY, record)
    return record


def _evaluation_envs(callback: Any) -> Iterator[Any]:
    if (env := getattr(callback, "eval_env", None)) is not None:
        yield env
    for inner in (*getattr(callback, "callbacks", ()), getattr(callback, "callback", None)):
        yield from _evaluation_envs(inner) if inner else ()


def _setup_learn(stock: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    record = note_memory(model)
    steps, callback = stock(model, *args, **kwargs)
    for env in _evaluation_envs(callback) if record else ():
        if MEMORY in changing_wrappers(env):
            share_memory(record, env)
    return steps, callback


def _save(stock: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    """The entry is plain JSON, so it can be read with no weights loaded."""
    if record := memory_of(model) or ({} if model.num_timesteps else note_memory(model)):
        setattr(model, ZIP_ENTRY, record)
    else:
        vars(model).pop(ZIP_ENTRY, None)
    return stock(model, *args, **kwargs)


def _behind(record: Any, env: Any, error: ValueError) -> Any:
    """Put a plain environment behind the registers of a model that has just refused it."""
    from sb3_dwc.memory.wrapper import Memory

    if not record:
        raise error
    if isinstance(env, gym.Env):
        return Memory(env, like=record)
    if type(env) is DummyVecEnv:
        wrapped = DummyVecEnv([functools.partial(Memory, own, like=record) for own in env.envs])
        wrapped._seeds, wrapped._options = env._seeds, env._options
        return wrapped
    raise ValueError(
        f"This model has memory, which cannot be added inside a {type(env).__name__}. Make the environment with "
        'make_vec_env(env_id, n, wrapper_class=sb3_dwc.Memory, wrapper_kwargs={"like": "model.zip"}).'
    ) from error


def _set_env(stock: Callable[..., Any], model: Any, env: Any, *args: Any, **kwargs: Any) -> Any:
    try:
        return stock(model, env, *args, **kwargs)
    except ValueError as error:
        if _MISMATCH not in str(error):
            raise
        env = _behind(memory_of(model), env, error)
    return stock(model, env, *args, **kwargs)


def _load(stock: Callable[..., Any], cls: Any, path: Any, env: Any = None, *args: Any, **kwargs: Any) -> Any:
    try:
        return stock(cls, path, env, *args, **kwargs)
    except ValueError as error:
        if _MISMATCH not in str(error):
            raise
        data = load_from_zip_file(path, device="cpu", custom_objects=kwargs.get("custom_objects"))[0] or {}
        env = _behind(data.get(ZIP_ENTRY), env, error)
    return stock(cls, path, env, *args, **kwargs)


def _around(stock: Callable[..., Any], extension: Callable[..., Any]) -> Any:
    return functools.wraps(stock)(lambda *args, **kwargs: extension(stock, *args, **kwargs))


def follow_memory() -> None:
    """Extend the stock algorithms. One that has no `Memory` acts as before."""
    for name, extension in ("_setup_learn", _setup_learn), ("save", _save), ("set_env", _set_env):
        setattr(BaseAlgorithm, name, _around(getattr(BaseAlgorithm, name), extension))  # type: ignore[arg-type]
    BaseAlgorithm.load = classmethod(_around(vars(BaseAlgorithm)["load"].__func__, _load))  # type: ignore[assignment, method-assign]
