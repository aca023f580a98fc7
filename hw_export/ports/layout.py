"""Laying a circuit's sensors and actions out as words on two buses."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hw_export.circuit import Action, Bound, Circuit, Code, Limit, Sensor
from hw_export.circuit.guards import limits_by_action
from hw_export.errors import ExportError, warn
from hw_export.ports.cautions import counts_whole
from hw_export.ports.interface import InputKind, Interface, Port
from hw_export.ports.io_file import MAX_WORD_BITS, Channel, read_channels
from hw_export.ports.ranges import (
    action_port,
    action_values,
    choice_port,
    code_port,
    sensor_port,
    sensor_span,
    trusted_sensors,
)

DEFAULT_BITS = 12  # the paper's
IO_FILE = "the --io file"


def build_interface(
    circuit: Circuit,
    kind: InputKind = "int",
    obs_bits: int = DEFAULT_BITS,
    action_bits: int = DEFAULT_BITS,
    io: str | PathLike[str] | tuple[list[Channel], list[Channel]] | None = None,
    observations: Any = None,
) -> Interface:
    """Choose every word's width, scale and offset. Each port's ``origin`` says where its range came from.

    :param io: A file of channels, or what ``read_channels`` made of one. What it leaves out is chosen automatically.
    :param observations: States from rollouts, as ``[batch, sensors]`` or as a batch that ``predict`` takes. Without
        them, ranges come from the space's bounds and the training statistics.
    """
    if kind not in get_args(InputKind):
        raise ExportError(f"The input kind {kind!r} is unknown. Choose int, float32 or bits.")
    for flag, bits in (("--obs-bits", obs_bits), ("--action-bits", action_bits)):
        if not isinstance(bits, int | np.integer) or not 1 <= bits <= MAX_WORD_BITS:
            raise ExportError(f"{flag} is {bits}. Give a whole number from 1 to {MAX_WORD_BITS}.")
    if kind == "bits":
        if io is not None:
            raise ExportError("--input bits has no sensor or action words for --io to describe. Drop one of the two.")
        return _core_interface(circuit)
    sensors, actions = [Channel()] * len(circuit.sensors), [Channel()] * len(circuit.actions)
    if io is not None:
        sensors, actions = io if isinstance(io, tuple) else read_channels(Path(io), circuit)
    if kind == "float32":
        inputs = [_float_port(sensor, channel) for sensor, channel in zip(circuit.sensors, sensors, strict=True)]
    else:
        columns = [None] * len(sensors) if observations is None else list(flat_observations(circuit, observations).T)
        # Of two codes on a sensor, the first is the policy's own, and the second came with a guard.
        codes, bits_of = {code.sensor: code for code in reversed(circuit.codes)}, circuit.bits_by_source()
        bounds = defaultdict(list)
        for bound in (bound for guard in circuit.guards for bound in guard.when):
            bounds[bound.source].append(bound)
        inputs = [
            _input_port(*parts, int(obs_bits), codes.get(i), circuit.bit_thresholds[bits_of[i]], bounds[i])
            for i, parts in enumerate(zip(trusted_sensors(circuit), sensors, columns, strict=True))
        ]
    limits = limits_by_action(circuit.guards)
    outputs = [
        _output_port(*parts, [limit for _, limit in limits.get(i, ())], int(action_bits))
        for i, parts in enumerate(zip(circuit.actions, actions, action_values(circuit), strict=True))
    ]
    interface = Interface(kind, _pack(inputs), _pack(outputs))
    for port, channel in zip(interface.inputs + interface.outputs, sensors + actions, strict=True):
        if channel.lsb not in (None, port.lsb):
            raise ExportError(
                f"{channel.place}: words are packed in order, which puts lsb at {port.lsb}. Leave it out."
            )
    return interface


def flat_observations(circuit: Circuit, observations: Any) -> np.ndarray:
    """Return states that are flat already, or a batch as ``predict`` takes it, as float32 ``[batch, sensors]``."""
    if isinstance(observations, np.ndarray) and observations.shape[1:] == (len(circuit.sensors),):
        return observations.astype(np.float32)
    return circuit.flatten(observations)[0]


def describe_ranges(ports: Iterable[Port]) -> str:
    """Say where the ports' ranges came from, as in "rollouts (9), the --io file (2)"."""
    counts = Counter(port.origin for port in ports if port.origin)
    return ", ".join(origin if len(counts) == 1 else f"{origin} ({count})" for origin, count in counts.most_common())


