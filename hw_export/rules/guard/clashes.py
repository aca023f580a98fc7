"""Refusing rules that leave an action no value, with a state at which they do."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hw_export.circuit import Circuit, Guard, Limit
from hw_export.circuit.guards import limits_by_action
from hw_export.circuit.parts import finite
from hw_export.errors import ExportError
from hw_export.ports import Interface, fit_guards
from hw_export.rules import Rule
from hw_export.rules.cover import Box, intersection
from hw_export.rules.guard.cautions import warn_of_short_words
from hw_export.rules.guard.common_state import common_state
from hw_export.rules.guard.wording import describe_limit
from hw_export.rules.region import Region

_MOST_STEPS = 1_000_000
_SEARCH_STEPS = 500  # what the search for a state counts as
_LISTED = 8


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
    fitted, count = fit_guards(circuit, interface), len(circuit.sensors)
    reachable = [(guard, box) for guard in fitted.guards if (box := _box(fitted, guard)) is not None]
    guards, boxes = [guard for guard, _ in reachable], [box for _, box in reachable]

    def meet(members: list[int]) -> np.ndarray | None:
        return common_state(replace(circuit, guards=()), [boxes[member] for member in members], interface)

    if clash := _find(fitted, guards, boxes, meet):
        sources = {source for member, _ in clash.limits for source in boxes[member]}
        terms = [term for source in sources if source >= count for term in circuit.sums[source - count].terms]
        sensors = {source for source in sources if source < count} | {circuit.codes[t.code].sensor for t in terms}
        raise ExportError(
            f"Once rounded to words, rules contradict each other {_say(interface, guards, clash, sensors)} "
            "Leave a gap between their regions, let their ranges share a word, or use finer or wider words."
            + " A sum is coarse, and unknown where its sensors saturate, so bound those in the rules too."
            * bool(terms)
        )
    warn_of_short_words(circuit, interface)


def _box(circuit: Circuit, guard: Guard) -> Box | None:
    box: Box | None = {}
    for bound in guard.when:
        on_sensor = bound.source < len(circuit.sensors)
        low, high = finite(np.array([bound.low, bound.high])).tolist() if on_sensor else (bound.low, bound.high)
        box = None if box is None else intersection(box, {bound.source: (low, high)})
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
