"""Whether integer words lose what the circuit tells apart."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Register, Sensor
from hw_export.circuit.memory import Change, sensor_grids
from hw_export.errors import ExportError, warn
from hw_export.ports.interface import Interface, Port
from hw_export.ports.lowering import lower
from hw_export.ports.ranges import IO_FILE, NEGLIGIBLE, WRONG, action_error, action_values, carries, free_values
from hw_export.ports.readings import port_of, read_thresholds

_USUAL_SIGMAS = 2.0  # thresholds further from the training mean than this decide few actions
_LISTED = 5


def check_words(circuit: Circuit, interface: Interface) -> None:
    """Refuse words with which the hardware would be another controller, and warn of those that are only coarse."""
    lower(circuit, interface)  # which names the rule, if the trouble is a guard that no word can keep
    if interface.kind != "bits":
        _check_actions(circuit, interface.outputs)
    if interface.kind == "int":
        _check_sensors(circuit, interface.inputs)
        _check_grids(circuit, interface.inputs)


def counts_whole(sensor: Sensor, port: Port) -> bool:
    """Return whether the words are the whole numbers, and the statistics allow that the sensor takes only those."""
    fraction = sensor.mean % 1  # no whole numbers with this mean vary less than its two neighbours do
    return _is_whole(port) and sensor.std**2 >= 0.9 * fraction * (1 - fraction)


def _is_whole(port: Port) -> bool:
    return abs(port.scale) == 1 and port.offset % 1 == 0


def _check_actions(circuit: Circuit, ports: tuple[Port, ...]) -> None:
    levels = []
    for action, port, values in zip(circuit.actions, ports, action_values(circuit), strict=True):
        if action.discrete:
            continue
        table, dtype = free_values(circuit, action), circuit.action_dtype
        if dtype not in ("float32", "float64") and (table.astype(dtype) != table).any():
            raise ExportError(
                f"The action {port.name!r} takes values that its action_dtype, {dtype}, cannot hold, so predict and "
                "the hardware would differ. Round its table, or make the type float32."
            )
        if carries(port, values):
            continue
        words, kept = port.quantize(values), ~port.misses(values, 1)
        # Words of very few bits were asked to be coarse, and so were whole numbers.
        wrong = action_error(port, np.rint(values) if _is_whole(port) else values) > max(WRONG, 2.0 ** (2 - port.bits))
        # A word that resolves the action's bounds is the actuator's own converter, which only saturation makes wrong.
        converter = port.origin == IO_FILE and 64 * abs(port.scale) <= action.high - action.low < FLOAT32_MAX / 1e8
        if (wrong and not (converter and kept.all())) or (len(values) > 1 and not np.ptp(words)):
            remedy = "Use more --action-bits, or give it a finer scale with --io."
            if not kept.all():
                remedy = "Mend its scale and offset with --io, or limit it to that range by a --guard with no when."
            raise ExportError(
                f"The words cannot carry the action {port.name!r}, which runs from {values[0]:.6g} to "
                f"{values[-1]:.6g}: {port.describe()}. {remedy}"
            )
        levels.append((port, values[kept], words[kept], _is_whole(port)))  # saturation has a warning of its own
    _warn_of_merges(levels, "actions", "--action-bits")


def _check_sensors(circuit: Circuit, ports: tuple[Port, ...]) -> None:
    ladders, narrow = [], []
    for number, (reading, values) in enumerate(zip(circuit.readings, read_thresholds(circuit), strict=True)):
        # An earlier value takes the sensor's own readings, whatever its starts have done to its statistics.
        if (place := port_of(circuit, number)) is None or not len(values := _usual(circuit.sensors[place], values)):
            continue
        sensor, port = circuit.sensors[place], ports[place]
        port = port if place == number else replace(port, name=reading.name)
        outside, counts = port.misses(values, 1), counts_whole(sensor, port)
        if _loses(sensor, port, outside):
            raise ExportError(
                f"The words cannot carry the sensor {port.name!r}, which the circuit reads and which was "
                f"{sensor.mean:.6g} +/- {sensor.std:.3g} in training: {port.describe()}. Give it a scale and an offset "
                "in the environment's units with --io, or use more --obs-bits."
            )
        if outside.any():
            narrow.append(f"{port.name!r} misses {outside.sum()} of {len(values)}")
        values = values[~outside]
        ladders.append((port, values, np.ceil((values - port.offset) / abs(port.scale)), counts))
    _warn_of_merges(ladders, "thresholds", "--obs-bits")
    if narrow:
        warn(
            f"Sensor words end short of thresholds that the circuit reads within {_USUAL_SIGMAS:g} standard deviations "
            f"of the training mean: {listed(narrow)}. Unless the plant stays in those ranges, widen them with --io."
        )


def _check_grids(circuit: Circuit, ports: tuple[Port, ...]) -> None:
    coarse = {}
    read = (circuit.readings[number] for number in sorted(circuit.read_positions))
    for register in (own for own in read if isinstance(own, Register)):
        for place, grid in sensor_grids(register.rule):
            sensor, port = circuit.sensors[place], ports[place]
            if port.grid == grid or sensor.std == 0 or counts_whole(sensor, port):
                continue
            usual = np.clip(sensor.mean + sensor.std * np.array([-1, 0, 1]), sensor.low, sensor.high)
            longer = abs(port.scale) > 1.5 * abs(grid.scale)
            # A change that is mostly under one step would read as rare jumps.
            jumps = isinstance(register.rule, Change) and 0 < 2 * _USUAL_SIGMAS * register.std < abs(port.scale)
            if _loses(sensor, port, port.misses(usual, 1)) or (longer and jumps):
                raise ExportError(
                    f"The words cannot carry the sensor {port.name!r} for the register {register.name!r}, which counts "
                    f"it in steps of {abs(grid.scale):.3g} around {sensor.mean:.6g}: {port.describe()}. Mend them with "
                    "--io or --obs-bits, or train on them with Memory(env, io=...)."
                )
            if longer:
                coarse[place] = f"{port.name!r} has {abs(port.scale):.3g} for {abs(grid.scale):.3g}"
    if coarse:
        warn(
            f"Sensor words have longer steps than the registers counted in training: {listed(list(coarse.values()))}. "
            "The registers will read more coarsely. Evaluate the export, or train with Memory(env, io=...)."
        )


def _loses(sensor: Sensor, port: Port, outside: np.ndarray) -> bool:
    """Return whether the words lie elsewhere than the usual readings, or hardly tell any two of those apart.

    :param outside: Whether each of the sensor's usual thresholds lies beyond the words.
    """
    (low, high), reach = port.span, _USUAL_SIGMAS * sensor.std
    if outside.any() and (
        not low - sensor.std <= sensor.mean <= high + sensor.std or outside.sum() == len(outside) > 1
    ):
        return True
    blind = len(port.words_between(sensor.mean - reach, sensor.mean + reach)) == 1
    return (blind or (abs(port.scale) > 2 * reach and port.bits > 3)) and not counts_whole(sensor, port)


def _usual(sensor: Sensor, thresholds: np.ndarray) -> np.ndarray:
    """The distinct thresholds that usual readings fall on both sides of."""
    if sensor.integer:
        thresholds = np.ceil(thresholds) - 0.5
    with np.errstate(invalid="ignore"):
        near = np.abs(thresholds - sensor.mean) < _USUAL_SIGMAS * sensor.std
    return np.unique(thresholds[near & (sensor.low < thresholds) & (thresholds < sensor.high)])


def _warn_of_merges(ports: Iterable[tuple[Port, np.ndarray, np.ndarray, bool]], what: str, flag: str) -> None:
    """Each port comes with its distinct values, rising, with the word of each, and with whether it counts whole."""
    found, whole, enough = [], [], 0
    for port, values, words, counts in ports:
        if len(values) < 2:
            continue
        # Values that crowd together, as in the tails of a tanh, may share a word at no cost.
        harmless = np.ptp(values) * max(0.5 / (len(values) - 1), NEGLIGIBLE)
        starts = np.flatnonzero(np.diff(words, prepend=np.nan))
        if (np.maximum.reduceat(values, starts) - values[starts]).max() <= harmless:
            continue
        if counts:
            whole.append(repr(port.name))
            continue
        found.append(
            f"{port.name!r} keeps {len(starts)} of {len(values)} between {values[0]:.4g} and {values[-1]:.4g}, "
            f"in steps of {abs(port.scale):.3g}"
        )
        enough = max(enough, port.bits + math.floor(math.log2(abs(port.scale) / harmless)) + 1)
    if found:
        wider = f"Use {enough} bits over the same range ({flag} {enough}), or give" if enough <= 32 else "Give"
        warn(f"The words merge {what} that the circuit tells apart: {listed(found)}. {wider} a finer scale with --io.")
    if whole:
        warn(
            f"The circuit has {what} between the whole numbers that these words count: {listed(whole)}. That is right "
            "for a signal that takes only whole values. For any other, check its scale."
        )


def listed(items: list[str]) -> str:
    return "; ".join(items[:_LISTED]) + (f"; and {len(items) - _LISTED} more" if len(items) > _LISTED else "")
