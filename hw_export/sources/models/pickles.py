"""Reading pickles without the classes that they name: all of them, or only those of OpenAI's `gym`."""

import io
import pickle
import re
from typing import Any

import numpy as np
from gymnasium import spaces

# What VecNormalize.save writes. Even these are never imported: each becomes a Record of its arguments.
_ALLOWED = re.compile(
    r"stable_baselines3\.common\.(vec_env\.vec_normalize\.VecNormalize|running_mean_std\.RunningMeanStd)"
    r"|gym(nasium)?\.(spaces|utils\.seeding)\.[\w.]+"
    r"|numpy\.(dtype|ndarray|random\.[\w.]+|_?core\.(multiarray\._reconstruct|multiarray\.scalar|numeric\._frombuffer))"
    r"|collections\.OrderedDict|builtins\.getattr"
)


class Record:
    """Stands in for a class or function, under its name, and keeps what the pickle would have given it."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __call__(self, *arguments: Any) -> "Record":
        return Record(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state


def unpickle(content: bytes, trusted: bool = True) -> Any:
    """Unless the pickle is ``trusted``, nothing is imported or run. Spaces are left for `current_space` to rebuild."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            # A space carries its random generator, whose pickle also differs between NumPy releases.
            if trusted and module.partition(".")[0] != "gym" and not module.startswith("numpy.random"):
                return super().find_class(module, name)
            if not trusted and not _ALLOWED.fullmatch(dotted := f"{module}.{name}"):
                raise pickle.UnpicklingError(f"it refers to {dotted[:100]!r}, which a plain VecNormalize does not")
            return dict if name == "OrderedDict" else type(name, (Record,), {})

    return Unpickler(io.BytesIO(content)).load()


def state_of(value: Any) -> dict[str, Any]:
    return value.state if isinstance(value, Record) else vars(value)


def array_of(value: Any) -> np.ndarray:
    """Return a number or an array, decoding the three ways in which NumPy pickles them."""
    if isinstance(value, int | float | np.generic | np.ndarray):
        return np.array(value)
    if type(value).__name__ == "_reconstruct":
        _, shape, dtype, fortran, data = value.state
    elif type(value).__name__ == "_frombuffer":
        data, dtype, shape, order = value.arguments
        fortran = order == "F"
    else:
        (dtype, data), shape, fortran = value.arguments, (), False
    if not re.fullmatch(r"[<>|=][fiub]\d", code := dtype.state[1] + dtype.arguments[0]):
        raise TypeError(code)
    return np.frombuffer(data, dtype=code).reshape(shape, order="F" if fortran else "C")


def current_space(space: Any) -> spaces.Space:
    """Return the Gymnasium space for one that `unpickle` gave."""
    kind, state = type(space).__name__, state_of(space)
    if kind == "Dict":
        return spaces.Dict([(key, current_space(part)) for key, part in state["spaces"].items()])
    if not isinstance(space, Record):
        space._np_random = None
        return space
    if kind == "Box":
        return spaces.Box(np.asarray(state["low"]), np.asarray(state["high"]), dtype=state["dtype"])
    if kind == "Discrete":
        return spaces.Discrete(state["n"], start=state.get("start", 0))
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(state["nvec"])
    if kind == "MultiBinary":
        return spaces.MultiBinary(state["n"])
    raise ValueError(f"Stable-Baselines3 does not support the space gym.spaces.{kind}.")
