"""Functions, objects with ``predict`` and torch modules."""

import copy
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch as th

from hw_export.sources.models.observations import joined, parts_of
from sb3_dwc.distillation.teachers.adapter import Adapter, Way, WrongShape, cause, one_by_one, rows_of

_STATE = re.compile(r"state|hidden|^hx?$|memory|carry")
_BATCH_OF_ONE = np.newaxis


def adapt(teacher: Any, env: Any) -> Adapter:
    """A class is instantiated first."""
    make: Callable[[], Any] = teacher
    if inspect.isclass(teacher):
        try:
            teacher = make()
        except Exception as error:
            raise ValueError(
                f"{teacher.__name__}() failed with {cause(error)}. Make the object yourself, and name that."
            ) from error
    else:
        make = _copies(teacher)
    cost = own if callable(own := getattr(teacher, "cost", None)) else None
    method = teacher.predict if callable(getattr(teacher, "predict", None)) else teacher
    if isinstance(method, th.nn.Module):
        return Adapter("a torch module", _of_module(make().eval()), env, cost)
    if not callable(method):
        raise ValueError(
            f"The teacher is of type {type(teacher).__name__}, which cannot act. Give a function of one observation, "
            "an object with `predict`, a torch module, an .onnx file or a log."
        )
    names, kind = _arguments(method), "a Python function" if method is teacher else "an object with predict"
    if method is not teacher and _takes_state(names):
        return Adapter(kind, _of_sb3(method, names), env, cost)
    named = {"deterministic": True} if "deterministic" in names else {}
    ways = [one_by_one(_own_step(make, axis, named)) for axis in (..., _BATCH_OF_ONE)]
    if make() is not teacher:
        return Adapter(kind, ways, env, cost, "copies")
    return Adapter(kind, ways, env, cost, "nothing" if inspect.isfunction(teacher) else "shared")


def _copies(teacher: Any) -> Callable[[], Any]:
    """Return what gives a copy, or the teacher itself if it holds something that has none, such as a solver."""
    with suppress(Exception):
        kept = copy.deepcopy(teacher)
        return lambda: copy.deepcopy(kept)
    return lambda: teacher


def _arguments(method: Any) -> list[str]:
    """The names of those after the observation, with * and ** for the two kinds that take any."""
    with suppress(TypeError, ValueError):
        found = list(inspect.signature(method).parameters.values())[1:]
        return [
            "*" * (own.kind is own.VAR_POSITIONAL) or "**" * (own.kind is own.VAR_KEYWORD) or own.name for own in found
        ]
    return []


def _takes_state(names: list[str]) -> bool:
    first, second, third = [*names, "", "", ""][:3]
    return bool(_STATE.search(first)) or first == "*" or "start" in second or third == "deterministic"


def _rows(answers: Any, count: int) -> Any:
    if answers is None:
        return [None] * count
    if (
        isinstance(answers, tuple)
        or not hasattr(answers, "__len__")
        or not getattr(answers, "ndim", 1)
        or len(answers) != count
    ):
        raise WrongShape(
            f"The teacher gave {getattr(answers, 'shape', answers)!r:.80} for a batch of {count} observations. Let it "
            "return an array with one action for each."
        )
    return answers


def _of_sb3(predict: Callable[..., Any], names: list[str]) -> list[Way]:
    """It is given as many of SB3's arguments as it takes, and at first a batch."""
    takes_starts = names[0] == "*" or bool({*names[1:2]} - {"deterministic", "**"})
    named = {"deterministic": True} if {"deterministic", "**"} & {*names} else {}

    def call(observation: Any, state: Any, starts: np.ndarray) -> tuple[Any, Any]:
        answer = predict(observation, state, *[starts] * takes_starts, **named)
        return answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)

    def batch(observation: Any, state: Any, starts: np.ndarray) -> tuple[Any, Any]:
        actions, state = call(observation, state, starts)
        return _rows(actions, len(starts)), state

    def each(axis: Any) -> Way:
        return one_by_one(
            lambda seen, state, start: call(_with(seen, axis), None if start else state, np.array([start]))
        )

    return [batch if takes_starts else each(_BATCH_OF_ONE), each(...)]


def _with(observation: Any, axis: Any) -> Any:
    return observation if axis is ... else rows_of(observation, axis)


def _own_step(
    make: Callable[[], Any], axis: Any, named: dict[str, bool]
) -> Callable[[Any, Any, bool], tuple[Any, Any]]:
    """It may keep a state in itself, so each environment has a copy. An episode starts with `reset`, or a new one."""

    def step(observation: Any, own: Any, start: bool) -> tuple[Any, Any]:
        if own is None or (start and not hasattr(own, "reset")):
            own = make()
        if start and hasattr(own, "reset"):
            own.reset()
        return getattr(own, "predict", own)(_with(observation, axis), **named), own

    return step


def _of_module(module: th.nn.Module) -> list[Way]:
    like = next((own for own in module.parameters() if own.is_floating_point()), th.zeros(0))

    @th.no_grad()
    def call(observation: Any, *state: Any) -> Any:
        return module(joined({key: th.as_tensor(part).to(like) for key, part in parts_of(observation).items()}), *state)

    def batch(observation: Any, state: Any, starts: np.ndarray) -> tuple[Any, None]:
        answers = call(observation)
        return _rows((answers[0] if isinstance(answers, tuple) else answers).cpu().numpy(), len(starts)), None

    def recurrent(observation: Any, state: Any, start: bool) -> tuple[Any, Any]:
        action, *_, state = call(rows_of(observation, _BATCH_OF_ONE), None if start else state)
        return action, state

    if any(map(_STATE.search, _arguments(module.forward)[:1])):
        return [one_by_one(recurrent)]
    return [batch, one_by_one(lambda observation, *_: (call(observation), None))]
