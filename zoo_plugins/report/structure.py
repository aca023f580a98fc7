"""The numbers that follow from a circuit's wiring and tables alone."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hw_export.circuit import Circuit, Guard, Register, Sensor, Sum
from hw_export.circuit.memory import Earlier, sensor_grids
from hw_export.circuit.wording import describe_rule
from hw_export.rules.cover import sensors_of
from hw_export.rules.guard.wording import describe_guard
from hw_export.sources.envs.labels import Label


@dataclass(frozen=True)
class SensorUse:
    """How the circuit reads one observation.

    :param thresholds: In the observation's own units, ascending.
    :param threshold_connections: For each threshold, the first-layer pins wired to it.
    :param connections: Their sum, which is what the paper counts.
    :param reach: For each action, how many of the LUTs in its popcounts have a path from this sensor. Paths that the
        exporter's exact passes remove do not count.
    :param read: Whether any action can be reached, through LUTs or through a guard.
    :param sum_connections: The first-layer pins wired to the sums that add it.
    :param rule: For a register, what it holds, in words.
    :param direct: The actions whose direct paths add it.
    :param remembered: The actions that it can reach through a register.
    """

    name: str
    unit: str
    source: str
    mean: float
    std: float
    thresholds: list[float]
    threshold_connections: list[int]
    connections: int
    reach: list[int]
    read: bool
    sum_connections: int = 0
    rule: str = ""
    direct: list[int] = field(default_factory=list)
    remembered: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class SumUse:
    """One sum. Rounding and saturation aside, it is ``constant`` plus each of its observations times its gain.

    :param gains: By the observation's position, the steps of the sum for one of that observation's units.
    :param thresholds: Ascending. The fields after it are as for a sensor.
    """

    gains: dict[int, float]
    constant: float
    thresholds: list[float]
    threshold_connections: list[int]
    connections: int


@dataclass(frozen=True)
class ActionTable:
    """One action's head.

    :param tables: By popcount, the action; for a discrete action, each choice's score.
    :param luts: The LUTs in its popcounts that are not constant.
    :param gains: With a direct path, the action is about ``constant`` plus each reading, by its position, times its
        gain, plus the table's entry. That is then held from ``low`` to ``high``.
    """

    name: str
    unit: str
    low: float
    high: float
    discrete: bool
    tables: list[list[float]]
    luts: int
    gains: dict[int, float] | None = None
    constant: float = 0.0


@dataclass(frozen=True)
class GuardUse:
    """One guard: its region and what it allows there, in words, and the positions of what it reads and clamps.

    :param sensors: Those in its sums too.
    """

    name: str
    when: str
    then: str
    sensors: list[int]
    sums: list[int]
    actions: list[int]


@dataclass(frozen=True)
class Size:
    """``luts`` is by layer, ``pins`` counts those that are connected, and a LUT with p of them has 2^p table bits."""

    thresholds: int
    luts: list[int]
    pins: int
    table_bits: int
    sums: int = 0
    terms: int = 0


def size_of(circuit: Circuit) -> Size:
    pins = np.concatenate([(layer.pins >= 0).sum(axis=1) for layer in circuit.layers])
    luts = [len(layer.tables) for layer in circuit.layers]
    terms = sum(len(own.terms) for own in circuit.sums)
    return Size(len(circuit.bit_sensors), luts, int(pins.sum()), int((1 << pins).sum()), len(circuit.sums), terms)


def sensor_uses(circuit: Circuit, optimized: Circuit, labels: list[Label], actions: list[Label]) -> list[SensorUse]:
    """:param optimized: The circuit's core after the passes."""
    core, through_sums, reach = circuit.core, Counter[int](), _reach(optimized)
    for own, (*_, connections) in zip(core.sums, _wired(core, Sum), strict=True):
        through_sums.update(dict.fromkeys((core.codes[term.code].sensor for term in own.terms), connections))
    direct, guarded = np.zeros((2, *reach.shape), dtype=bool)
    for index, action in enumerate(core.actions):
        if action.direct:
            direct[sensors_of(core, core.numbers(Sum)[action.direct.sum]), index] = True
    for guard in core.guards:
        guarded[np.ix_(_watched(core, guard)[0], guard.actions)] = True
    moves, remembered = (reach > 0) | direct | guarded, np.zeros_like(direct)
    for number, register in zip(circuit.numbers(Register), circuit.registers, strict=True):
        rule = register.rule
        remembered[[rule.sensor] if isinstance(rule, Earlier) else [i for i, _ in sensor_grids(rule)]] |= moves[number]
    names = [label.name for label in labels], [label.name for label in actions]
    rules = [""] * len(circuit.sensors) + [describe_rule(own.rule, *names) for own in circuit.registers]
    return [
        SensorUse(
            *(label.name, label.unit, label.source, float(sensor.mean), float(sensor.std)),
            *wired,
            reach=reach[i].tolist(),
            read=bool(moves[i].any() or remembered[i].any()),
            sum_connections=through_sums[i],
            rule=rules[i],
            direct=np.flatnonzero(direct[i]).tolist(),
            remembered=np.flatnonzero(remembered[i]).tolist(),
        )
        for i, (sensor, label, wired) in enumerate(zip(core.sensors, labels, _wired(core, Sensor), strict=True))
    ]


