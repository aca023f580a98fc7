"""An observation as its parts: one for each key of a Dict, or else a single one under the key None."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Shapes = Sequence[tuple[str | None, tuple[int, ...]]]


def parts_of(whole: Any) -> dict[Any, Any]:
    """Split an observation or its space."""
    return dict(whole) if isinstance(whole, Mapping) else {None: whole}


def joined(parts: dict[Any, Any]) -> Any:
    return parts.get(None, parts)


def unflatten(shapes: Shapes, values: np.ndarray) -> Any:
    """Map ``[..., sensors]`` back to observations."""
    columns = np.split(values, np.cumsum([math.prod(shape) for _, shape in shapes])[:-1], axis=-1)
    parts = zip(shapes, columns, strict=True)
    return joined({key: part.reshape((*values.shape[:-1], *shape)) for (key, shape), part in parts})
