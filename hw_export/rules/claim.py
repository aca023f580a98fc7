"""What is to be decided, in the one form that both a rule and a VNN-LIB property take."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Limit
from hw_export.circuit.guards import WORD_SLACK
from hw_export.rules.device import Device
from hw_export.rules.region import Region
from hw_export.rules.rule import Rule


class Atom(NamedTuple):
    """The weighted sum of at most two of a device's outputs is at most ``limit``."""

    weights: tuple[tuple[int, float], ...]
    limit: float

    def holds(self, outputs: np.ndarray) -> np.ndarray:
        return sum((weight * outputs[:, i] for i, weight in self.weights), np.zeros(len(outputs))) <= self.limit


Fault = tuple[Atom, ...]  # it happens when all of them hold


def happens(faults: Sequence[Fault], outputs: np.ndarray) -> np.ndarray:
    """Return whether any of the faults does, for each row of outputs."""
    found = np.zeros(len(outputs), dtype=bool)
    for fault in faults:
        found |= np.all([np.ones_like(found), *(atom.holds(outputs) for atom in fault)], axis=0)
    return found


@dataclass(frozen=True)
class Claim:
    """In none of the regions does any of its faults happen.

    :param outputs: The name of each output whose bounds are wanted.
    :param safe_action: Those outputs in the safe action, if it has one of the faults.
    :param changes: Limits on changes in the first region, each with its action's name. ``yields`` is a rule's.
    :param safe_values: The whole safe action, if there is one.
    """

    name: str
    cases: tuple[tuple[Region, tuple[Fault, ...]], ...]
    outputs: dict[int, str]
    place: str
    safe_action: dict[str, float] | None = None
    changes: dict[Limit, str] = field(default_factory=dict)
    yields: bool = False
    safe_values: Sequence[float] = ()


def claim_of(rule: Rule, device: Device, action_names: list[str], safe: list[float] | None = None) -> Claim:
    faults = tuple(fault for allowed in rule.actions for fault in _faults(allowed, device))
    names = {allowed.action: action_names[allowed.action] for allowed in rule.actions}
    driven = [float(device.delivered(i, np.array(value))) for i, value in enumerate(safe or ())]
    unsafe = {name: driven[i] for i, name in names.items()} if safe and happens(faults, np.array([driven]))[0] else None
    cases, changes = (
        ((device.region(rule.sensors, rule.sums), faults),),
        {own: action_names[own.action] for own in rule.changes},
    )
    return Claim(rule.name, cases, names, rule.place, unsafe, changes, rule.yields, driven)


def _faults(allowed: Limit, device: Device) -> list[Fault]:
    index, choices = allowed.action, allowed.choices
    low, high = (choices[0], choices[-1]) if choices else (allowed.low, allowed.high)

    def beyond(end: float, sign: int) -> Atom:
        return Atom(((index, -sign),), float(np.nextafter(-sign * end, -np.inf)))

    if not choices:
        # The float32 for 0.4 is a little more than 0.4, and so may a word's value be. Neither breaks a limit of 0.4.
        slack = WORD_SLACK * abs(device.interface.outputs[index].scale) if device.interface else 0.0
        low, high = min(low - slack, float(np.float32(low))), max(high + slack, float(np.float32(high)))
    gaps = [(beyond(one, 1), beyond(other, -1)) for one, other in pairwise(choices or ()) if other > one + 1]
    return [*((beyond(end, sign),) for end, sign in ((low, -1), (high, 1)) if np.isfinite(end)), *gaps]
