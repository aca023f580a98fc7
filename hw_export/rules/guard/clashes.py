"""Refusing rules that leave an action no value, with a state at which they do."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from hw_export.circuit import Circuit, Guard, Limit, Sum
from hw_export.errors import ExportError
from hw_export.ports import Interface
from hw_export.rules.changes.guarded import Guarded
from hw_export.rules.cover import Box, intersection, sensors_of
from hw_export.rules.device import Device
from hw_export.rules.guard.cautions import warn_of_short_words
from hw_export.rules.guard.wording import describe_limit
from hw_export.rules.names import Names
from hw_export.rules.region import Region
from hw_export.rules.sat.model import Model
from hw_export.rules.sat.solver import Deadline
from hw_export.rules.search import answer

_MOST_STEPS = 1_000_000
_SEARCH_STEPS = 500  # what the search for a state counts as
_LISTED = 8
_RADII = (1, 4, math.inf)

_Limits = list[tuple[int, Limit]]  # each with the position of its region in the thermometer


def check_rules(circuit: Circuit, named: Interface, places: Mapping[str, str]) -> None:
    """Refuse guards that contradict each other as they are written, given where the new rules were, by name."""
    if clash := find_clash(device := Device(circuit)):
        last = device.design.thermometer.regions[clash[0][-1][0]].guard.name
        remedy = "Part their regions, which include their ends, or allow a value that keeps them all."
        raise ExportError(f"{places.get(last, 'In the circuit')}: {_say(device, named, *clash, remedy)}")
    for name, message in _jumps(device, named):
        raise ExportError(f"{places.get(name, 'In the circuit')}: {message}")


def check_guards(circuit: Circuit, interface: Interface) -> None:
    """Refuse guards that these words cannot keep: a range without a word, or a clash once all is rounded."""
    if clash := find_clash(device := Device(circuit, interface)):
        remedy = "Leave a gap between their regions, let their ranges share a word, or use finer or wider words."
        raise ExportError(f"Once rounded to words, {_say(device, interface, *clash, remedy)}")
    for _, message in _jumps(device, interface):
        raise ExportError(f"Once rounded to words, {message}")
    warn_of_short_words(circuit, interface)


def common_state(device: Device, regions: Sequence[dict[int, bool]]) -> np.ndarray | None:
    """Return a flat observation near the training mean that lies in all these regions of the thermometer, or None."""
    everywhere = Region.of(device.whole)
    model = Model(device, everywhere, (), Deadline(math.inf), (bit for bits in regions for bit in bits))
    inside = list(map(model.encoder.within, regions))
    for radius in _RADII:
        part = everywhere.within(device.means - radius * device.spreads, device.means + radius * device.spreads)
        if not part.empty and (state := answer(model.find(inside, device.means, part))) is not None:
            return np.where(everywhere.whole, state, device.readings(state))
    return None


def _box(device: Device, bits: dict[int, bool]) -> Box:
    """Its ends are keys, and totals of sums."""
    box: Box = {}
    for bit, wanted in bits.items():
        source, limit = (int(own[bit]) for own in device.design.thermometer[:2])
        low, high = box.get(source, (-math.inf, math.inf))
        box[source] = (max(low, limit), high) if wanted else (low, min(high, limit - 1))
    return box


def find_clash(device: Device) -> tuple[_Limits, np.ndarray] | None:
    """Return limits that leave an action no value, and a state in all their regions. Boxes spare most searches."""
    regions, steps = [region.bits for region in device.design.thermometer.regions], 0
    boxes = [_box(device, bits) for bits in regions]

    def spend(amount: int) -> None:
        nonlocal steps
        if (steps := steps + amount) > _MOST_STEPS:
            raise ExportError("Too many rules overlap to make sure that none contradict each other. Use fewer.")

    def pairs(limits: _Limits, low: np.ndarray, high: np.ndarray) -> Iterator[_Limits]:
        """If ranges share no value, then some two of them share none."""
        for first in range(len(limits)):
            for second in np.flatnonzero(low[first] > high).tolist():
                spend(1)
                if intersection(boxes[limits[first][0]], boxes[limits[second][0]]) is not None:
                    yield [limits[i] for i in sorted((first, second))]

    def covers(limits: _Limits, box: Box, left: set[int]) -> Iterator[_Limits]:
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

    for index, limits in device.limits.items():
        action = device.circuit.actions[index]
        choices = set(range(len(action.groups)))
        for found in covers(limits, {}, choices) if action.discrete else pairs(limits, *device.ends[index].T):
            spend(_SEARCH_STEPS)
            if (state := common_state(device, [regions[member] for member, _ in found])) is not None:
                return sorted(found, key=lambda pair: pair[0]), state
    return None


def _jumps(device: Device, named: Interface) -> Iterator[tuple[str, str]]:
    """Yield the name of each limit on a change that a range can break, whatever the policy, with a message."""
    regions = device.design.thermometer.regions
    for action in sorted(device.rates.keys() & device.limits.keys()):
        guards = Guarded(device, Region.of(device.whole), action, Deadline(math.inf), any_policy=True)
        for (slow, rate), sign in product(guards.rates, (-1, 1)):
            for fast, limit, literal in () if rate.yields else guards.forcing(sign, abs(rate.steps[sign > 0])):
                if (state := guards.state(guards.acts(slow), literal)) is None:
                    continue
                one, other, name = regions[slow].guard, regions[fast].guard, named.outputs[action].name
                way, most = ("rise", rate.high) if sign > 0 else ("fall", abs(rate.low))
                message = (
                    f"rules contradict each other at {_where(device, named, [one, other], state)}: {name} was "
                    f"{rate.grid.nearest(state[rate.source]):.6g}, {one.name!r} lets it {way} by {most:.6g}, and "
                    f"{other.name!r} wants {describe_limit(limit, name)} at once. Keep the regions apart, allow any "
                    f"{way}, or add `yields: true` to {one.name!r} so that ranges come before it."
                )
                yield one.name, message


def _where(device: Device, named: Interface, guards: Sequence[Guard], state: np.ndarray) -> str:
    sources = {bound.source for guard in guards for bound in guard.when}
    watched = sorted({sensor for source in sources for sensor in sensors_of(device.circuit, source)})
    shown = watched if len(state) > _LISTED or any(guard.rates for guard in guards) else range(len(state))
    names = Names(device.whole, named).sensors.names
    return ", ".join(f"{names[sensor]} = {np.float32(state[sensor])!s}" for sensor in shown) or "every state"


def _say(device: Device, named: Interface, limits: _Limits, state: np.ndarray, remedy: str) -> str:
    circuit, guards = device.circuit, [device.design.thermometer.regions[member].guard for member, _ in limits]
    demands = ", and ".join(
        f"{guard.name!r} wants {describe_limit(limit, named.outputs[limit.action].name)}"
        for guard, (_, limit) in zip(guards, limits, strict=True)
    )
    if any(source in circuit.numbers(Sum) for guard in guards for source in guard.sources):
        remedy += " A sum is coarse, and unknown where its sensors saturate, so bound those in the rules too."
    return f"rules contradict each other at {_where(device, named, guards, state)}: {demands}. {remedy}"
