"""Limits on how fast an action changes, as they must be behind words.

Such an action is always a word of its port, and a ``Driven`` register holds that very word.
"""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Bound, Circuit, Code, Rate, Register
from hw_export.circuit.carry import with_driven
from hw_export.circuit.grid import finite
from hw_export.circuit.memory import MAX_GRID_BITS, Driven, LastAction
from hw_export.circuit.validate import tells_words_apart
from hw_export.errors import ExportError
from hw_export.ports.interface import Port
from hw_export.ports.ranges import free_values

_REMEDY = "change its words with --action-bits or --io"


def on_port(circuit: Circuit, index: int, port: Port) -> Circuit:
    """Return the circuit with the limits on one action's changes counting in these words, if they can."""
    circuit = with_driven(circuit, index, port.grid)
    for position, rate in circuit.rates[index]:
        title = f"The rule {circuit.guards[position].name!r}"
        if port.bits > MAX_GRID_BITS or not tells_words_apart(port.grid, circuit.action_dtype):
            raise ExportError(
                f"{title} limits how fast {port.name!r} changes, which takes a word of at most {MAX_GRID_BITS} bits "
                f"whose every value a {circuit.action_dtype} can hold. Its word has {port.bits}, and "
                f"{port.describe()}: {_REMEDY}."
            )
        for end, steps, way in zip((-rate.low, rate.high), rate.steps, ("fall", "rise"), strict=True):
            if end and not steps:
                raise ExportError(
                    f"{title} lets {port.name!r} {way} by {end:.6g}, which is less than its word's step of "
                    f"{abs(port.scale):.3g}, so it could never {way}. Allow more, or {_REMEDY}."
                )
    return circuit


def fit_rates(circuit: Circuit, outputs: tuple[Port, ...]) -> Circuit:
    """Return the circuit with each limit on a change shrunk to whole steps of its action's port."""

    def inwards(rate: Rate) -> Rate:
        low, high = (steps * abs(rate.grid.scale) for steps in rate.steps)
        return replace(
            rate, low=low if rate.low > -np.inf else rate.low, high=high if rate.high < np.inf else rate.high
        )

    for index in circuit.rates:
        circuit = on_port(circuit, index, outputs[index])
    guards = tuple(replace(guard, rates=tuple(map(inwards, guard.rates))) for guard in circuit.guards)
    return replace(circuit, guards=guards) if circuit.rates else circuit


def reading_driven_words(circuit: Circuit) -> Circuit:
    """Return an equal circuit in which no register rounds such an action again: its edges move to the words instead."""
    for number, register in zip(circuit.numbers(Register), circuit.registers, strict=True):
        if isinstance(rule := register.rule, LastAction) and rule.action in circuit.rates:
            grid = circuit.rates[rule.action][0][1].grid
            circuit = circuit if grid == rule.grid else _moved(circuit, number, rule, Driven(rule.action, grid))
    return circuit


def _moved(circuit: Circuit, number: int, old: LastAction, new: Driven) -> Circuit:
    words = finite(new.grid.at(np.arange(1 << new.grid.bits)))
    seen, padded = finite(old.grid.value(old.grid.quantize(words))), np.pad(words, 1, constant_values=(-np.inf, np.inf))

    def moved(edges: np.ndarray, before: int = 0) -> np.ndarray:
        return padded[seen.searchsorted(edges) + 1 - before]

    def bound(own: Bound) -> Bound:
        low, high = moved(own.thresholds[0]), moved(own.thresholds[1], before=1)
        return Bound(number, float(low), float(high)) if own.source == number else own

    registers, index = list(circuit.registers), number - len(circuit.sensors)
    registers[index] = replace(registers[index], rule=new)
    return replace(
        circuit,
        registers=tuple(registers),
        bit_thresholds=np.where(circuit.bit_sensors == number, moved(circuit.bit_thresholds), circuit.bit_thresholds),
        codes=tuple(Code(number, moved(code.edges)) if code.sensor == number else code for code in circuit.codes),
        guards=tuple(replace(guard, when=tuple(map(bound, guard.when))) for guard in circuit.guards),
    )


def reach(circuit: Circuit, index: int, any_policy: bool = False, from_start: bool = False) -> tuple[float, float]:
    """Return two values that a continuous action stays between at every step of every episode.

    :param any_policy: Also if another policy, within the action's bounds, stood behind these guards.
    :param from_start: Take in the word from which an action with a rate starts.
    """
    action = circuit.actions[index]
    values = np.append(free_values(circuit, action), [action.low, action.high] * any_policy)
    if index in circuit.rates:  # it starts from 0
        values = circuit.rates[index][0][1].grid.nearest(np.append(values, 0.0))
    limits = [(guard, circuit.ends(own)) for guard in circuit.guards for own in guard.then if own.action == index]
    lows, highs = np.array([own for _, own in limits]).reshape(-1, 2).T
    ends = np.array([highs.min(initial=values.min()), lows.max(initial=values.max())])
    for always in (own for guard, own in limits if not guard.when):
        ends = ends.clip(*always)
    ends = np.append(ends, values[-1:] if from_start else ())
    return float(ends.min()), float(ends.max())


def safe_jumps(ends: tuple[float, float], safe: float, sign: int, most: float, guarded: bool) -> bool:
    """Return whether going to the safe action or leaving it can change an action by more than ``most`` that way.

    :param ends: The action's ``reach``.
    :param guarded: Whether a guard keeps that limit from the start, where it takes the action to have been nearest 0.
    """
    low, high = sorted(sign * end for end in ends)
    behind = not guarded or sign * safe < min(max(0.0, low), high) - 1e-9 * (high - low)
    return sign * safe - low > most or (behind and high - sign * safe > most)
