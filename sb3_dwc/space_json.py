"""Gymnasium spaces as plain JSON, so that a saved model describes itself without a pickle."""

from typing import Any

import numpy as np
from gymnasium import spaces


def space_to_json(space: Any) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {"type": "Dict", "spaces": [[key, space_to_json(part)] for key, part in space.spaces.items()]}
    if isinstance(space, spaces.Box):
        return {"type": "Box", "low": space.low.tolist(), "high": space.high.tolist(), "dtype": str(space.dtype)}
    if isinstance(space, spaces.Discrete):
        return {"type": "Discrete", "n": int(space.n), "start": int(space.start)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"type": "MultiDiscrete", "nvec": space.nvec.tolist(), "start": space.start.tolist()}
    return {"type": "MultiBinary", "shape": list(space.shape)}


def space_from_json(data: dict[str, Any]) -> spaces.Space:
    if data["type"] == "Dict":
        return spaces.Dict([(key, space_from_json(part)) for key, part in data["spaces"]])
    if data["type"] == "Box":
        low, high = (np.array(data[side], dtype=data["dtype"]) for side in ("low", "high"))
        return spaces.Box(low, high, dtype=low.dtype.type)
    if data["type"] == "Discrete":
        return spaces.Discrete(data["n"], start=data["start"])
    if data["type"] == "MultiDiscrete":
        return spaces.MultiDiscrete(data["nvec"], start=data["start"])
    return spaces.MultiBinary(data["shape"])