def _core_interface(circuit: Circuit) -> Interface:
    inputs: list[Port] = []
    used, names = Counter[int](), circuit.source_names
    for sensor in circuit.bit_sensors.tolist():
        inputs.append(Port(f"{names[sensor]}_t{used[sensor]}", len(inputs), 1, False))
        used[sensor] += 1
    widths = [max((len(group.table) - 1).bit_length(), 1) for group in circuit.groups]
    return Interface("bits", tuple(inputs), _pack(Port(f"popcount_{i}", 0, n, False) for i, n in enumerate(widths)))


def _float_port(sensor: Sensor, channel: Channel) -> Port:
    if channel.bits not in (None, 32) or channel.scale not in (None, 1.0) or channel.offset:
        raise ExportError(
            f"{channel.place}: with --input float32 a sensor is a 32-bit float in the environment's units. "
            "Leave out its bits, scale and offset, or use --input int."
        )
    return Port(channel.name or sensor.name, 0, 32, False)


def _input_port(
    sensor: Sensor,
    channel: Channel,
    seen: np.ndarray | None,
    default_bits: int,
    code: Code | None,
    thresholds: np.ndarray,
    bounds: list[Bound],
) -> Port:
    bits = channel.bits or default_bits
    if channel.scale is None:
        span = sensor_span(sensor, None if seen is None else seen[np.isfinite(seen)], bounds)
        port = code_port(sensor, code, thresholds, bits, channel.signed, span) if code else None
        port = port or sensor_port(sensor, bits, channel.signed, span, exact_bits=channel.bits is not None)
        return replace(port, name=channel.name or sensor.name)
    port = _given_port(channel, sensor.name, bits)
    usual = max(sensor.mean - sensor.std, sensor.low), min(sensor.mean + sensor.std, sensor.high)
    if port.misses(np.array(usual), 0.5).any():
        _warn(channel, port, f"in training it was {sensor.mean:.6g} +/- {sensor.std:.3g}")
    elif 0 < 2 * sensor.std < abs(port.scale) and bits > 1 and not (sensor.integer or counts_whole(sensor, port)):
        _warn(channel, port, f"one step is more than its spread in training, +/- {sensor.std:.3g}")
    return port


def _output_port(action: Action, channel: Channel, values: np.ndarray, limits: list[Limit], default_bits: int) -> Port:
    bits = channel.bits or default_bits
    if channel.scale is not None:
        port = _given_port(channel, action.name, bits)
    elif action.discrete:
        port = choice_port(action, bits, channel.signed, exact_bits=channel.bits is not None)
    else:
        port = action_port(action, values, limits, bits, channel.signed)
    port = replace(port, name=channel.name or action.name)
    if action.discrete and len(np.unique(port.quantize(values))) < len(values):
        raise ExportError(
            f"{channel.place}: the words of {port.name!r} cannot tell its {len(values)} choices apart. "
            "Give it more bits, or leave out its scale."
        )
    if not action.discrete and port.misses(values, 1.5).any():
        _warn(channel, port, f"the action runs from {values[0]:.6g} to {values[-1]:.6g} and will saturate")
    return port


def _given_port(channel: Channel, name: str, bits: int) -> Port:
    assert channel.scale is not None
    return Port(
        channel.name or name, 0, bits, channel.signed is not False, channel.scale, channel.offset or 0.0, IO_FILE
    )


def _warn(channel: Channel, port: Port, but: str) -> None:
    low, high = port.span
    warn(f"{channel.place}: {port.name!r} spans {low:.6g} to {high:.6g}, but {but}. Check its scale and offset.")


def _pack(ports: Iterable[Port]) -> tuple[Port, ...]:
    packed, lsb = [], 0
    for port in ports:
        packed.append(replace(port, lsb=lsb))
        lsb += port.bits
    return tuple(packed)
