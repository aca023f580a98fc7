"""Turning rules into guards, which are in the circuit's own terms and say nothing of words."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Bound, Circuit, Guard
from hw_export.circuit.validate import TooLarge, validate
from hw_export.errors import ExportError, warn
from hw_export.ports.layout import build_interface
from hw_export.rules import Rule, read_rules
from hw_export.rules.cover import source_boxes
from hw_export.rules.device import Device
from hw_export.rules.guard.clashes import check_rules
from hw_export.rules.rule import SumRange
from hw_export.rules.rules_file import RulesSource


def add_guards(circuit: Circuit, source: RulesSource | None, io: Any = None) -> Circuit:
    """Return the circuit with guards that enforce these rules, if any are given.

    The guards that it has already stay, except where a rule was given the same name.

    :param io: As for ``build_interface``, for the names that the rules may use.
    """
    if source is None:
        return circuit
    named, device = build_interface(circuit, io=io), Device(circuit)
    rules = read_rules(source, circuit, named)
    added = [guard for rule in rules for guard in _guards(rule, device)]
    names, same = {rule.name for rule in rules if not re.fullmatch(r"rule \d+", rule.name)}, set(added)
    earlier = [guard for guard in circuit.guards if guard not in same]
    kept = [guard for guard in earlier if guard.name not in names]
    circuit = replace(circuit, guards=(*kept, *added))
    try:
        validate(circuit)
    except TooLarge as error:
        sums = " A rule on a sum takes one more guard wherever a sensor of it can saturate, so bound those sensors too."
        raise ExportError(f"{error}{sums * (len(added) > len(rules))}") from None
    check_rules(circuit, named, {rule.name: rule.place for rule in rules})
    if replaced := dict.fromkeys(repr(guard.name) for guard in earlier if guard.name in names):
        warn(f"The circuit had other guards under the names {', '.join(replaced)}. The new rules replace them.")
    if stay := dict.fromkeys(repr(guard.name) for guard in kept):
        warn(f"The guards {', '.join(stay)} stay beside the new rules. To remove one, add --drop guard=NAME.")
    return circuit


def _guards(rule: Rule, device: Device) -> Iterator[Guard]:
    circuit = device.circuit
    for limit in rule.actions:
        low, high = limit.ends(circuit.action_dtype)
        if low > high:
            raise ExportError(
                f"{rule.place}: no {circuit.action_dtype} lies in [{limit.low!r}, {limit.high!r}], so no action can "
                f"keep {rule.name!r}. Widen the range."
            )
    for box in source_boxes(replace(rule, sums=tuple(_padded(own, circuit) for own in rule.sums)), device):
        yield Guard(rule.name, tuple(Bound(source, *ends) for source, ends in box.items()), rule.actions)


def _padded(own: SumRange, circuit: Circuit) -> SumRange:
    """Beside a word's offset the float32 values next to 0 are lost, so fitting to words leaves those out."""
    edges = {code.sensor: np.abs(code.edges[np.abs(code.edges) < FLOAT32_MAX]).max(initial=0) for code in circuit.codes}
    slack = sum(abs(weight) * float(edges.get(sensor, 0)) * 2.0**-22 for sensor, weight in own.weights)
    return own._replace(low=own.low - slack, high=own.high + slack)
