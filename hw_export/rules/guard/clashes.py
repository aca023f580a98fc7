"""Refusing rules that leave an action no value, with a state at which they do."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hw_export.circuit import Circuit, Guard, Limit, Sum
from hw_export.circuit.guards import limits_by_action
from hw_export.errors import ExportError
from hw_export.ports import Interface
from hw_export.rules import Rule
from hw_export.rules.cover import Box, intersection, sensors_of
from hw_export.rules.device import Device
from hw_export.rules.guard.cautions import warn_of_short_words
from hw_export.rules.guard.wording import describe_limit
from hw_export.rules.region import Region
from hw_export.rules.sat.model import Model
from hw_export.rules.sat.solver import Deadline
from hw_export.rules.search import answer

_MOST_STEPS = 1_000_000
_SEARCH_STEPS = 500  # what the search for a state counts as
_LISTED = 8
_RADII = (1, 4, math.inf)


@dataclass(frozen=True)
class _Clash:
    """:param limits: Each with the position of its rule."""

    limits: list[tuple[int, Limit]]
    state: np.ndarray


def check_rules(circuit: Circuit, named: Interface, rules: Sequence[Rule], limits: list[tuple[Limit, ...]]) -> None:
    """Refuse rules that contradict each other as they are written."""

    def meet(members: list[int]) -> np.ndarray | None:
        ranges = [own for member in members for own in rules[member].sensors]
        region = Region.of(circuit, ranges, [own for member in members for own in rules[member].sums])
        return None if region.empty else np.asarray(region.point(np.array([s.mean for s in circuit.sensors])))

    guards = [Guard(rule.name, (), then) for rule, then in zip(rules, limits, strict=True)]
    boxes = [{sensor: (low, high) for sensor, low, high in rule.sensors} for rule in rules]
    if clash := _find(circuit, guards, boxes, meet):
        sensors = {sensor for member, _ in clash.limits for sensor in boxes[member]}
        sensors |= {sensor for member, _ in clash.limits for own in rules[member].sums for sensor, _ in own.weights}
        raise ExportError(
            f"{rules[clash.limits[-1][0]].place}: rules contradict each other {_say(named, guards, clash, sensors)} "
            "Part their regions, which include their ends, or allow a value that keeps them all."
        )


def check_guards(circuit: Circuit, interface: Interface) -> None:
    """Refuse guards that these words cannot keep: a range without a word, or a clash once all is rounded."""
    device = Device(circuit, interface)
    reachable = [(own, box) for own in device.design.thermometer.regions if (box := _box(device, own.bits)) is not None]
    guards, boxes = [own.guard for own, _ in reachable], [box for _, box in reachable]

    def meet(members: list[int]) -> np.ndarray | None:
        return common_state(device, [reachable[member][0].bits for member in members])

    if clash := _find(device.circuit, guards, boxes, meet):
        sources = {source for member, _ in clash.limits for source in boxes[member]}
        sensors = {sensor for source in sources for sensor in sensors_of(circuit, source)}
        raise ExportError(
            f"Once rounded to words, rules contradict each other {_say(interface, guards, clash, sensors)} "
            "Leave a gap between their regions, let their ranges share a word, or use finer or wider words."
            + " A sum is coarse, and unknown where its sensors saturate, so bound those in the rules too."
            * any(source in circuit.numbers(Sum) for source in sources)
        )
    warn_of_short_words(circuit, interface)


def common_state(device: Device, regions: Sequence[dict[int, bool]]) -> np.ndarray | None:
    """Return a flat observation near the training mean that lies in all these regions of the thermometer, or None."""
    everywhere = Region.of(device.circuit)
    model = Model(device, everywhere, (), Deadline(math.inf), (bit for bits in regions for bit in bits))
    inside = list(map(model.encoder.within, regions))
    for radius in _RADII:
        part = everywhere.within(device.means - radius * device.spreads, device.means + radius * device.spreads)
        if not part.empty and (state := answer(model.find(inside, device.means, part))) is not None:
            return np.where(everywhere.whole, state, device.readings(state))
    return None


def _box(device: Device, bits: dict[int, bool]) -> Box | None:
    """Its ends are keys, and totals of sums."""
    box: Box | None = {}
    for bit, wanted in bits.items():
        source, limit = (int(own[bit]) for own in device.design.thermometer[:2])
        box = (
            None
            if box is None
            else intersection(box, {source: (limit, math.inf) if wanted else (-math.inf, limit - 1)})
        )
    return box


def _find(
    circuit: Circuit, guards: Sequence[Guard], boxes: Sequence[Box], meet: Callable[[list[int]], np.ndarray | None]
) -> _Clash | None:
    """:param meet: Returns a state in the regions of all these guards. It is asked only if their boxes overlap."""
    steps = 0

    def spend(amount: int) -> None:
        nonlocal steps
        if (steps := steps + amount) > _MOST_STEPS:
            raise ExportError("Too many rules overlap to make sure that none contradict each other. Use fewer.")

    def pairs(limits: list[tuple[int, Limit]]) -> Iterator[list[tuple[int, Limit]]]:
        """If ranges share no value, then some two of them share none."""
        low, high = np.array([limit.ends(circuit.action_dtype) for _, limit in limits]).T
        for first in range(len(limits)):
            for second in np.flatnonzero(low[first] > high).tolist():
                spend(1)
                if intersection(boxes[limits[first][0]], boxes[limits[second][0]]) is not None:
                    yield [limits[i] for i in sorted((first, second))]

    def covers(limits: list[tuple[int, Limit]], box: Box, left: set[int]) -> Iterator[list[tuple[int, Limit]]]:
        """Each choice that is left has to be forbidden, so start with the one that the fewest limits forbid."""
        if not left:
            yield []
            return
        spend(len(limits))
        rest = [(pair, both) for pair in limits if (both := intersection(box, boxes[pair[0]])) is not None]
        allowing = Counter(choice for (_, limit), _ in rest for choice in limit.choices)
        hardest, untried = max(left, key=allowing.__getitem__), [pair for pair, _ in rest]
        for pair, both in (own for own in rest if hardest not in own[0][1].choices):
            untried.remove(pair)
            yield from ([pair, *more] for more in covers(untried, both, left & set(pair[1].choices)))

    for index, limits in limits_by_action(guards).items():
        action = circuit.actions[index]
        for found in covers(limits, {}, set(range(len(action.groups)))) if action.discrete else pairs(limits):
            spend(_SEARCH_STEPS)
            if (state := meet([member for member, _ in found])) is not None:
                return _Clash(sorted(found, key=lambda pair: pair[0]), state)
    return None


def _say(interface: Interface, guards: Sequence[Guard], clash: _Clash, sensors: set[int]) -> str:
    shown = sorted(sensors) if len(interface.inputs) > _LISTED else range(len(interface.inputs))
    state = ", ".join(f"{interface.inputs[sensor].name} = {float(clash.state[sensor])!r}" for sensor in shown)
    demands = (
        f"{guards[member].name!r} wants {describe_limit(limit, interface.outputs[limit.action].name)}"
        for member, limit in clash.limits
    )
    return f"at {state or 'every state'}: {', and '.join(demands)}."
