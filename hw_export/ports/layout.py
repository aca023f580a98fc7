"""Laying a circuit's sensors and actions out as words on two buses."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Action, Bound, Circuit, Code, Limit, Register, Sensor
from hw_export.circuit.grid import Grid
from hw_export.circuit.guards import limits_by_action
from hw_export.circuit.memory import Earlier, LastAction, sensor_grids
from hw_export.errors import ExportError, warn
from hw_export.ports.cautions import counts_whole
from hw_export.ports.interface import InputKind, Interface, Port, packed
from hw_export.ports.io_file import MAX_WORD_BITS, Channel, read_channels
from hw_export.ports.lowering import check_kind
from hw_export.ports.ranges import (
    IO_FILE,
    SPACE,
    action_port,
    action_values,
    carries,
    choice_port,
    code_port,
    grid_port,
    guard_ends,
    sensor_port,
    sensor_span,
    stretched,
    trusted_sensors,
    with_starts,
)
from hw_export.ports.readings import port_of, read_edges
from hw_export.ports.remembered import with_remembered

DEFAULT_BITS = 12  # the paper's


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
    check_kind(circuit, kind)
    if kind == "bits":
        if io is not None:
            raise ExportError("--input bits has no sensor or action words for --io to describe. Drop one of the two.")
        return _core_interface(circuit)
    sensors, actions = [Channel()] * len(circuit.sensors), [Channel()] * len(circuit.actions)
    if io is not None:
        sensors, actions = io if isinstance(io, tuple) else read_channels(Path(io), circuit)
    sensors, actions = with_remembered(circuit, sensors, actions, floats=kind == "float32")
    if kind == "float32":
        inputs = [_float_port(sensor, channel) for sensor, channel in zip(circuit.sensors, sensors, strict=True)]
    else:
        columns = [None] * len(sensors) if observations is None else list(flat_observations(circuit, observations).T)
        parts = zip(trusted_sensors(circuit), sensors, columns, _demands(circuit), strict=True)
        inputs = [_input_port(*own, int(obs_bits)) for own in parts]
    limits, rules = limits_by_action(circuit.guards), [own.rule for own in reversed(circuit.registers)]
    fed = {rule.action: rule.grid for rule in rules if isinstance(rule, LastAction)}
    outputs = [
        _output_port(*parts, [limit for _, limit in limits.get(i, ())], fed.get(i), int(action_bits))
        for i, parts in enumerate(zip(circuit.actions, actions, action_values(circuit), strict=True))
    ]
    interface = Interface(kind, packed(inputs), packed(outputs))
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
    return Interface("bits", tuple(inputs), packed(Port(f"popcount_{i}", 0, n, False) for i, n in enumerate(widths)))


def _float_port(sensor: Sensor, channel: Channel) -> Port:
    if channel.bits not in (None, 32) or channel.scale not in (None, 1.0) or channel.offset:
        raise ExportError(
            f"{channel.place}: with --input float32 a sensor is a 32-bit float in the environment's units. "
            "Leave out its bits, scale and offset, or use --input int."
        )
    return Port(channel.name or sensor.name, 0, 32, False)


@dataclass
class _Demands:
    """What the circuit asks of one sensor's port, for the sensor itself and for its earlier values.

    :param grids: Those to which registers round it.
    :param edges: All that is compared with it, codes and guards included.
    :param starts: Of its earlier values, each with the edges on that value.
    """

    codes: list[Code] = field(default_factory=list)
    thresholds: list[float] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    grids: list[Grid] = field(default_factory=list)
    edges: list[np.ndarray] = field(default_factory=list)
    starts: list[tuple[float, np.ndarray]] = field(default_factory=list)


def _demands(circuit: Circuit) -> list[_Demands]:
    found, bits_of = [_Demands() for _ in circuit.sensors], circuit.bits_by_source()
    places = ((number, port_of(circuit, number)) for number in range(len(circuit.readings)))
    on = defaultdict(_Demands, {number: found[place] for number, place in places if place is not None})
    for number, own in on.items():
        own.thresholds += circuit.bit_thresholds[bits_of[number]].tolist()
    for code in circuit.codes:
        on[code.sensor].codes.append(code)
    for bound in (bound for guard in circuit.guards for bound in guard.when):
        on[bound.source].bounds.append(bound)
    read = circuit.read_positions
    for number, edges in enumerate(read_edges(circuit) if circuit.registers else ()):
        on[number].edges.append(edges)
        if isinstance(register := circuit.readings[number], Register):
            for sensor, grid in sensor_grids(register.rule) if number in read else ():
                found[sensor].grids.append(grid)
            if isinstance(register.rule, Earlier) and register.rule.start is not None:
                on[number].starts.append((register.rule.start, edges))
    return found


def margin_of(sensor: int, port: Port) -> list[Bound]:
    """Return what stretches a word past the space's bounds, since a guard on a sum takes its last for saturated."""
    return [Bound(sensor, port.span[1])] * port.origin.startswith(SPACE)


