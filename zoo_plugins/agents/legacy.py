"""Reading spaces and statistics that were pickled under OpenAI's `gym`, without `gym`."""

import io
import pickle
from typing import Any

import numpy as np
from gymnasium import spaces


class _Record:
    """Stands in for a class that is not installed, and only keeps its state."""

    def __init__(self, *args: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # A space carries its random generator, whose pickle also differs between NumPy releases.
        if module.partition(".")[0] == "gym" or module.startswith("numpy.random"):
            return type(name, (_Record,), {})
        return super().find_class(module, name)


def unpickle(content: bytes) -> Any:
    """Unpickle, leaving each space to be rebuilt by `current_space`."""
    return _Unpickler(io.BytesIO(content)).load()


def current_space(space: Any) -> spaces.Space:
    """Return the Gymnasium space for one that `unpickle` gave."""
    kind = type(space).__name__
    state = space.state if isinstance(space, _Record) else vars(space)
    if kind == "Dict":
        return spaces.Dict([(key, current_space(part)) for key, part in state["spaces"].items()])
    if not isinstance(space, _Record):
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
