"""A frame stack as registers, so that the circuit takes one frame."""

import math
from dataclasses import astuple, replace
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from hw_export.circuit import Circuit, Register, Sensor
from hw_export.circuit.memory import MAX_STEPS, Earlier, rule_names
from hw_export.errors import ExportError
from hw_export.sources.models.observations import Shapes


class Stack(Struct, frozen=True):
    """How frames lie in a policy's observation, the oldest first. By default it is as ``VecFrameStack`` has them.

    :param first: The keys of the parts that are stacked along their first axis, and not their last.
    :param new_axis: All parts have a new first axis, as in Gymnasium's ``FrameStackObservation``.
    :param start: For each column, what it holds until a frame has reached it; or "first", for the episode's first
        frame. None stands for zeros.
    """

    frames: Annotated[int, Meta(ge=1)]
    first: tuple[str | None, ...] = ()
    new_axis: bool = False
    start: tuple[float, ...] | Literal["first"] | None = None

    def layout(self, shapes: Shapes) -> tuple[Shapes, np.ndarray, np.ndarray]:
        """Return the shapes of one frame, the columns ``[age, sensor]``, and the column with each sensor's bounds."""
        single, columns, bounds, start = [], [], [], 0
        for key, shape in shapes:
            axis = 0 if self.new_axis or key in self.first else -1
            if not shape or shape[axis] % self.frames:
                raise ExportError(f"An observation of shape {shape} is no stack of {self.frames} frames, as recorded.")
            numbers = np.arange(start, start := start + math.prod(shape)).reshape(shape)
            frames = np.split(numbers, self.frames, axis)[::-1]
            single.append((key, shape[1:] if self.new_axis else frames[0].shape))
            columns.append(np.reshape(frames, (self.frames, -1)))
            # SB3 lays frames end to end, but repeats each bound in place.
            bounds.append(numbers.take(range(0, shape[axis], self.frames), axis).ravel())
        return tuple(single), np.hstack(columns), np.hstack(bounds)


def with_frame_bounds(circuit: Circuit, stack: Stack, starts: list[float | None]) -> Circuit:
    """Give each of the stacked sensors its own bounds, which for an earlier frame take in its start."""
    _, columns, bounds = stack.layout(circuit.observation_shapes)
    sensors = list(circuit.sensors)
    for (age, sensor), column in np.ndenumerate(columns):
        own, start = circuit.sensors[bounds[sensor]], starts[column]
        ends = [own.low, own.high] + ([start] if age and start is not None else [])
        is_whole = own.integer and not ends[-1] % 1
        sensors[column] = replace(sensors[column], low=min(ends), high=max(ends), integer=is_whole)
    return replace(circuit, sensors=tuple(sensors))


def with_frame_registers(circuit: Circuit, stack: Stack, starts: list[float | None]) -> Circuit:
    """Return the circuit whose sensors are the newest frame, and whose registers are the others, by rising age."""
    if stack.frames > MAX_STEPS + 1:
        raise ExportError(f"The model reads {stack.frames} frames, and a circuit holds {MAX_STEPS + 1}. Stack fewer.")
    shapes, columns, _ = stack.layout(circuit.observation_shapes)
    names = [f"{'obs' if key is None else key}_{i}" for key, shape in shapes for i in range(math.prod(shape))]
    sensors = tuple(replace(circuit.sensors[i], name=name) for i, name in zip(columns[0], names, strict=True))
    rules = [Earlier(sensor, age + 1, starts[column]) for (age, sensor), column in np.ndenumerate(columns[1:])]
    earlier: list[Sensor] = [circuit.sensors[i] for i in columns[1:].flat]
    held = zip(rule_names(rules, names, []), earlier, rules, strict=True)
    moved = np.append(np.argsort(columns, axis=None), np.arange(columns.size, len(circuit.sources))).astype(np.int32)
    return replace(
        circuit,
        sensors=sensors,
        registers=tuple(Register(name, *astuple(own)[1:], rule=rule) for name, own, rule in held),
        observation_shapes=tuple(shapes),
        bit_sensors=moved[circuit.bit_sensors],
        codes=tuple(replace(code, sensor=int(moved[code.sensor])) for code in circuit.codes),
        guards=tuple(guard.renumbered(moved) for guard in circuit.guards),
    )
