"""Whether integer words lose what the circuit tells apart."""

import math
from collections.abc import Iterable

import numpy as np

from hw_export.circuit import Circuit, Sensor
from hw_export.errors import ExportError, warn
from hw_export.ports.interface import Interface, Port
from hw_export.ports.lowering import lower
from hw_export.ports.ranges import NEGLIGIBLE, WRONG, action_error, action_values, carries

_USUAL_SIGMAS = 2.0  # thresholds further from the training mean than this decide few actions
_LISTED = 5


def check_words(circuit: Circuit, interface: Interface) -> None:
    """Refuse words with which the hardware would be another controller, and warn of those that are only coarse."""
    lower(circuit, interface)  # which names the rule, if the trouble is a guard that no word can keep
    if interface.kind != "bits":
        _check_actions(circuit, interface.outputs)
    if interface.kind == "int":
        _check_sensors(circuit, interface.inputs)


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
        table, dtype = circuit.groups[action.groups[0]].reachable, circuit.action_dtype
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
        if wrong or (len(values) > 1 and not np.ptp(words)):
            remedy = "Use more --action-bits, or give it a finer scale with --io."
            if not kept.all():
                remedy = "Mend its scale and offset with --io, or limit it to that range by a --guard with no when."
            raise ExportError(
                f"The words cannot carry the action {port.name!r}, which runs from {values[0]:.6g} to "
                f"{values[-1]:.6g}: {_describe(port)}. {remedy}"
            )
        levels.append((port, values[kept], words[kept], _is_whole(port)))  # saturation has a warning of its own
    _warn_of_merges(levels, "actions", "--action-bits")


def _check_sensors(circuit: Circuit, ports: tuple[Port, ...]) -> None:
    ladders, narrow = [], []
    for sensor, port, values in zip(circuit.sensors, ports, _read_thresholds(circuit), strict=True):
        if not len(values := _usual(sensor, values)):
            continue
        outside, counts = port.misses(values, 1), counts_whole(sensor, port)
        if _loses(sensor, port, outside):
            raise ExportError(
                f"The words cannot carry the sensor {port.name!r}, which the circuit reads and which was "
                f"{sensor.mean:.6g} +/- {sensor.std:.3g} in training: {_describe(port)}. Give it a scale and an offset "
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


def _describe(port: Port) -> str:
    return f"they span {port.span[0]:.6g} to {port.span[1]:.6g} in steps of {abs(port.scale):.3g}"


def _read_thresholds(circuit: Circuit) -> list[np.ndarray]:
    """For each sensor, the thresholds that some pin reads and the edges of its code that some sum sees."""
    pins = circuit.layers[0].pins
    read = np.unique(pins[pins >= 0])
    owners, thresholds = circuit.bit_sensors[read], circuit.bit_thresholds[read].astype(np.float64)
    ladders = [thresholds[owners == number] for number in circuit.numbers(Sensor)]
    for term in {term for total in circuit.sums for term in total.terms}:
        code, stride = circuit.codes[term.code], 1 << term.shift
        ladders[code.sensor] = np.append(ladders[code.sensor], code.edges[stride - 1 :: stride])
    return ladders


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
