"""Keeping any model, a float one too, with the very registers that it was trained behind."""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium as gym
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_dwc.controller import find_controller
from sb3_dwc.sensors import Sensors
from sb3_dwc.space_json import space_from_json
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


def _check_goals(record: Mapping[str, Any]) -> None:
    names = Sensors(space_from_json(record["observation_space"])).names
    addends = (own for register in record["registers"] for own in register.get("addends", ()))
    if any(names[own["sensor"]].startswith("desired_goal") for own in addends):
        raise ValueError(
            "HER puts other goals in place of desired_goal, and Memory's integral would still count the first one. "
            "Leave out that integral, or HER."
        )


def _setup_learn(stock: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    record = memory_of(model) if find_controller(model) else note_memory(model)
    if record and isinstance(getattr(model, "replay_buffer", None), HerReplayBuffer):
        _check_goals(record)
    steps, callback = stock(model, *args, **kwargs)
    for env in _evaluation_envs(callback) if record else ():
        if MEMORY in changing_wrappers(env):
            share_memory(record, env)
    return steps, callback


def _save(stock: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    """The entry is plain JSON, so it can be read with no weights loaded."""
    if record := memory_of(model) or ({} if model.num_timesteps or find_controller(model) else note_memory(model)):
        setattr(model, ZIP_ENTRY, record)
    else:
        vars(model).pop(ZIP_ENTRY, None)
    return stock(model, *args, **kwargs)


def _behind(record: Any, env: Any) -> Any:
    """Put a plain environment behind the registers of a model that has just refused it."""
    from sb3_dwc.memory.wrapper import Memory

    if isinstance(env, gym.Env):
        return Memory(env, like=record)
    if type(env) is DummyVecEnv:
        wrapped = DummyVecEnv([functools.partial(Memory, own, like=record) for own in env.envs])
        wrapped._seeds, wrapped._options = env._seeds, env._options
        return wrapped
    raise ValueError(
        f"This model has memory, which cannot be added inside a {type(env).__name__}. Make the environment with "
        'make_vec_env(env_id, n, wrapper_class=sb3_dwc.Memory, wrapper_kwargs={"like": "model.zip"}).'
    )


def _set_env(stock: Callable[..., Any], model: Any, env: Any, *args: Any, **kwargs: Any) -> None:
    try:
        stock(model, env, *args, **kwargs)
    except ValueError as error:
        if _MISMATCH not in str(error) or not memory_of(model):
            raise
        stock(model, _behind(memory_of(model), env), *args, **kwargs)
    if memory_of(model):
        note_memory(model)


def _load(stock: Callable[..., Any], cls: Any, path: Any, env: Any = None, *args: Any, **kwargs: Any) -> Any:
    try:
        model = stock(cls, path, env, *args, **kwargs)
    except ValueError as error:
        if _MISMATCH not in str(error):
            raise
        data = load_from_zip_file(path, device="cpu", custom_objects=kwargs.get("custom_objects"))[0]
        if not data or ZIP_ENTRY not in data:
            raise
        model = stock(cls, path, _behind(data[ZIP_ENTRY], env), *args, **kwargs)
    if memory_of(model):
        note_memory(model)
    return model


def _around(stock: Callable[..., Any], extension: Callable[..., Any]) -> Any:
    return functools.wraps(stock)(lambda *args, **kwargs: extension(stock, *args, **kwargs))


def follow_memory() -> None:
    """Extend the stock algorithms. One that has no `Memory` acts as before."""
    for name, extension in ("_setup_learn", _setup_learn), ("save", _save), ("set_env", _set_env):
        setattr(BaseAlgorithm, name, _around(getattr(BaseAlgorithm, name), extension))  # type: ignore[arg-type]
    BaseAlgorithm.load = classmethod(_around(vars(BaseAlgorithm)["load"].__func__, _load))  # type: ignore[assignment, method-assign]
