"""Guards as they must be behind words, so that rounding never breaks a rule."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Bound, Circuit, Guard, Limit, Sensor, Sum
from hw_export.circuit.parts import finite
from hw_export.errors import ExportError
from hw_export.ports.interface import Interface, Port
from hw_export.ports.rates import fit_rates
from hw_export.ports.readings import port_of


def fit_guards(circuit: Circuit, interface: Interface) -> Circuit:
    """Return the circuit with the guards that its hardware has. Give it the guards as written, not its own result.

    Each region grows to hold every word that a reading inside it rounds or saturates to, and each range shrinks to the
    values of words. Those are float64, and so the result's continuous actions are. A guard on a sum may become several.
    A register that counts on a grid is no rounded reading, so its bounds stay.
    """
    if not circuit.guards:
        return circuit
    if interface.kind == "bits":
        raise ExportError(
            "A guard needs sensor and action words, and --input bits has neither. Use --input int or float32."
        )
    circuit, guards = fit_rates(circuit, interface.outputs), []
    for guard in circuit.guards:
        then = tuple(
            _inwards(guard, limit, interface.outputs[limit.action], circuit.action_dtype) for limit in guard.then
        )
        regions = _regions(circuit, interface, guard.when) if interface.kind == "int" else [guard.when]
        guards += [replace(guard, when=when, then=then) for when in regions]
    dtype = circuit.action_dtype if all(action.discrete for action in circuit.actions) else "float64"
    return replace(circuit, guards=tuple(guards), action_dtype=dtype)


def _inwards(guard: Guard, limit: Limit, port: Port, dtype: str) -> Limit:
    if limit.choices:
        return limit
    if np.dtype(dtype).kind != "f":  # the host rounds a word's value to a whole number
        limit = Limit(limit.action, *limit.ends(dtype))
    # Each end becomes its own word or the next one inwards. Where words are finer than float32, only some can occur.
    ends, inwards = np.array([limit.low, limit.high]), np.array([0.75, -0.75]) * abs(port.scale)
    near = finite(np.append(ends, ends + inwards))
    values = port.value(port.quantize(np.append(near, _neighbours(near))))
    inside = values[(limit.low <= values) & (values <= limit.high)]
    if not len(inside):
        low, high = port.span
        raise ExportError(
            f"The rule {guard.name!r} keeps {port.name!r} between {limit.low:.9g} and {limit.high:.9g}, but no word "
            f"lies there: they run from {low:.9g} to {high:.9g} in steps of "
            f"{abs(port.scale):.3g}. Widen the range, or change the words with --action-bits or --io."
        )
    return Limit(limit.action, float(inside.min()), float(inside.max()))


def _neighbours(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.nextafter(values, np.float32(end)) for end in (-FLOAT32_MAX, FLOAT32_MAX)])


def _rounded(port: Port, readings: np.ndarray) -> np.ndarray:
    """What the circuit sees of these readings."""
    return finite(port.value(port.quantize(readings)))


def _regions(circuit: Circuit, interface: Interface, when: tuple[Bound, ...]) -> Iterator[tuple[Bound, ...]]:
    """A saturated word can be off by any amount, so the sums that read it get a wider region at that word alone."""
    on_sensors, usual, widest, ends = [], [], [], dict[Bound, None]()
    for bound in when:
        if isinstance(source := circuit.sources[bound.source], Sensor):
            place = port_of(circuit, bound.source)
            on_sensors.append(bound if place is None else _outwards(source, interface.inputs[place], bound))
            continue
        rounding, saturation = np.zeros(2), np.zeros(2)
        for sensor, port, seen, errors in _sum_errors(circuit, interface, source):
            bottom, top = _rounded(port, np.array([-np.inf, np.inf])).tolist()
            inner = errors[(bottom < seen) & (seen < top)]
            least, most = inner.min(initial=0), inner.max(initial=0)
            rounding += least, most
            saturation += errors.min(initial=0), errors.max(initial=0)
            worse = (errors < least) & math.isfinite(bound.low) | (errors > most) & math.isfinite(bound.high)
            for end in np.unique(seen[worse]).tolist():
                ends[Bound(sensor, low=top) if end == top else Bound(sensor, high=bottom)] = None
        usual.append(Bound(bound.source, *np.add(rounding, (bound.low, bound.high)).tolist()))
        widest.append(Bound(bound.source, *np.add(saturation, (bound.low, bound.high)).tolist()))
    yield (*on_sensors, *usual)
    yield from ((*on_sensors, end, *widest) for end in ends)


def _outwards(sensor: Sensor, port: Port, bound: Bound) -> Bound:
    ends = np.array([bound.low, bound.high]).clip(-FLOAT32_MAX, FLOAT32_MAX)
    if sensor.integer and np.ceil(ends[0]) <= ends[1]:
        ends = np.array([np.ceil(ends[0]), np.floor(ends[1])])
    words = port.words_between(*ends)
    low, high = sorted(finite(port.value(np.array([words[0], words[-1]]))).tolist())
    return Bound(
        bound.source, low if bound.low > -math.inf else bound.low, high if bound.high < math.inf else bound.high
    )


def _sum_errors(circuit: Circuit, interface: Interface, own: Sum) -> Iterator[tuple[int, Port, np.ndarray, np.ndarray]]:
    """For each sensor, what the circuit sees of the readings that suffer most, and how much that adds to the sum."""
    terms = defaultdict(list)
    for term in own.terms:
        terms[term.code].append(term)
    for index, reading in terms.items():
        code = circuit.codes[index]
        if (place := port_of(circuit, code.sensor)) is None:
            continue
        port, edges = interface.inputs[place], finite(code.edges)
        # Between two of these, neither the reading's code changes nor that of its word.
        words = port.quantize(edges)[:, None] + np.array([-1, 0, 1])
        between = port.value(np.append(words, [port.lowest, port.highest])[:, None] + np.array([-0.5, 0.5]))
        marks = np.append(finite(between), edges)
        readings = _neighbours(marks)
        # The neighbours of 0 are lost beside the offset, and have its word. A rule on a sum is padded for them.
        least = np.float32(abs(port.offset) * 2.0**-48)
        readings = np.append(np.where(np.tile(marks, 2) == 0, readings + np.sign(readings) * least, readings), marks)
        if circuit.readings[code.sensor].integer:
            readings = np.append(np.floor(readings), np.ceil(readings))
        seen = _rounded(port, readings)
        true, rounded = code.of(readings), code.of(seen)
        errors = [term.weight * ((rounded >> term.shift) - (true >> term.shift)) for term in reading]
        yield code.sensor, port, seen, np.sum(errors, axis=0)
