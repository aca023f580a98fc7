"""A trained controller together with the VecNormalize statistics it was trained behind: the export's reference."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.errors import ExportError, warn
from hw_export.ports import Interface, sensor_values
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.observations import parts_of, unflatten
from hw_export.sources.models.run_folder import Run
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.vecnormalize import Statistics, own_vecnormalize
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
        if self.run.stored or (self.run.config and not isinstance(self.run, LiveRun)):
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
        names, folded = self._all_wrappers, ["VecFrameStack", "StackedFrames"] * (self.frames > 1)
        folded += ["Memory"] * bool(self.controller.memory)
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
        parts = parts_of(unflatten(self.controller.sensors.shapes, values)).items()
        return np.hstack([self.outer.normalize(key, part.reshape(len(values), -1)) for key, part in parts])

    def output_words(self, circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
        """Return the policy's own answer to input words, for the testbench to hold the hardware to."""
        if interface.kind == "bits":
            return self.controller.count_from_bits(words)
        actions = self.controller.predict(self.policy_input(sensor_values(interface, words)))
        return np.stack([port.quantize(actions[:, i]) for i, port in enumerate(interface.outputs)], axis=1)


def open_model(run: Run, saved: SavedZip) -> SavedModel:
    """Read the run's model, and refuse it if a circuit would not act as it does."""
    try:
        controller = read_controller(run.model)
    except ValueError as error:
        raise ExportError(str(error)) from None
    # A zip that recorded no custom code of its own still lists the methods of its policy's class.
    if custom := controller.custom_code or saved.overrides:
        raise ExportError(
            f"{run.name} has code of your own in its predict ({', '.join(map(str, custom))}), which no circuit holds. "
            "Distil it into a plain DWC. To export the controller without that code, give its weights to a stock "
            '"DWCPolicy" model with set_parameters, and export that.'
        )
    outer = Statistics.of(controller_vecnormalize(run, saved, controller))
    if isinstance(run, LiveRun) and not outer.moments and (own := run.foldable_statistics()):
        outer = own
        warn(
            "The circuit takes raw observations: the statistics of NormalizeObservation are folded in as they are now. "
            "The model's zip does not hold them, so keep the circuit.json."
        )
    frames = run.frame_stack if run.config else controller.frame_stack if controller.wrappers_known else None
    return SavedModel(run, controller, outer.fitted(dict(controller.sensors.shapes), frames, run.vecnormalize), saved)


def controller_vecnormalize(run: Run, saved: SavedZip, controller: Controller) -> Any:
    """A controller knows whether it was trained behind one. Until it has been trained, the user's word stands."""
    behind = controller.behind_vecnormalize
    wrapper = own_vecnormalize(run, saved, behind or (None if run.vecnormalize and controller.updates == 0 else False))
    if behind and wrapper is None:
        raise ExportError(
            f"{run.name} was trained on normalised observations, but these statistics normalise only rewards. "
            "Give the file that was saved with this model."
        )
    return wrapper
