"""What makes a Circuit well formed, and how large one may be."""

import json
import math
from typing import Any

import msgspec
import numpy as np

from hw_export.circuit.grid import Grid
from hw_export.circuit.guards import Rate
from hw_export.circuit.memory import MAX_GRID_BITS, Driven, Earlier, Integral, LastAction, Rule, sensor_grids
from hw_export.circuit.parts import FLOAT32_MAX, Action, Parts, Register, Sum
from hw_export.errors import ExportError

MAX_LUT_INPUTS = 6
MAX_CODE_BITS = MAX_GRID_BITS
MAX_ADDENDS = 1_024
MAX_SUM = 1 << 24  # float32 holds every whole number up to here
MAX_METADATA_DEPTH = 100  # far from where anything that copies or prints it would run out of stack
LIMITS = {
    "sensors": 65_536,
    "thermometer bits": 1_000_000,
    "layers": 1_024,
    "LUTs": 262_144,
    "groups": 65_536,
    "code edges": 2_000_000,
    "sums": 4_096,
    "terms": 16_384,
    "guards": 1_024,
    "ranges in its guards": 16_384,
}
ACTION_DTYPES = ("float16", "float32", "float64", *(f"{sign}int{8 << n}" for sign in ("", "u") for n in range(4)))


class TooLarge(ExportError):
    """The circuit is past one of ``LIMITS``."""


def check_size(what: str, count: int) -> None:
    if count > LIMITS[what]:
        remedy = "Use fewer rules." if "guards" in what else "Use a smaller model."
        raise TooLarge(f"The circuit has {count:,} {what}, past the limit of {LIMITS[what]:,}. {remedy}")


def validate(circuit: Parts) -> None:
    """Raise an ExportError that names the first part of ``circuit`` that no back end could rely on."""
    check_size("sensors", len(circuit.readings))
    check_size("thermometer bits", len(circuit.bit_sensors))
    check_size("layers", len(circuit.layers))
    check_size("LUTs", sum(len(layer.tables) for layer in circuit.layers))
    check_size("groups", max(len(circuit.groups), len(circuit.actions)))
    check_size("code edges", sum(len(code.edges) for code in circuit.codes))
    check_size("sums", len(circuit.sums))
    check_size("terms", sum(len(own.terms) for own in circuit.sums))
    _validate_observation(circuit)
    _validate_registers(circuit)
    _validate_sums(circuit)
    _require(len(circuit.layers) > 0, "there are no layers")
    width = len(circuit.bit_sensors)
    for index, layer in enumerate(circuit.layers):
        luts, inputs = layer.pins.shape
        _require(luts == len(layer.tables), f"layer {index} has {luts} rows of pins for {len(layer.tables)} tables")
        _require(inputs <= MAX_LUT_INPUTS, f"layer {index} has LUTs with more than {MAX_LUT_INPUTS} pins")
        _require(_within(layer.pins, -1, width), f"layer {index} has a pin outside its {width} input bits")
        width = luts
    for index, group in enumerate(circuit.groups):
        _require(_within(group.bits, 0, width), f"group {index} counts a bit outside the last layer")
        _require(0 <= group.offset < len(group.table) - len(group.bits), f"the table of group {index} is too short")
        _require((np.abs(group.table) <= FLOAT32_MAX).all(), f"the table of group {index} holds NaN or infinity")
    _validate_actions(circuit)
    _validate_guards(circuit)
    _validate_metadata(dict(circuit.metadata))


def _validate_metadata(metadata: dict[str, Any]) -> None:
    level: list[Any] = [metadata]
    for _ in range(MAX_METADATA_DEPTH):
        inside = (item for node in level for item in (node.values() if isinstance(node, dict) else node))
        level = list({id(item): item for item in inside if isinstance(item, dict | list | tuple)}.values())
    _require(not level, f"the metadata nests more than {MAX_METADATA_DEPTH} levels deep")
    try:
        json.dumps(metadata, allow_nan=False)
    except (TypeError, ValueError):
        raise ExportError("the metadata is not plain JSON") from None


def _validate_observation(circuit: Parts) -> None:
    keys = [key for key, _ in circuit.observation_shapes]
    sizes = [math.prod(shape) for _, shape in circuit.observation_shapes]
    _require(len(circuit.sensors) > 0, "there are no sensors")
    _require(keys == [None] or (None not in keys and len(set(keys)) == len(keys)), "the observation's keys clash")
    _require(
        sum(sizes) == len(circuit.sensors), f"the observation's shape is not that of {len(circuit.sensors)} sensors"
    )
    for sensor in circuit.readings:
        _require(sensor.low <= sensor.high, f"sensor {sensor.name!r} has bounds out of order")
        finite = abs(sensor.mean) <= FLOAT32_MAX and 0 <= sensor.std <= FLOAT32_MAX
        _require(finite, f"sensor {sensor.name!r} has bad statistics")
    _require(_within(circuit.bit_sensors, 0, len(circuit.sources)), "a threshold belongs to no sensor or sum")
    _require(not np.isnan(circuit.bit_thresholds).any(), "a threshold is NaN")


