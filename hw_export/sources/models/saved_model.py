"""A trained controller together with the VecNormalize statistics it was trained behind: the export's reference."""

from dataclasses import dataclass

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.errors import ExportError, warn
from hw_export.ports import Interface, sensor_values
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.run_folder import Run
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.vecnormalize import Statistics, read_vecnormalize
from hw_export.sources.models.wrappers import class_name, may_matter
from sb3_dwc.controller import Controller
from sb3_dwc.saved import read_controller


@dataclass(frozen=True, eq=False)
class SavedModel:
    """:param outer: Statistics in the shape of the controller's observations; empty if it saw raw ones."""

    run: Run
    controller: Controller
    outer: Statistics
    saved: SavedZip

    @property
    def frames(self) -> int:
        """The depth of the frame stack, where there is one that lays whole frames end to end."""
        if self.run.config and not isinstance(self.run, LiveRun):
            return self.run.frame_stack
        stacks = [class_name(name) for name in self._all_wrappers].count("VecFrameStack")
        plain = stacks == 1 and all(len(shape) == 1 for _, shape in self.controller.sensors.shapes)
        return max(self.run.frame_stack, self.controller.frame_stack) if plain else self.outer.frames

    @property
    def _all_wrappers(self) -> list[str]:
        # Where `learn` has judged the wrappers by their classes, that is better than going by a list of names.
        return may_matter(self.controller.wrappers if self.controller.wrappers_known else self.run.wrappers)

    @property
    def wrappers(self) -> list[str]:
        """Those that may change observations or actions, and that neither ``outer`` nor ``frames`` accounts for."""
        names, folded = self._all_wrappers, ["VecFrameStack"] * (self.frames > 1)
        if self.outer.moments:
            folded.append("VecNormalize" if self.outer.raw_space is None else "NormalizeObservation")
        for name in reversed(names.copy()):
            if class_name(name) in folded:
                folded.remove(class_name(name))
                names.remove(name)
        return names

    def policy_input(self, values: np.ndarray) -> np.ndarray:
        """Map raw float32 ``[batch, sensors]`` to what the policy was given in training."""
        if not self.outer.moments:
            return values
        # NaN passes through VecNormalize's clip, so it gets its meaning, the lowest value, beforehand.
        values = np.where(np.isnan(values), np.float32(-FLOAT32_MAX), values)
        sensors = self.controller.sensors
        parts = zip(sensors.shapes, np.split(values, np.cumsum(sensors.sizes)[:-1], axis=1), strict=True)
        return np.concatenate([self.outer.normalize(key, part) for (key, _), part in parts], axis=1)

    def output_words(self, circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
        """Return the policy's own answer to input words, for the testbench to hold the hardware to."""
        if interface.kind == "bits":
            return self.controller.count_from_bits(words)
        actions = self.controller.predict(self.policy_input(sensor_values(interface, words)))
        return np.stack([port.quantize(actions[:, i]) for i, port in enumerate(interface.outputs)], axis=1)


def open_model(run: Run, saved: SavedZip) -> SavedModel:
    """Read the run's model, and refuse it if its statistics are missing or are not its own."""
    try:
        controller = read_controller(run.model)
    except ValueError as error:
        raise ExportError(str(error)) from None
    outer = Statistics.of(read_vecnormalize(run.vecnormalize)) if run.vecnormalize else Statistics({})
    if controller.behind_vecnormalize and run.vecnormalize is None:
        raise ExportError(
            f"{run.name} was trained on observations normalised by VecNormalize, whose statistics are not in the zip. "
            "Give its Zoo run folder, or name the file from VecNormalize.save() with --vecnormalize."
        )
    if controller.behind_vecnormalize and not outer.moments:
        raise ExportError(
            f"{run.name} was trained on normalised observations, but {run.vecnormalize} normalises only rewards. "
            "Give the file that was saved with this model."
        )
    # A model that has not been trained has recorded nothing, so the user's word stands.
    if outer.moments and not controller.behind_vecnormalize and controller.updates > 0:
        raise ExportError(
            f"{run.name} was trained on raw observations, but {run.vecnormalize} normalises them. "
            "Use the zip alone: without --vecnormalize, and outside any run folder."
        )
    timesteps, environments = saved.count("num_timesteps"), saved.count("n_envs")
    # Statistics count one observation a step, and one per environment at each reset of `learn`.
    if not run.config and timesteps and outer.count > 1.02 * timesteps + 10 * environments:
        warn(
            f"{run.vecnormalize} has seen {outer.count:,.0f} observations, but {run.model.name} was saved after "
            f"{timesteps:,} steps. If it is an earlier checkpoint, give the statistics that were saved with it."
        )
    if isinstance(run, LiveRun) and not outer.moments and (own := run.foldable_statistics()):
        outer = own
        warn(
            "The circuit takes raw observations: the statistics of NormalizeObservation are folded in as they are now. "
            "The model's zip does not hold them, so keep the circuit.json."
        )
    # A zip that recorded no custom code of its own still lists the methods of its policy's class.
    if custom := controller.custom_code or saved.overrides:
        warn(
            f"The predict of {run.name} runs code of your own ({', '.join(map(str, custom))}), and the circuit holds "
            "only its controller. Whatever that code does to observations or actions, your design must do too."
        )
    frames = run.frame_stack if run.config else controller.frame_stack if controller.wrappers_known else None
    outer = outer.fitted(dict(controller.sensors.shapes), frames, run.vecnormalize)
    if outer.frames > 1:
        warn(
            f"The statistics are taken to cover each of {outer.frames} stacked frames. Training padded the start of an "
            "episode with normalised zeros, so fill the frames before the first with the mean observation, not with 0."
        )
    return SavedModel(run, controller, outer, saved)