def sum_uses(circuit: Circuit) -> list[SumUse]:
    formulas = [_formula(circuit, own) for own in circuit.sums]
    return [
        SumUse(gains, constant, *pins) for (gains, constant), pins in zip(formulas, _wired(circuit, Sum), strict=True)
    ]


def guard_uses(circuit: Circuit, sensors: list[Label], actions: list[Label]) -> list[GuardUse]:
    names = [label.name for label in sensors], [label.name for label in actions]
    return [
        GuardUse(
            guard.name,
            *describe_guard(circuit, guard, *names),
            *_watched(circuit, guard),
            guard.actions,
        )
        for guard in circuit.guards
    ]


def _watched(circuit: Circuit, guard: Guard) -> tuple[list[int], list[int]]:
    """The sensors that a guard's region depends on, and its sums."""
    sources = set(guard.sources)
    sums = [index for index, number in enumerate(circuit.numbers(Sum)) if number in sources]
    return sorted({sensor for source in sources for sensor in sensors_of(circuit, source)}), sums


def _wired(circuit: Circuit, kind: type[Sensor | Sum]) -> list[tuple[list[float], list[int], int]]:
    """For each source of a kind: its thresholds, the pins on each, and the pins on all."""
    pins = circuit.layers[0].pins
    connections = np.bincount(pins[pins >= 0], minlength=len(circuit.bit_sensors))
    rising = (own[np.argsort(circuit.bit_thresholds[own], kind="stable")] for own in circuit.bits_by_source(kind))
    return [
        (circuit.bit_thresholds[own].tolist(), connections[own].tolist(), int(connections[own].sum())) for own in rising
    ]


def _formula(circuit: Circuit, own: Sum) -> tuple[dict[int, float], float]:
    gains, constant = dict[int, float](), 0.0
    for term in own.terms:
        code = circuit.codes[term.code]
        low, step = code.grid(circuit.sensors[code.sensor]) or (0.0, math.inf)
        gain = int(term.weight) / (step * 2**term.shift)
        gains[int(code.sensor)] = gains.get(code.sensor, 0.0) + gain
        constant -= gain * low + term.weight / 2  # rounding down loses half a step on average
    return gains, float(constant)


def action_tables(circuit: Circuit, optimized: Circuit, labels: list[Label]) -> list[ActionTable]:
    found = []
    for action, label in zip(circuit.actions, labels, strict=True):
        tables = [circuit.groups[group].table for group in action.groups]
        luts = sum(len(optimized.groups[group].bits) for group in action.groups)
        ends, law = [float(action.low), float(action.high)], dict[str, Any]()
        if path := action.direct:
            gains, constant = _formula(circuit.core, circuit.sums[path.sum])
            step, middle = path.grid.scale / 2**path.shift, float(np.median(tables[0]))
            ends, tables = sorted(path.grid.value([path.low, path.high]).tolist()), [(tables[0] - middle) * step]
            law = {
                "gains": {i: gain * step for i, gain in gains.items()},
                "constant": (constant + middle + 0.5) * step + path.grid.offset - path.grid.scale / 2,
            }
        found.append(
            ActionTable(
                label.name, label.unit, ends[0], ends[1], action.discrete, [own.tolist() for own in tables], luts, **law
            )
        )
    return found


def _reach(circuit: Circuit) -> np.ndarray:
    """Count, as ``[sensors, actions]``, the LUTs of each action's popcounts that depend on each sensor."""
    sources = np.zeros((len(circuit.sources), len(circuit.sensors)), dtype=bool)
    for number, row in enumerate(sources):
        row[sensors_of(circuit, number)] = True
    depends = sources[circuit.bit_sensors]
    for layer in circuit.layers:
        # The extra row is what pin -1 reads.
        depends = np.pad(depends, ((0, 1), (0, 0)))[layer.pins].any(axis=1)
    counts = np.stack([depends[group.bits].sum(axis=0) for group in circuit.groups], axis=1)
    return np.stack([counts[:, action.groups].sum(axis=1) for action in circuit.actions], axis=1)
