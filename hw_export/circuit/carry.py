"""Giving a circuit other registers, or the guards of another circuit of the same task."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hw_export.circuit.guards import Bound
from hw_export.circuit.ir import Circuit
from hw_export.circuit.parts import Code, Group, Layer, Register, Sum, source_numbers
from hw_export.circuit.validate import validate
from hw_export.errors import ExportError


def with_registers(circuit: Circuit, kept: Sequence[int], added: Sequence[Register] = ()) -> Circuit:
    """Return the circuit with the registers at the positions ``kept``, which must hold all that it reads, and more."""
    registers = (*(circuit.registers[position] for position in kept), *added)
    old, new = circuit.numbers, source_numbers(len(circuit.sensors), len(circuit.sums), len(registers))
    numbers = np.arange(len(circuit.sources), dtype=np.int32)
    numbers[old(Register)] = -1
    numbers[[old(Register)[position] for position in kept]], numbers[old(Sum)] = new[Register][: len(kept)], new[Sum]
    return replace(
        circuit,
        registers=registers,
        bit_sensors=numbers[circuit.bit_sensors],
        codes=tuple(Code(int(numbers[code.sensor]), code.edges) for code in circuit.codes),
        guards=tuple(
            replace(guard, when=tuple(replace(bound, source=int(numbers[bound.source])) for bound in guard.when))
            for guard in circuit.guards
        ),
    )


def carry_guards(source: Circuit, target: Circuit) -> Circuit:
    """Return ``target`` with the guards of ``source`` beside its own, acting at exactly the same observations.

    The registers and sums that they watch come along, unless ``target`` has the very same.
    """
    if not source.guards:
        return target
    if _channels(source) != _channels(target):
        raise ExportError(
            f"The guard {source.guards[0].name!r} was made for other observations or actions than this controller has."
        )
    target = with_registers(target, range(len(target.registers)), _missing_registers(source, target))
    codes, sums, rules = list(target.codes), list(target.sums), [own.rule for own in target.registers]

    def reading(position: int) -> int:
        own = source.sources[position]
        return target.numbers(Register)[rules.index(own.rule)] if isinstance(own, Register) else position

    def code_number(code: Code) -> int:
        code = Code(reading(code.sensor), code.edges)
        for number, own in enumerate(codes):
            if own.sensor == code.sensor and np.array_equal(own.edges, code.edges):
                return number
        codes.append(code)
        return len(codes) - 1

    def moved(bound: Bound) -> Bound:
        if not isinstance(watched := source.sources[bound.source], Sum):
            return replace(bound, source=reading(bound.source))
        own = Sum(tuple(replace(term, code=code_number(source.codes[term.code])) for term in watched.terms))
        if own not in sums:
            sums.append(own)
        return replace(bound, source=target.numbers(Sum).start + sums.index(own))

    carried = [replace(guard, when=tuple(map(moved, guard.when))) for guard in source.guards]
    guards = tuple(dict.fromkeys((*carried, *target.guards)))
    validate(target := replace(target, codes=tuple(codes), sums=tuple(sums), guards=guards))
    return target


def _missing_registers(source: Circuit, target: Circuit) -> list[Register]:
    watched = [source.sources[bound.source] for guard in source.guards for bound in guard.when]
    terms = [term for own in watched if isinstance(own, Sum) for term in own.terms]
    watched += [source.sources[source.codes[term.code].sensor] for term in terms]
    rules, names, missing = {own.rule for own in target.registers}, set(target.source_names), []
    for own in watched:
        if isinstance(own, Register) and own.rule not in rules:
            while own.name in names:
                own = replace(own, name=f"{own.name}_guarded")
            rules.add(own.rule)
            names.add(own.name)
            missing.append(own)
    return missing


def guards_alone(circuit: Circuit) -> Circuit:
    """Return a small circuit to store the guards in: ``carry_guards`` takes the same from it, and it has no policy."""
    blank = replace(
        circuit,
        bit_sensors=np.zeros(1, np.int32),
        bit_thresholds=np.zeros(1, np.float32),
        layers=(Layer(np.zeros((1, 1), np.int32), np.zeros(1, np.uint64)),),
        groups=(Group(np.zeros(1, np.int32), np.zeros(2)),) * len(circuit.groups),
        actions=tuple(replace(action, direct=None) for action in circuit.actions),
    )
    return carry_guards(circuit, replace(blank, metadata={}, codes=(), sums=(), guards=(), registers=()))


def _channels(circuit: Circuit) -> object:
    """A guard on a sum is fitted to the values that its discrete sensors can take."""
    sensors = [sensor.integer and (sensor.low, sensor.high) for sensor in circuit.sensors]
    return circuit.observation_shapes, sensors, [action.discrete and len(action.groups) for action in circuit.actions]
