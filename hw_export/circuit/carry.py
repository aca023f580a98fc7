"""Giving a circuit other registers or sums, fewer guards, or the guards of another circuit of the same task."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from hw_export.circuit.grid import Grid
from hw_export.circuit.guards import PLANT, Guard, Rate
from hw_export.circuit.ir import Circuit
from hw_export.circuit.memory import Driven, Rule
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
        guards=tuple(guard.renumbered(numbers) for guard in circuit.guards),
    )


def with_register(circuit: Circuit, register: Register) -> tuple[Circuit, int]:
    """Return the circuit with a register of that rule, which it may have had, and its number as a source."""
    rules, rule = [known_as(own.rule) for own in circuit.registers], known_as(register.rule)
    if rule not in rules:
        while register.name in circuit.source_names:
            register = replace(register, name=f"{register.name}_guarded")
        circuit = with_registers(circuit, range(len(rules)), [register])
    return circuit, circuit.numbers(Register)[[*rules, rule].index(rule)]


def known_as(rule: Rule) -> Rule | int:
    """Return what two registers share if they are the same one. A ``Driven`` one is that on any words."""
    return rule.action if isinstance(rule, Driven) else rule


def with_driven(circuit: Circuit, action: int, grid: Grid) -> Circuit:
    """Return the circuit with an action's ``Driven`` register, and the limits on its changes, on these words."""

    def moved(rate: Rate) -> Rate:
        return replace(rate, grid=grid) if rate.action == action else rate

    rule = Driven(action, grid)
    return replace(
        circuit,
        registers=tuple(replace(own, rule=rule) if known_as(own.rule) == action else own for own in circuit.registers),
        guards=tuple(replace(guard, rates=tuple(map(moved, guard.rates))) for guard in circuit.guards),
    )


def with_sum(circuit: Circuit, total: Sum, read: Sequence[Code]) -> tuple[Circuit, int]:
    """Do the same for a sum, whose terms name positions in ``read``."""
    codes = list(circuit.codes)

    def number(code: Code) -> int:
        for position, own in enumerate(codes):
            if own.sensor == code.sensor and np.array_equal(own.edges, code.edges):
                return position
        codes.append(code)
        return len(codes) - 1

    total = Sum(tuple(replace(term, code=number(read[term.code])) for term in total.terms))
    sums = circuit.sums if total in circuit.sums else (*circuit.sums, total)
    return replace(circuit, codes=tuple(codes), sums=sums), circuit.numbers(Sum).start + sums.index(total)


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
    watched = {number: source.sources[number] for guard in source.guards for number in guard.sources}
    sums = {number: own for number, own in watched.items() if isinstance(own, Sum)}
    summed = [source.codes[term.code].sensor for own in sums.values() for term in own.terms]
    numbers = list(range(len(source.sources)))
    for number in dict.fromkeys([*watched, *summed]):
        if isinstance(own := source.sources[number], Register):
            target, numbers[number] = with_register(target, own)
    codes = [Code(numbers[code.sensor], code.edges) for code in source.codes]
    for number, total in sums.items():
        target, numbers[number] = with_sum(target, total, codes)
    target = replace(target, guards=(*(guard.renumbered(numbers) for guard in source.guards), *target.guards))
    for rule in (own.rule for own in target.registers if isinstance(own.rule, Driven)):
        target = with_driven(target, rule.action, rule.grid)
    # What proves the limits of a plant goes with the guards that keep them.
    proof = {key: value for key, value in source.metadata.items() if key == PLANT}
    validate(
        target := replace(target, guards=tuple(dict.fromkeys(target.guards)), metadata=proof | {**target.metadata})
    )
    return target


def without_guards(circuit: Circuit, names: Collection[str] | None = None) -> Circuit:
    """Return the circuit without the guards of those names, or without any."""
    return with_only(circuit, [guard for guard in circuit.guards if names is not None and guard.name not in names])


def with_only(circuit: Circuit, guards: Sequence[Guard]) -> Circuit:
    """Return the circuit with some of its guards, and without the sums and registers that only the others read."""
    first, before = circuit.numbers(Sum).start, circuit.read_positions
    spare = {number for guard in circuit.guards for number in guard.sources}
    spare -= {*circuit.policy_sources, *(number for guard in guards for number in guard.sources)}
    gone = np.isin(np.arange(len(circuit.sources)), [number for number in spare if number >= first])
    sums = list(compress(circuit.sums, ~gone[first:]))
    unread = {term.code for own in circuit.sums for term in own.terms} - {t.code for own in sums for t in own.terms}
    codes = {old: new for new, old in enumerate(i for i in range(len(circuit.codes)) if i not in unread)}
    numbers = np.cumsum(~gone, dtype=np.int32) - 1
    circuit = replace(
        circuit,
        bit_sensors=numbers[circuit.bit_sensors],
        codes=tuple(circuit.codes[old] for old in codes),
        sums=tuple(Sum(tuple(replace(term, code=codes[term.code]) for term in own.terms)) for own in sums),
        guards=tuple(guard.renumbered(numbers) for guard in guards),
        actions=tuple(
            replace(own, direct=own.direct and replace(own.direct, sum=int(numbers[first + own.direct.sum]) - first))
            for own in circuit.actions
        ),
    )
    spare = before - circuit.read_positions
    return with_registers(circuit, [i for i, number in enumerate(circuit.numbers(Register)) if number not in spare])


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
