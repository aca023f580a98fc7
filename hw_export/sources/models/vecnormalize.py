"""The statistics with which a wrapper normalised a model's observations, and reading a ``vecnormalize.pkl``."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.errors import ExportError
from hw_export.files.text import read_bytes
from hw_export.sources.models.observations import joined, parts_of
from hw_export.sources.models.pickles import array_of, state_of, unpickle

MAX_BYTES = 64 << 20
_REMEDY = "Give a file written by VecNormalize.save()."


@dataclass(frozen=True, eq=False)
class Statistics:
    """What VecNormalize does to observations.

    :param moments: Mean and variance by key, which is None outside a Dict. Empty if only rewards are normalised.
    :param count: How many observations they have seen.
    :param frames: How many frames were stacked after the wrapper. The moments are repeated over them.
    :param raw_space: The observations' space, where the wrapper hides it from the model.
    """

    moments: dict[str | None, tuple[np.ndarray, np.ndarray]]
    clip: float = math.inf
    epsilon: float = 0.0
    count: float = 0.0
    frames: int = 1
    raw_space: Any = None

    @classmethod
    def of(cls, wrapper: Any) -> "Statistics":
        """Copy them out of a VecNormalize, its Record, or Gymnasium's NormalizeObservation."""
        state = state_of(wrapper)
        if not array_of(state.get("norm_obs", True)):
            return cls({})
        running = parts_of(state["obs_rms"])
        parts = {key: state_of(running[key]) for key in state.get("norm_obs_keys") or running}
        return cls(
            {key: (array_of(part["mean"]), array_of(part["var"])) for key, part in parts.items()},
            float(array_of(state.get("clip_obs", math.inf))),
            float(array_of(state["epsilon"])),
            max((float(array_of(part["count"])) for part in parts.values()), default=0.0),
        )

    def fitted(self, shapes: dict[Any, Any], frames: int | None, name: Any) -> "Statistics":
        """Check them against a model's observations, and repeat them over the frames that were stacked after them.

        :param frames: The depth of the task's frame stack, or None if that is not known.
        """
        moments, repeats = {}, 1
        for key, (mean, var) in self.moments.items():
            repeats = max(math.prod(shapes.get(key) or ()) // max(mean.size, 1), 1)
            stacked = (*mean.shape[:-1], mean.shape[-1] * repeats) if mean.ndim else ()
            if shapes.get(key) != stacked or (frames and repeats not in (1, frames)):
                covered = {key: mean.shape for key, (mean, _) in self.moments.items()}
                raise ExportError(
                    f"{name} has statistics for observations {joined(covered)}, but the model takes {joined(shapes)}. "
                    "Give the file that was saved with this model."
                )
            moments[key] = np.tile(mean, repeats), np.tile(var, repeats)
        return replace(self, moments=moments, frames=repeats)

    @property
    def padding(self) -> dict[Any, np.ndarray]:
        """What the zeros before an episode's first frame stood for, where that was not zero."""
        return {key: mean for key, (mean, _) in self.moments.items() if self.frames > 1}

    def normalize(self, key: str | None, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, size]`` with the arithmetic and the types of VecNormalize."""
        if key not in self.moments:
            return values
        mean, var = self.moments[key]
        with np.errstate(over="ignore"):
            scaled = (values - mean.ravel()) / np.sqrt(var.ravel() + self.epsilon)
            return np.clip(scaled, -self.clip, self.clip).astype(np.float32)


def read_vecnormalize(path: Path, trusted: bool = False) -> Any:
    """Return the checked VecNormalize or, unless it is ``trusted`` to run code, a Record of it."""
    content = read_bytes(path, MAX_BYTES)
    try:
        saved = unpickle(content, trusted)
    except Exception as error:  # A damaged pickle can raise anything.
        raise ExportError(f"{path} cannot be read: {' '.join(str(error).split())}. {_REMEDY}") from None
    if not any(kind.__name__ == "VecNormalize" for kind in type(saved).__mro__):
        raise ExportError(f"{path} holds no VecNormalize statistics. {_REMEDY}")
    try:
        statistics = Statistics.of(saved)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ExportError(f"{path} is damaged. {_REMEDY}") from None
    for mean, var in statistics.moments.values():
        finite = np.isfinite(mean).all() and np.isfinite(var).all() and mean.shape == var.shape
        if not (finite and (var + statistics.epsilon > 0).all() and statistics.clip > 0):
            raise ExportError(f"{path} has NaN, infinity or no spread in its statistics. Use an earlier checkpoint's.")
    return saved
