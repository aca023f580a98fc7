"""From a trained controller to the Circuit that gives the same actions."""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from hw_export.circuit import Action, Circuit, Group, Layer, Register, Sensor
from hw_export.circuit.memory import rule_names
from hw_export.circuit.validate import TooLarge, validate
from hw_export.errors import ExportError
from hw_export.sources.models.encoder import codes_and_sums, raw_thresholds, with_direct_paths
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.observations import parts_of
from hw_export.sources.models.run_folder import as_json
from hw_export.sources.models.saved_model import SavedModel
from hw_export.sources.models.stack import with_frame_bounds, with_frame_registers
from hw_export.sources.models.wrappers import held_wrappers, without_wrappers
from sb3_dwc.head import choices
from sb3_dwc.lut_layer import LutLayer
from sb3_dwc.recall import Recall
from sb3_dwc.sensors import Sensors

_TASK_KEYS = ("env_id", "env_kwargs", "gym_packages", "env_wrapper", "vec_env_wrapper", "frame_stack", "frame_padding")


@th.no_grad()
def extract_circuit(model: SavedModel) -> Circuit:
    controller = model.controller
    size = controller.head.group_size
    tables = controller.group_values(th.arange(size + 1.0)[:, None].repeat(1, controller.head.groups))
    codes, sums = codes_and_sums(model)
    circuit = Circuit(
        sensors=_sensors(model),
        bit_sensors=controller.thermometer.sensors.numpy().astype(np.int32),
        bit_thresholds=raw_thresholds(model),
        codes=codes,
        sums=sums,
        layers=tuple(map(_layer, controller.layers)),
        groups=tuple(
            Group(np.arange(i * size, (i + 1) * size, dtype=np.int32), table.astype(np.float64))
            for i, table in enumerate(tables.T)
        ),
        actions=actions_of(controller.action_space),
        observation_shapes=controller.sensors.shapes,
        action_shape=tuple(map(int, controller.action_space.shape or ())),
        action_dtype="int64" if choices(controller.action_space) else tables.dtype.name,
        metadata=_metadata(model),
    )
    circuit = with_direct_paths(circuit, model)
    circuit = _with_memory(circuit, controller.recall()) if controller.memory else circuit
    if controller.actuation.guards and model.outer.moments:
        raise ExportError(f"{model.run.name} has guards on raw observations, so VecNormalize must not normalise them.")
    try:
        circuit = with_frame_bounds(circuit, model.stack, model.starts) if model.stack else circuit
        circuit = controller.actuation.with_guards(circuit)
        if model.stack and not controller.memory:
            circuit = with_frame_registers(circuit, model.stack, model.starts)
        validate(circuit)
    except TooLarge:
        raise
    except ExportError as error:
        raise ExportError(f"{model.run.name} cannot become a circuit: {error}. Use another checkpoint.") from None
    return circuit


def _with_memory(core: Circuit, recall: Recall) -> Circuit:
    """The last of the core's sensors become registers."""
    rules, raw = recall.registers.rules, recall.sensors
    whole = np.repeat([part.dtype.kind in "iub" for part in parts_of(recall.space).values()], raw.sizes).tolist()
    sensors = tuple(
        replace(own, name=name, integer=is_whole)
        for own, name, is_whole in zip(core.sensors, raw.names, whole, strict=False)
    )
    names = rule_names(rules, raw.names, [action.name for action in core.actions])
    held = zip(names, core.sensors[len(sensors) :], rules, strict=True)
    registers = tuple(Register(name, *astuple(own)[1:], rule=rule) for name, own, rule in held)
    return replace(core, sensors=sensors, registers=registers, observation_shapes=raw.shapes)


def blank_circuit(observations: spaces.Space, actions: spaces.Space) -> Circuit:
    """Return a circuit that has only the channels of these spaces, for files that name them."""
    flat, none = Sensors(observations), np.zeros(0, np.int32)
    sensors = tuple(
        Sensor(*own, 0.0, 0.0) for own in zip(flat.names, flat.low.tolist(), flat.high.tolist(), strict=True)
    )
    return Circuit(sensors, none, none, (), (), actions_of(actions), flat.shapes, tuple(actions.shape or ()))


def _layer(layer: LutLayer) -> Layer:
    pins = layer.wiring.sources().numpy().astype(np.int32).reshape(-1, layer.lut_inputs)
    entries = (layer.tables > 0).numpy().astype(np.uint64)
    return Layer(pins, (entries << np.arange(entries.shape[1], dtype=np.uint64)).sum(axis=1, dtype=np.uint64))


def _sensors(model: SavedModel) -> tuple[Sensor, ...]:
    controller = model.controller
    flat, normalizer = controller.sensors, controller.normalizer
    mean, std = normalizer.mean.copy(), np.where(normalizer.scale.numpy() == 0, 0.0, np.sqrt(normalizer.var))
    low, high, integer = flat.low.copy(), flat.high.copy(), flat.integer.copy()
    if (raw := model.outer.raw_space) is not None:
        low, high = (bound.ravel().astype(np.float64) for bound in (raw.low, raw.high))
    start = 0
    for key, shape in flat.shapes:
        part = slice(start, start := start + math.prod(shape))
        integer[part] |= parts_of(controller.observation_space)[key].dtype.kind in "iub"
        if key in model.outer.moments:
            outer_mean, outer_var = model.outer.moments[key]
            outer_std = np.sqrt(outer_var.ravel() + model.outer.epsilon)
            mean[part], std[part] = outer_mean.ravel() + outer_std * mean[part], outer_std * std[part]
    return tuple(map(Sensor, flat.names, low.tolist(), high.tolist(), mean.tolist(), std.tolist(), integer.tolist()))


def actions_of(space: spaces.Space) -> tuple[Action, ...]:
    if isinstance(space, spaces.Box):
        bounds = zip(space.low.ravel(), space.high.ravel(), strict=True)
        return tuple(Action(f"action_{i}", float(low), float(high), (i,)) for i, (low, high) in enumerate(bounds))
    actions, first = [], 0
    for i, count in enumerate(choices(space)):
        actions.append(Action(f"action_{i}", 0.0, count - 1.0, tuple(range(first, first + count)), discrete=True))
        first += count
    return tuple(actions)


def _metadata(model: SavedModel) -> dict[str, Any]:
    run, outer = model.run, model.outer
    # A model in memory gives the same circuit.json as its zip, which names no environment unless it is a student.
    task = (run.stored or {}) if isinstance(run, LiveRun) else run.task
    task = as_json({key: task.get(key) for key in _TASK_KEYS}) or {}
    task = without_wrappers(task, held_wrappers(bool(model.stack or model.controller.memory), model.wrappers))
    if not (model.stack and model.controller.memory):  # Only inside Memory do stacked frames stay inputs.
        task.update(frame_stack=None, frame_padding=None)
    known = {
        "source": run.model.name,
        "algorithm": str(run.args.get("algo") or ""),
        **task,
        "timesteps": model.saved.count("num_timesteps"),
        "vecnormalize": bool(outer.moments),
        "wrappers": model.wrappers,
        "io": model.controller.actuation.io,
    }
    return {key: value for key, value in known.items() if value}