def _counted_port(sensor: Sensor, channel: Channel, seen: np.ndarray | None, own: _Demands, bits: int) -> Port | None:
    """Return the port whose very words the last code counts, as one that came with a guard does, if there is one."""
    others, (first, last) = own.codes[:-1], own.codes[-1].edges[[0, -1]].tolist()
    step = 2 * (last - first) / len(own.codes[-1].edges)
    # Such bounds only mark where the code saturates.
    inner = [b for b in own.bounds if not (first - step < b.high < first or last < b.low < last + step)]
    for states in [None] if seen is None else [seen, None]:
        plain = _automatic_port(sensor, channel, states, replace(own, codes=others, bounds=inner), bits)
        wider = replace(own, codes=others, bounds=inner + margin_of(0, plain))
        for port in plain, _automatic_port(sensor, channel, states, wider, bits):
            near = port.bits == own.codes[-1].bits and abs(port.span[0] - first) < step
            if near and np.array_equal(Code.of_words(0, port.grid).edges, own.codes[-1].edges):
                return port
    return None


def _automatic_port(sensor: Sensor, channel: Channel, seen: np.ndarray | None, own: _Demands, default: int) -> Port:
    if 0 < len(own.codes) <= 2 and not own.grids and (port := _counted_port(sensor, channel, seen, own, default)):
        return port
    span = sensor_span(sensor, None if seen is None else seen[np.isfinite(seen)], own.bounds)
    bits, asked = channel.bits or default, _asked_bits(channel, default)
    if own.grids:
        grid = min(own.grids, key=lambda grid: abs(grid.scale))
        port = grid_port(sensor.name, grid, asked, channel.signed, "the registers' grids")
        # Beyond its grid, a sensor matters only as far as something still tells its readings apart.
        edges = np.concatenate([*own.edges, *(other.value([other.lowest, other.highest]) for other in own.grids)])
        edges = edges[np.abs(edges) < FLOAT32_MAX].clip(span.centre - span.reach, span.centre + span.reach)
        port = stretched(port, np.append(edges.clip(sensor.low, sensor.high), span.edges), asked is not None)
    else:
        # Of two codes on a sensor, the first is the policy's own, and the second came with a guard.
        sliced = own.codes and code_port(sensor, own.codes[0], np.array(own.thresholds), bits, channel.signed, span)
        port = sliced or sensor_port(sensor, bits, channel.signed, span, exact_bits=channel.bits is not None)
    return replace(with_starts(port, own.starts, asked is not None), name=channel.name or sensor.name)


def _asked_bits(channel: Channel, default_bits: int) -> int | None:
    """A word that a grid decides has that grid's width, unless the user has asked for another."""
    return channel.bits or (None if default_bits == DEFAULT_BITS else default_bits)


def _input_port(sensor: Sensor, channel: Channel, seen: np.ndarray | None, own: _Demands, default_bits: int) -> Port:
    if channel.scale is None:
        return _automatic_port(sensor, channel, seen, own, default_bits)
    bits = channel.bits or default_bits
    port = _given_port(channel, sensor.name, bits)
    usual = max(sensor.mean - sensor.std, sensor.low), min(sensor.mean + sensor.std, sensor.high)
    if port.misses(np.array(usual), 0.5 if sensor.integer else 1.5).any():  # A word ends a step short of its bound.
        _warn(channel, port, f"in training it was {sensor.mean:.6g} +/- {sensor.std:.3g}")
    elif 0 < 2 * sensor.std < abs(port.scale) and bits > 1 and not (sensor.integer or counts_whole(sensor, port)):
        _warn(channel, port, f"one step is more than its spread in training, +/- {sensor.std:.3g}")
    return port


def _output_port(
    action: Action, channel: Channel, values: np.ndarray, limits: list[Limit], fed: Grid | None, default_bits: int
) -> Port:
    """:param fed: The grid on which a register holds the action."""
    bits, asked = channel.bits or default_bits, _asked_bits(channel, default_bits)
    if channel.scale is not None:
        port = _given_port(channel, action.name, bits)
    elif action.discrete:
        port = choice_port(action, bits, channel.signed, exact_bits=channel.bits is not None)
    elif action.direct:
        port = grid_port(action.name, action.direct.grid, asked, channel.signed, "the direct path's grid")
        port = stretched(port, guard_ends(values, limits), asked is not None)
    else:
        port = action_port(action, values, limits, bits, channel.signed)
        if fed and fed != port.grid and asked in (None, fed.bits):
            held = grid_port(action.name, fed, None, channel.signed, "the registers' grids")
            port = held if carries(held, np.append(values, guard_ends(values, limits))) else port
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
