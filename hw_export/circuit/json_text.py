"""Writing circuit.json: a Circuit as strict, versioned JSON. docs/formats.md describes the fields."""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from hw_export.circuit.guards import Bound, Guard, Limit, Rate
from hw_export.circuit.parts import Action, Code, Parts, Register, Sensor, Source, Sum
from hw_export.circuit.validate import TooLarge, validate

FORMAT = "sb3-dwc-circuit"
FORMAT_VERSION = 4
MAX_BYTES = 32 << 20
SOURCE_KEYS: dict[type[Source], str] = {Sensor: "sensor", Register: "register", Sum: "sum"}


def circuit_text(circuit: Parts) -> str:
    """Return the text of circuit.json, with one line for each sensor, group and action."""
    validate(circuit)
    # A run of bits on one sensor shares an entry; an unoptimised circuit has one run per sensor.
    starts = np.flatnonzero(np.diff(circuit.bit_sensors, prepend=-1))
    runs = zip(circuit.bit_sensors[starts].tolist(), np.split(circuit.bit_thresholds, starts[1:]), strict=False)
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "checksum": checksum(circuit),
        "metadata": dict(circuit.metadata),
        "observation": [{"key": key, "shape": list(map(int, shape))} for key, shape in circuit.observation_shapes],
        "action_shape": list(map(int, circuit.action_shape)),
        "action_dtype": circuit.action_dtype,
        "sensors": list(map(_sensor, circuit.sensors)),
        "registers": [{**_sensor(own), "rule": msgspec.to_builtins(own.rule)} for own in circuit.registers],
        "codes": list(map(_code, circuit.codes)),
        "sums": [{"terms": [[int(t.code), int(t.shift), int(t.weight)] for t in own.terms]} for own in circuit.sums],
        "thermometer": [_run(circuit, source, run) for source, run in runs],
        "layers": [
            {
                "lut_inputs": layer.pins.shape[1],
                "pins": layer.pins.ravel().tolist(),
                "tables": [f"{table:x}" for table in layer.tables.tolist()],
            }
            for layer in circuit.layers
        ],
        "groups": [
            {"bits": g.bits.tolist(), "offset": int(g.offset), "table": g.table.tolist()} for g in circuit.groups
        ],
        "actions": [
            {"name": a.name, **_bounds(a), "groups": list(map(int, a.groups)), "discrete": bool(a.discrete)}
            | ({"direct": msgspec.to_builtins(a.direct)} if a.direct else {})
            for a in circuit.actions
        ],
        "guards": [_guard(circuit, guard) for guard in circuit.guards],
    }
    text = "{\n" + ",\n".join(f'"{key}": {_lines(value)}' for key, value in document.items()) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise TooLarge(f"The circuit's file would pass the limit of {MAX_BYTES >> 20} MiB. Use a smaller model.")
    return text


def _sensor(own: Sensor) -> dict[str, Any]:
    return {
        "name": own.name,
        **_bounds(own),
        "mean": float(own.mean),
        "std": float(own.std),
        "integer": bool(own.integer),
    }


def _guard(circuit: Parts, guard: Guard) -> dict[str, Any]:
    rates = [{"action": int(own.action), **_bounds(own), "yields": bool(own.yields)} for own in guard.rates]
    return {
        "name": guard.name,
        "when": [{**_source(circuit, int(bound.source)), **_bounds(bound)} for bound in guard.when],
        "then": [
            {"action": int(own.action), **({"choices": list(map(int, own.choices))} if own.choices else _bounds(own))}
            for own in guard.then
        ],
    } | ({"rates": rates} if rates else {})


def checksum(circuit: Parts) -> str:
    """Digest the circuit's numbers, not their spelling, so that reformatting the file or renaming a sensor keeps it."""
    digest = hashlib.sha256()
    for dtype, numbers in _numbers(circuit):
        array = np.asarray(numbers, dtype=dtype) + 0  # adding zero turns -0.0 into 0.0
        digest.update(array.size.to_bytes(8, "little") + array.astype(dtype).tobytes())
    return digest.hexdigest()[:16]


def _numbers(circuit: Parts) -> Iterator[tuple[str, Any]]:
    yield "<f8", [(s.low, s.high, s.mean, s.std, s.integer) for s in circuit.readings]
    yield "<i8", circuit.bit_sensors
    yield "<f4", circuit.bit_thresholds
    for layer in circuit.layers:
        yield "<i8", layer.pins
        yield "<u8", layer.tables
    for group in circuit.groups:
        yield "<i8", np.append(group.bits, group.offset)
        yield "<f8", group.table
    for action in circuit.actions:
        yield "<f8", (action.low, action.high, action.discrete, *action.groups)
    for code in circuit.codes:
        yield "<f8", np.append(code.edges, code.sensor)
    for own in circuit.sums:
        yield "<i8", [(term.code, term.shift, term.weight) for term in own.terms]
    for guard in circuit.guards:
        yield "<f8", [(bound.source, bound.low, bound.high) for bound in guard.when]
        for limit in guard.then:
            yield "<f8", (len(guard.then), limit.action, limit.low, limit.high, *limit.choices)
        for rate in guard.rates:
            yield "<f8", (-len(guard.rates), rate.action, rate.low, rate.high, rate.yields)
    for register in circuit.registers:
        yield "<f8", _leaves(msgspec.to_builtins(register.rule))
    for index, action in enumerate(circuit.actions):
        if action.direct:
            yield "<f8", [index, *_leaves(msgspec.to_builtins(action.direct))]


def _leaves(value: Any) -> list[float]:
    if isinstance(value, dict | list | tuple):
        return [leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in _leaves(item)]
    return list(value.encode()) if isinstance(value, str) else [math.inf if value is None else value]


def even_edges(bits: int, first: float, step: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return (first + step * np.arange((1 << bits) - 1)).astype(np.float32)


def _code(code: Code) -> dict[str, Any]:
    """Evenly spaced edges are written as their first and their step."""
    first, last = float(code.edges[0]), float(code.edges[-1])
    step = (last - first) / max(len(code.edges) - 1, 1)
    if math.isfinite(step) and np.array_equal(even_edges(code.bits, first, step), code.edges):
        return {"sensor": int(code.sensor), "bits": code.bits, "first": first, "step": step}
    return {"sensor": int(code.sensor), "edges": list(map(_short, code.edges))}


def _source(circuit: Parts, source: int) -> dict[str, int]:
    kind = type(circuit.sources[source])
    return {SOURCE_KEYS[kind]: circuit.numbers(kind).index(source)}


def _run(circuit: Parts, source: int, thresholds: np.ndarray) -> dict[str, Any]:
    whole = isinstance(circuit.sources[source], Sum)
    spelt = [int(t) if whole and math.isfinite(t) else _short(t) for t in thresholds]
    return {**_source(circuit, source), "thresholds": spelt}


def _lines(value: Any) -> str:
    def compact(item: Any) -> str:
        return json.dumps(item, separators=(",", ":"), allow_nan=False)

    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(f"  {compact(item)}" for item in value) + "\n]"
    return compact(value)


def _bounds(channel: Sensor | Action | Bound | Limit | Rate) -> dict[str, float | str]:
    bounds = {"low": float(channel.low), "high": float(channel.high)}
    return {name: str(bound) if math.isinf(bound) else bound for name, bound in bounds.items()}


def _short(threshold: np.float32) -> float | str:
    """Spell a float32 in few digits, unless reading those through a float64 would round twice and miss it."""
    if math.isinf(threshold):
        return str(threshold)
    short = float(str(threshold))
    return short if np.float32(short) == threshold else float(threshold)
