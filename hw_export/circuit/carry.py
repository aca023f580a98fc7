"""Giving one circuit's guards to another circuit of the same task."""

from dataclasses import replace

import numpy as np

from hw_export.circuit.guards import Bound
from hw_export.circuit.ir import Circuit
from hw_export.circuit.parts import Code, Group, Layer, Sum, source_numbers
from hw_export.circuit.validate import validate
from hw_export.errors import ExportError


def carry_guards(source: Circuit, target: Circuit) -> Circuit:
    """Return ``target`` with the guards of ``source`` beside its own, acting at exactly the same observations.

    The sums that they watch come along with their codes, unless ``target`` has the very same.
    """
    if not source.guards:
        return target
    if _channels(source) != _channels(target):
        raise ExportError(
            f"The guard {source.guards[0].name!r} was made for other observations or actions than this controller has."
        )
    codes, sums = list(target.codes), list(target.sums)

    def code_number(code: Code) -> int:
        for number, own in enumerate(codes):
            if own.sensor == code.sensor and np.array_equal(own.edges, code.edges):
                return number
        codes.append(code)
        return len(codes) - 1

    def moved(bound: Bound) -> Bound:
        if not isinstance(watched := source.sources[bound.source], Sum):
            return bound
        own = Sum(tuple(replace(term, code=code_number(source.codes[term.code])) for term in watched.terms))
        if own not in sums:
            sums.append(own)
        return replace(bound, source=source_numbers(len(target.sensors), len(sums))[Sum][sums.index(own)])

    carried = [replace(guard, when=tuple(map(moved, guard.when))) for guard in source.guards]
    guards = tuple(dict.fromkeys((*carried, *target.guards)))
    validate(target := replace(target, codes=tuple(codes), sums=tuple(sums), guards=guards))
    return target


def guards_alone(circuit: Circuit) -> Circuit:
    """Return a small circuit to store the guards in: ``carry_guards`` takes the same from it, and it has no policy."""
    blank = replace(
        circuit,
        bit_sensors=np.zeros(1, np.int32),
        bit_thresholds=np.zeros(1, np.float32),
        layers=(Layer(np.zeros((1, 1), np.int32), np.zeros(1, np.uint64)),),
        groups=(Group(np.zeros(1, np.int32), np.zeros(2)),) * len(circuit.groups),
    )
    return carry_guards(circuit, replace(blank, metadata={}, codes=(), sums=(), guards=()))


def _channels(circuit: Circuit) -> object:
    """A guard on a sum is fitted to the values that its discrete sensors can take."""
    sensors = [sensor.integer and (sensor.low, sensor.high) for sensor in circuit.sensors]
    return circuit.observation_shapes, sensors, [action.discrete and len(action.groups) for action in circuit.actions]