def _validate_registers(circuit: Parts) -> None:
    for register in circuit.registers:
        rule, title = register.rule, f"the register {register.name!r}"
        try:
            msgspec.convert(msgspec.to_builtins(rule), Rule)
        except (TypeError, msgspec.ValidationError) as error:
            raise ExportError(f"{title} has a bad rule: {error}") from None
        if isinstance(rule, Earlier):
            _require(rule.sensor < len(circuit.sensors), f"{title} reads no sensor")
            _require(abs(rule.start or 0) <= FLOAT32_MAX, f"{title} starts at no number")
            continue
        if isinstance(rule, LastAction):
            _require(rule.action < len(circuit.actions), f"{title} reads no action")
            _require(rule.grid.bits <= MAX_GRID_BITS, f"{title} has more than {MAX_GRID_BITS} bits")
            _validate_grid(rule.grid, title)
            choices = len(circuit.actions[rule.action].groups) * circuit.actions[rule.action].discrete
            apart = len(np.unique(rule.grid.quantize(np.arange(choices)))) == choices
            _require(apart, f"{title} cannot tell the choices of its action apart")
        if isinstance(rule, Integral):
            _require(rule.low <= 0 <= rule.high and rule.low < rule.high, f"{title} cannot hold 0 and another total")
            _require(0 < len(rule.addends) <= MAX_ADDENDS, f"{title} does not have 1 to {MAX_ADDENDS} addends")
        for sensor, grid in sensor_grids(rule):
            _require(sensor < len(circuit.sensors), f"{title} reads no sensor")
            _require(grid.bits <= MAX_GRID_BITS, f"{title} rounds a sensor to more than {MAX_GRID_BITS} bits")
            _validate_grid(grid, title)
        _validate_grid(rule.word, title)


def _validate_grid(grid: Grid, title: str) -> None:
    _require(1 <= grid.bits <= 32, f"{title} has a word of {grid.bits} bits")
    ends = (word * grid.scale + grid.offset for word in (grid.lowest, grid.highest))
    _require(grid.scale != 0 and all(abs(end) <= FLOAT32_MAX for end in ends), f"{title} has a bad scale or offset")


def _validate_direct(circuit: Parts, action: Action) -> None:
    path, title = action.direct, f"the direct path of {action.name!r}"
    if path is not None:
        _require(not action.discrete and 0 <= path.sum < len(circuit.sums), f"{title} leads from no sum to no number")
        _require(0 <= path.shift <= 24, f"{title} has a shift outside 0 to 24")
        _require(path.grid.bits <= MAX_GRID_BITS, f"{title} has more than {MAX_GRID_BITS} bits")
        _validate_grid(path.grid, title)
        _require(path.grid.lowest <= path.low <= path.high <= path.grid.highest, f"{title} has ends outside its grid")
        table = circuit.groups[action.groups[0]].table
        _require(((table == np.floor(table)) & (np.abs(table) < MAX_SUM)).all(), f"{title} has a bad correction")
        if circuit.action_dtype not in ("float32", "float64"):
            words, dtype = np.arange(path.low, path.high + 1), circuit.action_dtype
            with np.errstate(over="ignore", invalid="ignore"):
                held = path.grid.value(words).astype(dtype) == path.grid.value(words)
            _require(held.all(), f"{title} gives values that {dtype} cannot hold")


def _validate_sums(circuit: Parts) -> None:
    codes = circuit.codes
    for index, code in enumerate(codes):
        edges = code.edges
        _require(0 <= code.sensor < len(circuit.readings), f"code {index} belongs to no sensor")
        whole = 1 <= code.bits <= MAX_CODE_BITS and edges.shape == ((1 << code.bits) - 1,)
        _require(whole, f"code {index} has {len(edges)} edges, not 2**bits - 1 for 1 to {MAX_CODE_BITS} bits")
        _require(edges.dtype == np.float32, f"the edges of code {index} are not float32")
        _require((edges >= np.append(edges[0], edges[:-1])).all(), f"the edges of code {index} fall or hold NaN")
    for index, own in enumerate(circuit.sums):
        for term in own.terms:
            whole = all(isinstance(number, int | np.integer) for number in (term.code, term.shift, term.weight))
            _require(
                whole and 0 <= term.code < len(codes), f"sum {index} has a term that is no whole multiple of a code"
            )
            _require(0 <= term.shift <= MAX_CODE_BITS, f"sum {index} has a shift outside 0 to {MAX_CODE_BITS}")
            _require(0 < abs(term.weight) < MAX_SUM, f"sum {index} has a weight of {term.weight}")
        read = {term.code for term in own.terms}
        _require(len({codes[code].sensor for code in read}) == len(read), f"sum {index} reads two codes of one sensor")
        _require(max(map(abs, own.bounds(codes))) < MAX_SUM, f"sum {index} can reach 2**24")
    on_sums = circuit.bit_thresholds[circuit.bits_on(Sum)]
    _require((on_sums == np.floor(on_sums)).all(), "a threshold on a sum is not a whole number")


