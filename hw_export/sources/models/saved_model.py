"""A trained controller together with the VecNormalize statistics it was trained behind: the export's reference."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import torch as th

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.circuit.bisection import least_float
from hw_export.circuit.carry import known_as
from hw_export.errors import ExportError, warn
from hw_export.ports import Interface, sensor_values
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.observations import parts_of, unflatten
from hw_export.sources.models.run_folder import Run
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.stack import Stack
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

    @cached_property
    def stack(self) -> Stack | None:
        """The frame stack that the policy reads, or its `Memory` does, where the order of its frames is known."""
        try:
            stack = msgspec.convert(self.controller.stack or self._unrecorded_stack(), Stack)
        except msgspec.ValidationError as error:
            raise ExportError(f"{self.run.name} has a damaged record of its frame stack: {error}.") from None
        return stack if stack.frames > 1 else None

    def _unrecorded_stack(self) -> dict[str, Any]:
        """That of a student's task, or of an older zip."""
        run, controller = self.run, self.controller
        names = [name for name in map(class_name, self._all_wrappers) if name != "VecNormalize"]
        if controller.wrappers_known and not {"VecFrameStack", "StackedFrames"} & {*names[-1:]}:
            return {"frames": 1}
        if run.frame_stack > 1 and (run.stored or not isinstance(run, LiveRun)):
            return {"frames": run.frame_stack, "start": run.task.get("frame_padding")}
        plain = names.count("VecFrameStack") == 1 and all(len(shape) == 1 for _, shape in controller.sensors.shapes)
        return {"frames": max(run.frame_stack, controller.frame_stack) if plain else self.outer.frames}

    @cached_property
    def starts(self) -> list[float | None]:
        """For each column of a stack, the raw value that stands for the frames before an episode's first."""
        start, count = self.stack and self.stack.start, len(self.controller.sensors)
        if start == "first":
            return [None] * count
        if self.outer.frames == 1:
            return np.pad(np.array(start or (), np.float32), (0, count))[:count].tolist()
        # Those were zeros after VecNormalize, which no float32 need give. One of the two nearest is read as they are.
        above = least_float(lambda values: self.policy_input(values[None])[0] >= 0, count)
        is_alike = np.equal(*map(self._levels, (self.policy_input(above[None]), np.zeros((1, count))))).all(axis=0)
        return np.where(is_alike, above, np.nextafter(above, np.float32(-np.inf))).tolist()

    @th.no_grad()
    def _levels(self, row: np.ndarray) -> np.ndarray:
        """All that the policy takes from each column: how many of its thresholds it reaches, and its code."""
        controller, values = self.controller, th.tensor(row, dtype=th.float32)
        thermometer, count = controller.thermometer, row.shape[1]
        reached = controller.read(values)[0, thermometer.sensors] >= thermometer.thresholds
        levels = np.bincount(thermometer.sensors[reached], minlength=count)[:count]
        return np.stack([levels, levels if controller.sums is None else controller.sums.codes(values)[0]])

    @property
    def _all_wrappers(self) -> list[str]:
        # Where `learn` has judged the wrappers by their classes, that is better than going by a list of names.
        return may_matter(self.controller.wrappers if self.controller.wrappers_known else self.run.wrappers)

    @property
    def wrappers(self) -> list[str]:
        """Those that may change observations or actions, and that the circuit does not account for."""
        # A DWC reads no sensor that stood still in training, so it needs no mask.
        names, folded = self._all_wrappers, ["MaskVelocityWrapper"]
        if self.stack and not self.controller.memory:
            folded += ["FrameStackObservation"] if self.stack.new_axis else ["VecFrameStack", "StackedFrames"]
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

    def actions(self, readings: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, readings]`` of its circuit to the policy's own flat actions, before guards."""
        if self.stack and not self.controller.memory:
            readings = readings[:, np.argsort(self.stack.layout(self.controller.sensors.shapes)[1], axis=None)]
        return self.controller.predict(self.policy_input(readings))

    def output_words(self, circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
        """Return the policy's own answer to input words, for the testbench to hold the hardware to."""
        if interface.kind == "bits":
            return self.controller.count_from_bits(words)
        actions = self.actions(self._own_columns(circuit, sensor_values(interface, words)))
        return np.stack([port.quantize(actions[:, i]) for i, port in enumerate(interface.outputs)], axis=1)

    def _own_columns(self, circuit: Circuit, readings: np.ndarray) -> np.ndarray:
        """A guard may have brought a register, or taken one away that the policy does not read."""
        if not self.controller.memory:
            return readings[:, : len(self.controller.sensors)]
        columns = {known_as(own.rule): column for column, own in enumerate(circuit.registers, len(circuit.sensors))}
        held = [columns.get(known_as(rule), 0) for rule in self.controller.recall().registers.rules]
        return readings[:, [*range(len(circuit.sensors)), *held]]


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
