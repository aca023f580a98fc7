"""The statistics with which a wrapper normalised a model's observations, and finding and reading its own."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.errors import ExportError
from hw_export.files.text import read_bytes
from hw_export.sources.models.observations import joined, parts_of
from hw_export.sources.models.pickles import Untrusted, unpickle
from hw_export.sources.models.run_folder import STATISTICS_NAMES, Run
from hw_export.sources.models.saved_zip import SavedZip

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
        """Copy them out of a VecNormalize or Gymnasium's NormalizeObservation."""
        state: dict[str, Any] = vars(wrapper) if wrapper else {"norm_obs": False}
        if not state.get("norm_obs", True):
            return cls({})
        running = parts_of(state["obs_rms"])
        parts = {key: running[key] for key in state.get("norm_obs_keys") or running}
        return cls(
            {key: (np.array(part.mean), np.array(part.var)) for key, part in parts.items()},
            float(state.get("clip_obs", math.inf)),
            float(state["epsilon"]),
            max((float(part.count) for part in parts.values()), default=0.0),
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


def own_vecnormalize(run: Run, saved: SavedZip, normalized: bool | None) -> Any:
    """Return the frozen VecNormalize that a model's observations went through, or None. Refuse one that is not its own.

    :param normalized: Whether the model was trained behind one, or None if that is not known.
    """
    beside = [] if run.config or normalized is False else map(run.model.with_name, STATISTICS_NAMES)
    path = run.vecnormalize or next(filter(Path.is_file, beside), None)
    if path is None and normalized:
        rewards = " If that scaled only the rewards, say --vecnormalize none." * (not saved.is_dwc)
        raise ExportError(
            f"{run.name} was trained under VecNormalize, whose statistics are not in the zip. Give its Zoo run folder, "
            f"or name the file from VecNormalize.save() with --vecnormalize.{rewards}"
        )
    if path is None or not (wrapper := read_vecnormalize(path, run.trusted)).norm_obs:
        return None
    if normalized is False:
        raise ExportError(
            f"{run.name} was trained on raw observations, but {path} normalises them. "
            "Use the zip alone: without --vecnormalize, and outside any run folder."
        )
    seen, raw = saved.last_observations
    if not (run.vecnormalize or normalized) and _gap(seen, raw) < _gap(seen, raw, wrapper):
        return None  # They lie beside this model, but belong to another.
    # Statistics count one observation a step, and one per environment at each reset. ARS resets for every candidate.
    count, steps, resets = Statistics.of(wrapper).count, saved.count("num_timesteps"), 10 * saved.count("n_envs")
    differs = count > resets and abs(count - steps) > resets + (0.02 * steps if run.paired is None else 0)
    # A second call of `learn` counts its steps from 0 again. Its last observation shows that they fit all the same.
    fits = min(_gap(seen, own, wrapper) for own in (raw, vars(wrapper).get("old_obs"))) < 1e-5
    if steps and differs and not (run.paired or fits or "n_delta" in saved.data):
        raise ExportError(
            f"{path} has seen {count:,.0f} observations, but {run.model.name} is a checkpoint after {steps:,} steps, "
            "so it would not act as it did in training. Use the model that was saved with these statistics, or give "
            "this one's own with --vecnormalize. CheckpointCallback(save_vecnormalize=True) keeps them."
        )
    return wrapper


def _gap(seen: Any, raw: Any, wrapper: Any = None) -> float:
    """How far the newest frame that a policy saw lies from a raw observation, after ``wrapper``, or infinity."""
    with suppress(AssertionError, AttributeError, LookupError, TypeError, ValueError):
        parts = parts_of(wrapper.normalize_obs(raw) if wrapper else raw).items()
        return max(np.abs(parts_of(seen)[key][..., -part.shape[-1] :] - part).max() for key, part in parts)
    return math.inf


def read_vecnormalize(path: Path, trusted: bool) -> Any:
    content = read_bytes(path, MAX_BYTES)
    try:
        saved = unpickle(content, trusted)
    except Untrusted as error:
        raise Untrusted(f"{path} is not run: {error}. {_REMEDY} A float agent's may be run with --trust.") from None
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
    saved.training = saved.norm_reward = False
    # Pickling drops these two, and pickling again expects them.
    saved.class_attributes, saved.returns = {}, np.zeros(1)
    return saved