def _validate_actions(circuit: Parts) -> None:
    _require(len(circuit.actions) > 0, "there are no actions")
    _require(math.prod(circuit.action_shape) == len(circuit.actions), "action_shape does not match the actions")
    _require(circuit.action_dtype in ACTION_DTYPES, f"action_dtype is {circuit.action_dtype!r}")
    for action in circuit.actions:
        count = len(action.groups)
        _require(action.low <= action.high, f"action {action.name!r} has bounds out of order")
        _require(count >= 1 if action.discrete else count == 1, f"action {action.name!r} has {count} groups")
        _require(all(0 <= g < len(circuit.groups) for g in action.groups), f"action {action.name!r} has no such group")
        _validate_direct(circuit, action)


def _validate_guards(circuit: Parts) -> None:
    check_size("guards", len(circuit.guards))
    check_size("ranges in its guards", sum(len(own.when + own.then + own.rates) for own in circuit.guards))
    for rates in circuit.rates.values():
        for position, rate in rates:
            _validate_rate(circuit, rate, rates[0][1].source, f"the guard {circuit.guards[position].name!r}")
    for guard in circuit.guards:
        title = f"the guard {guard.name!r}"
        for bound in guard.when:
            _require(0 <= bound.source < len(circuit.sources), f"{title} bounds no sensor or sum")
            _require(bound.low <= bound.high, f"{title} has bounds out of order")
            whole = all(end == np.floor(end) for end in (bound.low, bound.high))
            _require(whole or bound.source not in circuit.numbers(Sum), f"{title} bounds a sum with no whole number")
        _require(guard.actions, f"{title} limits no action")
        for limit in guard.then:
            _require(0 <= limit.action < len(circuit.actions), f"{title} limits an action that does not exist")
            action, (low, high) = circuit.actions[limit.action], circuit.ends(limit)
            if action.discrete:
                known = all(0 <= choice < len(action.groups) for choice in limit.choices)
                plain = (limit.low, limit.high) == (-math.inf, math.inf)
                _require(limit.choices and known and plain, f"{title} does not list choices of {action.name!r}")
            else:
                _require(not limit.choices, f"{title} lists choices of {action.name!r}, which is continuous")
                kind = np.finfo if np.dtype(circuit.action_dtype).kind == "f" else np.iinfo
                extremes = kind(circuit.action_dtype)
                some = low <= high and low <= float(extremes.max) and high >= float(extremes.min)
                _require(some, f"{title} leaves {action.name!r} no {circuit.action_dtype} value")


def _validate_rate(circuit: Parts, rate: Rate, shared: int, title: str) -> None:
    held = circuit.sources[shared] if rate.source == shared and shared in circuit.numbers(Register) else None
    known = isinstance(held, Register) and held.rule == Driven(rate.action, rate.grid)
    _require(known, f"{title} limits the change of an action that no register holds as it was driven")
    _require(not circuit.actions[rate.action].discrete, f"{title} limits the change of a discrete action")
    _require(rate.low <= 0 <= rate.high, f"{title} does not let an action stay as it is")
    apart = tells_words_apart(rate.grid, circuit.action_dtype)
    _require(apart, f"{title} counts in words that {circuit.action_dtype} cannot hold")


def tells_words_apart(grid: Grid, dtype: str) -> bool:
    """Return whether each word of a grid becomes an action of that type, and from there the same word again."""
    words = np.arange(grid.lowest, grid.highest + 1)
    with np.errstate(over="ignore", invalid="ignore"):
        actions = grid.value(words).astype(dtype)
    exact = dtype in ("float32", "float64") or np.array_equal(actions, grid.value(words))
    return exact and np.array_equal(grid.quantize(actions), words)


def _within(indices: np.ndarray, low: int, end: int) -> bool:
    return bool(((indices >= low) & (indices < end)).all())


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ExportError(otherwise)
