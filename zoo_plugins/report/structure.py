"""The numbers that follow from a circuit's wiring and tables alone."""

from dataclasses import dataclass

import numpy as np

from hw_export.circuit import Circuit
from hw_export.envs.labels import Label


@dataclass(frozen=True)
class SensorUse:
    """How the circuit reads one observation.

    :param thresholds: In the observation's own units, ascending.
    :param threshold_connections: For each threshold, the first-layer pins wired to it.
    :param connections: Their sum, which is what the paper counts.
    :param reach: For each action, how many of the LUTs in its popcounts have a path from this sensor. Paths that the
        exporter's exact passes remove do not count.
    :param read: Whether any action can be reached.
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


@dataclass(frozen=True)
class ActionTable:
    """One action's head.

    :param tables: By popcount, the action; for a discrete action, each choice's score.
    :param luts: The LUTs in its popcounts that are not constant.
    """

    name: str
    unit: str
    low: float
    high: float
    discrete: bool
    tables: list[list[float]]
    luts: int


@dataclass(frozen=True)
class Size:
    """``luts`` is by layer, ``pins`` counts those that are connected, and a LUT with p of them has 2^p table bits."""

    thresholds: int
    luts: list[int]
    pins: int
    table_bits: int


def size_of(circuit: Circuit) -> Size:
    pins = np.concatenate([(layer.pins >= 0).sum(axis=1) for layer in circuit.layers])
    luts = [len(layer.tables) for layer in circuit.layers]
    return Size(len(circuit.bit_sensors), luts, int(pins.sum()), int((1 << pins).sum()))


def sensor_uses(circuit: Circuit, optimized: Circuit, labels: list[Label]) -> list[SensorUse]:
    pins = circuit.layers[0].pins
    connections = np.bincount(pins[pins >= 0], minlength=len(circuit.bit_sensors))
    uses = []
    for index, (sensor, label, reach) in enumerate(zip(circuit.sensors, labels, _reach(optimized), strict=True)):
        own = np.flatnonzero(circuit.bit_sensors == index)
        own = own[np.argsort(circuit.bit_thresholds[own], kind="stable")]
        uses.append(
            SensorUse(
                name=label.name,
                unit=label.unit,
                source=label.source,
                mean=float(sensor.mean),
                std=float(sensor.std),
                thresholds=circuit.bit_thresholds[own].tolist(),
                threshold_connections=connections[own].tolist(),
                connections=int(connections[own].sum()),
                reach=reach.tolist(),
                read=bool(reach.any()),
            )
        )
    return uses


def action_tables(circuit: Circuit, optimized: Circuit, labels: list[Label]) -> list[ActionTable]:
    return [
        ActionTable(
            name=label.name,
            unit=label.unit,
            low=float(action.low),
            high=float(action.high),
            discrete=action.discrete,
            tables=[circuit.groups[group].table.tolist() for group in action.groups],
            luts=sum(len(optimized.groups[group].bits) for group in action.groups),
        )
        for action, label in zip(circuit.actions, labels, strict=True)
    ]


def _reach(circuit: Circuit) -> np.ndarray:
    """Count, as ``[sensors, actions]``, the LUTs of each action's popcounts that depend on each sensor."""
    depends = circuit.bit_sensors[:, None] == np.arange(len(circuit.sensors))
    for layer in circuit.layers:
        # The extra row is what pin -1 reads.
        depends = np.pad(depends, ((0, 1), (0, 0)))[layer.pins].any(axis=1)
    counts = np.stack([depends[group.bits].sum(axis=0) for group in circuit.groups], axis=1)
    return np.stack([counts[:, action.groups].sum(axis=1) for action in circuit.actions], axis=1)
