"""Turning rules into guards, which are in the circuit's own terms and say nothing of words."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Bound, Circuit, Guard, Limit, Rate
from hw_export.circuit.carry import with_driven, with_only
from hw_export.circuit.guards import PLANT
from hw_export.circuit.memory import Driven
from hw_export.circuit.validate import TooLarge, validate
from hw_export.errors import ExportError, warn
from hw_export.ports import InputKind, Interface
from hw_export.ports.layout import DEFAULT_BITS, build_interface, margin_of
from hw_export.ports.lowering import fit
from hw_export.ports.readings import port_of
from hw_export.rules import Rule, read_rules
from hw_export.rules.cover import source_boxes, sums_like
from hw_export.rules.device import Device
from hw_export.rules.guard.clashes import check_rules
from hw_export.rules.guard.watching import watch
from hw_export.rules.rule import SumRange, Weights
from hw_export.rules.rules_file import RulesSource


def add_guards(
    circuit: Circuit,
    source: RulesSource | None,
    io: Any = None,
    kind: InputKind = "int",
    obs_bits: int = DEFAULT_BITS,
    action_bits: int = DEFAULT_BITS,
    beside_plant: bool = False,
) -> Circuit:
    """Return the circuit with guards that enforce these rules, if any are given, and with all that those watch.

    The guards that it has already stay, except where a rule was given the same name.

    :param io: This and the next three are as for ``build_interface``. They give the names that the rules may use, and
        the words on which the guards take the least logic. Other words keep the rules too.
    :param beside_plant: As for ``read_rules``.
    """
    if source is None:
        return circuit
    named = build_interface(circuit, io=io)
    if not (rules := read_rules(source, circuit, named, beside_plant)):
        return circuit
    for rule in (own for own in rules if own.name == PLANT and PLANT in circuit.metadata):
        raise ExportError(f"{rule.place}: the guards of a plant's limits go by the name {PLANT!r}. Rename the rule.")
    words = partial(build_interface, kind=kind if kind != "bits" else "int", obs_bits=obs_bits, action_bits=action_bits)
    interface = _words_to_come(circuit, rules, partial(words, io=io))
    circuit, added = _rule_guards(circuit, rules, interface)
    names, same = {rule.name for rule in rules if not re.fullmatch(r"rule \d+", rule.name)}, set(added)
    earlier = [guard for guard in circuit.guards if guard not in same]
    kept = [guard for guard in earlier if guard.name not in names]
    circuit = with_only(replace(circuit, guards=(*earlier, *added)), (*kept, *added))
    if circuit.rates:
        fit(circuit, interface)  # which names the rule that the words cannot keep
    try:
        validate(circuit)
    except TooLarge as error:
        sums = " A rule on a sum takes one more guard wherever a sensor of it can saturate, so bound those sensors too."
        raise ExportError(f"{error}{sums * (len(added) > len(rules))}") from None
    check_rules(circuit, named, {rule.name: rule.place for rule in rules})
    if replaced := dict.fromkeys(repr(guard.name) for guard in earlier if guard.name in names):
        warn(f"The circuit had other guards under the names {', '.join(replaced)}. The new rules replace them.")
    if stay := dict.fromkeys(repr(guard.name) for guard in kept if not circuit.keeps_plant(guard)):
        warn(f"The guards {', '.join(stay)} stay beside the new rules. To remove one, add --drop guard=NAME.")
    return circuit


def _rule_guards(circuit: Circuit, rules: Sequence[Rule], interface: Interface) -> tuple[Circuit, list[Guard]]:
    """Return the circuit with all that these rules watch, and the guards for them, which it does not have yet."""
    lasts: dict[int, int] = {}
    for rule in rules:
        for index in (own.action for own in rule.changes):
            circuit, lasts[index] = watch(circuit, Driven(index, interface.outputs[index].grid), interface)
            circuit = with_driven(circuit, index, interface.outputs[index].grid)
    sources: dict[Weights, int] = {}
    for rule in rules:
        for weights in (own.weights for own in rule.sums if own.weights not in sources):
            circuit, sources[weights] = _with_sum(circuit, rule, weights, interface)
    device, guards = Device(replace(circuit, guards=())), []
    for rule in rules:
        _check_ranges(rule, circuit.action_dtype)
        rates = tuple(
            Rate(own.action, own.low, own.high, lasts[own.action], interface.outputs[own.action].grid, rule.yields)
            for own in rule.changes
        )
        padded = replace(rule, sums=tuple(_padded(own, circuit) for own in rule.sums))
        for box in source_boxes(padded, device, [sources[own.weights] for own in rule.sums]):
            when = tuple(Bound(source, *ends) for source, ends in box.items())
            guards.append(Guard(rule.name, when, rule.actions, rates))
        guards += [Guard(rule.name, (), (own,)) for rate in rates for own in _from_start(circuit, rate)]
    return circuit, guards


def _from_start(circuit: Circuit, rate: Rate) -> list[Limit]:
    """An action starts from the word nearest 0, and must not creep through values outside its bounds from there."""
    action, start, step = circuit.actions[rate.action], float(rate.grid.nearest(0.0)), abs(rate.grid.scale)
    if start < action.low - 1.5 * step:
        return [Limit(rate.action, low=action.low)]
    return [Limit(rate.action, high=action.high)] if start > action.high + 1.5 * step else []


def _with_sum(circuit: Circuit, rule: Rule, weights: Weights, interface: Interface) -> tuple[Circuit, int]:
    if own := sums_like(circuit, weights).keys() & circuit.policy_sources:
        return circuit, min(own)
    try:  # A sum and its negative share their adders.
        return watch(circuit, {position: weight * np.sign(weights[0][1]) for position, weight in weights}, interface)
    except ExportError as error:
        raise ExportError(f"{rule.place}: {error}") from None


def _words_to_come(circuit: Circuit, rules: Sequence[Rule], words: Callable[[Circuit], Interface]) -> Interface:
    """Automatic words reach the edges and ends of guards, and go beyond the space's bounds where a sum reads them."""
    plain = [Guard("", tuple(Bound(*own) for own in rule.sensors), rule.actions) for rule in rules]
    interface = words(circuit := replace(circuit, guards=(*circuit.guards, *plain)))
    summed = {port_of(circuit, position) for rule in rules for own in rule.sums for position, _ in own.weights}
    margins = [bound for i in summed if i is not None for bound in margin_of(i, interface.inputs[i])]
    return words(replace(circuit, guards=(*circuit.guards, Guard("", tuple(margins), ())))) if margins else interface


def _check_ranges(rule: Rule, dtype: str) -> None:
    if not (rule.sensors or rule.sums) and any(0 in (own.low, own.high) for own in rule.changes):
        raise ExportError(
            f"{rule.place}: {rule.name!r} never lets its action move one way, whatever the sensors read. Allow a "
            "change each way, or give the rule a `when`."
        )
    for limit in rule.actions:
        low, high = limit.ends(dtype)
        if low > high:
            raise ExportError(
                f"{rule.place}: no {dtype} lies in [{limit.low!r}, {limit.high!r}], so no action can keep "
                f"{rule.name!r}. Widen the range."
            )


def _padded(own: SumRange, circuit: Circuit) -> SumRange:
    """Beside a word's offset the float32 values next to 0 are lost, so fitting to words leaves those out."""
    edges = {code.sensor: np.abs(code.edges[np.abs(code.edges) < FLOAT32_MAX]).max(initial=0) for code in circuit.codes}
    slack = sum(abs(weight) * float(edges.get(sensor, 0)) * 2.0**-22 for sensor, weight in own.weights)
    return own._replace(low=own.low - slack, high=own.high + slack)
