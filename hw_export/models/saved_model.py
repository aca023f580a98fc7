"""A trained controller together with the VecNormalize statistics it was trained behind: the export's reference."""

import json
import math
import warnings
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch as th

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.errors import ExportError, ExportWarning
from hw_export.models.run_folder import Run
from hw_export.models.vecnormalize import Statistics, read_statistics
from hw_export.ports import Interface, sensor_values
from sb3_dwc.controller import Controller
from sb3_dwc.saved import read_controller


@dataclass(frozen=True, eq=False)
class SavedModel:
    """:param outer: Statistics in the shape of the controller's observations; empty if it saw raw ones."""

    run: Run
    controller: Controller
    outer: Statistics
    timesteps: int | None

    def policy_input(self, values: np.ndarray) -> np.ndarray:
        """Map raw float32 ``[batch, sensors]`` to what the policy was given in training."""
        if not self.outer.moments:
            return values
        # NaN passes through VecNormalize's clip, so it gets its meaning, the lowest value, beforehand.
        values = np.where(np.isnan(values), np.float32(-FLOAT32_MAX), values)
        sensors = self.controller.sensors
        parts = zip(sensors.shapes, np.split(values, np.cumsum(sensors.sizes)[:-1], axis=1), strict=True)
        return np.concatenate([self.outer.normalize(key, part) for (key, _), part in parts], axis=1)

    def normalized(self, values: np.ndarray) -> th.Tensor:
        """Map raw float32 ``[batch, sensors]`` to what the thermometer compares."""
        return self.controller.normalizer(th.tensor(self.policy_input(values)))

    def output_words(self, circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
        """Return the policy's own answer to input words, for the testbench to hold the hardware to."""
        if interface.kind == "bits":
            with th.no_grad():
                return self.controller.popcounts(self.normalized(_decode(circuit, words))).numpy().astype(np.int64)
        actions = self.controller.predict(self.policy_input(sensor_values(interface, words)))
        return np.stack([port.quantize(actions[:, i]) for i, port in enumerate(interface.outputs)], axis=1)


def open_model(run: Run) -> SavedModel:
    """Read the run's model, and refuse it if its statistics are missing or are not its own."""
    try:
        controller = read_controller(run.model)
    except ValueError as error:
        raise ExportError(str(error)) from None
    outer = read_statistics(run.vecnormalize) if run.vecnormalize else Statistics({})
    if controller.behind_vecnormalize and run.vecnormalize is None:
        raise ExportError(
            f"{run.model} was trained on observations normalised by VecNormalize, whose statistics are not in the zip. "
            "Give its Zoo run folder, or name the file from VecNormalize.save() with --vecnormalize."
        )
    if controller.behind_vecnormalize and not outer.moments:
        raise ExportError(
            f"{run.model} was trained on normalised observations, but {run.vecnormalize} normalises only rewards. "
            "Give the file that was saved with this model."
        )
    # A model that has not been trained has recorded nothing, so the user's word stands.
    if outer.moments and not controller.behind_vecnormalize and controller.updates > 0:
        raise ExportError(
            f"{run.model} was trained on raw observations, but {run.vecnormalize} normalises them. "
            "Use the zip alone: without --vecnormalize, and outside any run folder."
        )
    timesteps, environments = _progress(run.model)
    # Statistics count one observation a step, and one per environment at each reset of `learn`.
    if not run.config and timesteps and outer.count > 1.02 * timesteps + 10 * environments:
        warnings.warn(
            f"{run.vecnormalize} has seen {outer.count:,.0f} observations, but {run.model.name} was saved after "
            f"{timesteps:,} steps. If it is an earlier checkpoint, give the statistics that were saved with it.",
            ExportWarning,
            stacklevel=2,
        )
    return SavedModel(run, controller, _fit(outer, run, dict(controller.sensors.shapes)), timesteps)


def _fit(outer: Statistics, run: Run, shapes: dict[Any, tuple[int, ...]]) -> Statistics:
    """Check the statistics against the observation, and repeat them over frames that were stacked after them."""
    moments, frames = {}, 1
    for key, (mean, var) in outer.moments.items():
        shape = shapes.get(key)
        frames = max(math.prod(shape or ()) // max(mean.size, 1), 1)
        stacked = (*mean.shape[:-1], mean.shape[-1] * frames) if mean.ndim else ()
        if shape != stacked or (run.config and frames != run.frame_stack and "FrameStack" not in str(run.wrappers)):
            covered = {key: mean.shape for key, (mean, _) in outer.moments.items()}
            raise ExportError(
                f"{run.vecnormalize} has statistics for observations {covered.get(None, covered)}, but "
                f"{run.model.name} takes {shapes.get(None, shapes)}. Give the file that was saved with this model."
            )
        moments[key] = np.tile(mean, frames), np.tile(var, frames)
    if frames > 1:
        warnings.warn(
            f"{run.vecnormalize} is taken to cover each of {frames} stacked frames. Training padded the start of an "
            "episode with normalised zeros, so fill the frames before the first with the mean observation, not with 0.",
            ExportWarning,
            stacklevel=3,
        )
    return replace(outer, moments=moments)


def _progress(model: Path) -> tuple[int | None, int]:
    """Return the steps trained and the number of environments, which are plain JSON beside the pickles."""
    try:
        with zipfile.ZipFile(model) as archive:
            data = json.loads(archive.read("data"))
        return int(data["num_timesteps"]), int(data["n_envs"])
    except (KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        return None, 1


def _decode(circuit: Circuit, bits: np.ndarray) -> np.ndarray:
    """Return, for thermometer codes, observations that have them: each sensor's highest threshold that is passed."""
    starts = np.flatnonzero(np.diff(circuit.bit_sensors, prepend=-1))
    passed = np.add.reduceat(bits, starts, axis=1, dtype=np.int32)
    return np.where(passed > 0, circuit.bit_thresholds[starts + passed - 1], np.float32(-np.inf))
