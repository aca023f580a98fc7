"""What a teacher's guards ask of a budgeted student: words that reach their edges, and LUTs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports.io_file import Channel
from hw_export.ports.layout import build_interface
from hw_export.ports.lowering import Lowered, lower
from hw_export.ports.outputs import Choice
from hw_export.ports.ranges import sensor_span, trusted_sensors
from hw_export.verilog import emit_rtl
from hw_export.verilog.guard import clamp
from hw_export.verilog.memory import word_of
from hw_export.verilog.rates import Rates
from hw_export.verilog.sizes import luts_of
from hw_export.verilog.step import ONE, Bit
from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.distillation.budget.prices import Prices


def guard_edges(guarded: Circuit, values: np.ndarray) -> tuple[Circuit, list[tuple[float, ...]]]:
    """Return the circuit with the statistics of ``values``, and the edges that each sensor's word must reach."""
    moments = zip(guarded.sensors, values.mean(axis=0).tolist(), values.std(axis=0).tolist(), strict=False)
    circuit = replace(guarded, sensors=tuple(replace(own, mean=mean, std=std) for own, mean, std in moments))
    bounds = [bound for guard in guarded.guards for bound in guard.when]
    sensors = enumerate(trusted_sensors(circuit))
    return circuit, [sensor_span(own, None, [b for b in bounds if b.source == i]).edges for i, own in sensors]


def guard_luts(
    guarded: Circuit, cuts: Sequence[Cut], io: tuple[list[Channel], list[Channel]], prices: Prices
) -> tuple[int, dict[int, int]]:
    """Return the most LUTs that the guards take, and ``Groups.stops``.

    :param cuts: The student's codes on the sensors whose words ``io`` leaves open.
    """
    # The export fits each word to the first code on its sensor, and the guards' regions to the words.
    interface = build_interface(replace(guarded, codes=(*(cut.code for cut in cuts), *guarded.codes)), io=io)
    regions = tuple(
        replace(guard, name=str(index), then=tuple(own for own in guard.then if own.action in guarded.rates))
        for index, guard in enumerate(guarded.guards)
    )
    design = lower(replace(guarded, guards=regions), interface)
    luts, stops = _clamping(guarded, design, prices)
    # An export plans the guards' codes in one of two ways, by whether the student was made on words.
    ways = replace(guarded, metadata={}), replace(guarded, metadata={"io": {"inputs": [], "outputs": []}})
    planned = [emit_rtl(way, interface, prices.options).luts or Counter[str]() for way in ways]
    luts += _watching(design, prices) + _pacing(design, prices)
    return luts + max(own["sums"] + own["memory"] for own in planned), stops


def _watching(design: Lowered, prices: Prices) -> int:
    """The LUTs that tell from the sums and the words whether the observation is in each region."""
    regions, luts = design.thermometer.regions, 0
    for bit in {bit for region in regions for bit in region.bits}:
        source = design.sources[design.thermometer.sources[bit]]
        luts += prices.comparator((source.high - source.low).bit_length())
    return luts + sum(prices.family.gate(len(region.bits)) for region in regions)


def _pacing(design: Lowered, prices: Prices) -> int:
    """The LUTs of all guards on the actions that have a rate. Those do not depend on the student's own words."""
    regions = enumerate(design.thermometer.regions)
    inside = [(Bit("inside", index) if region.bits else ONE, True) for index, region in regions]
    rates, words, passed = Rates(prices.family, inside), [word_of("free", own.port) for own in design.outputs], {}
    for index, own in enumerate(design.outputs):
        if not isinstance(own, Choice) and own.pace:
            words[index], passed[index] = rates.add(index, own, word_of(f"free_{index}", own.port), words[index])
    steps = clamp(design, inside, words, passed, prices.family, rates.wished, rates.limited)[0]
    return luts_of(rates.steps + steps, prices.family).total()


def _clamping(guarded: Circuit, design: Lowered, prices: Prices) -> tuple[int, dict[int, int]]:
    """As ``verilog.guard`` counts them, if the student's actions pass every end."""
    limits = [limit for guard, _ in design.thermometer.regions for limit in guarded.guards[int(guard.name)].then]
    family, luts, changes, counts = prices.family, 0, len(guarded.rates), {}
    for index, (action, port) in enumerate(zip(guarded.actions, design.ports.outputs, strict=True)):
        if index in guarded.rates or not (own := [limit for limit in limits if limit.action == index]):
            continue
        if action.discrete:
            bans = [n for choice in range(len(action.groups)) if (n := sum(choice not in one.choices for one in own))]
            inputs, rest, changes = len(bans) + port.bits, port.bits, changes + 1
            each = 1 if inputs <= family.lut_inputs else family.gate(len(bans) * inputs)
            luts += sum(map(family.gate, bans)) + port.bits * each + family.gate(2 * port.bits + 1)
        else:
            ends = [end for limit in own for end in enumerate((limit.low, limit.high)) if np.isfinite(end[1])]
            stops = [ends.count(end) for end in set(ends)]
            counts[index], rest, changes = len(stops), 1 + len(stops), changes + len(stops)
            luts += sum(family.gate(n + 1) + 1 for n in stops) + port.bits * family.gate(rest)
        luts += (port.bits + 1) * (family.merged(len(own) + rest) - 1)
    return luts + family.gate(changes), counts
