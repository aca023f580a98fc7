"""What a teacher's guards ask of a budgeted student: words that reach their edges, and LUTs."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Code
from hw_export.ports.keys import Input, KeyCode
from hw_export.ports.layout import DEFAULT_BITS, build_interface
from hw_export.ports.lowering import Lowered, lower
from hw_export.ports.ranges import sensor_span, trusted_sensors
from hw_export.verilog.adders import signed_digits
from hw_export.verilog.line import exact_line
from hw_export.verilog.step import ONE
from sb3_dwc.distillation.budget.codes import BITS, Codes
from sb3_dwc.distillation.budget.prices import Prices


def beside_guards(guarded: Circuit, values: np.ndarray, prices: Prices) -> tuple[Codes, int, dict[int, int]]:
    """Return codes of ``values`` that stay slices of their words, the guards' LUTs at most, and ``Groups.stops``."""
    moments = zip(guarded.sensors, values.mean(axis=0).tolist(), values.std(axis=0).tolist(), strict=True)
    circuit = replace(guarded, sensors=tuple(replace(own, mean=mean, std=std) for own, mean, std in moments))
    bounds = [bound for guard in guarded.guards for bound in guard.when]
    sensors = enumerate(trusted_sensors(circuit))
    codes = Codes(values, [sensor_span(own, None, [b for b in bounds if b.source == i]).edges for i, own in sensors])
    # The export fits each word to the first code on its sensor, and the guards' regions to the words.
    grids = zip(codes.sensors.tolist(), codes.exponents.tolist(), codes.bases.tolist(), strict=True)
    ours = [Code.on_grid(sensor, BITS, exponent, base) for sensor, exponent, base in grids]
    interface = build_interface(replace(circuit, codes=(*ours, *circuit.codes)))
    regions = tuple(replace(guard, name=str(index), then=()) for index, guard in enumerate(guarded.guards))
    design = lower(replace(circuit, guards=regions), interface)
    luts, stops = _clamping(guarded, design, prices)
    return codes, luts + _watching(design, prices), stops


def _watching(design: Lowered, prices: Prices) -> int:
    """The LUTs that tell whether the observation is in each region."""
    regions, luts = design.thermometer.regions, sum(_rescaling(code, prices) for code in design.codes)
    for own in design.circuit.sums:
        terms = [(max(design.codes[term.code].bits - term.shift, 0), term.weight) for term in own.terms]
        luts += prices.adders((bits, digit) for bits, weight in terms for digit in _digits(weight))
    for bit in {bit for region in regions for bit in region.bits}:
        source = design.sources[design.thermometer.sources[bit]]
        luts += prices.comparator(
            max((source.high - source.low).bit_length(), isinstance(source, Input) * DEFAULT_BITS)
        )
    return luts + sum(prices.gate(len(region.bits)) for region in regions)


def _digits(weight: int) -> list[int]:
    return [(-1 if digit.inverted else 1) << digit.column for digit in signed_digits([(ONE, weight)])[0]]


def _rescaling(code: KeyCode, prices: Prices) -> int:
    """A guard's code is a line on the word, held at both ends; or else it takes a comparator for each step."""
    if (line := exact_line(code.stairs)) is None:
        return (prices.comparator(DEFAULT_BITS) + 1) * len(code.stairs.limits)
    terms = [*((DEFAULT_BITS, digit) for digit in _digits(line.gain)), (line.shift + code.bits, 1)]
    return prices.adders(terms) + 2 * prices.comparator(DEFAULT_BITS) + code.bits


def _clamping(guarded: Circuit, design: Lowered, prices: Prices) -> tuple[int, dict[int, int]]:
    limits = [limit for guard, _ in design.thermometer.regions for limit in guarded.guards[int(guard.name)].then]
    luts, changes, counts = 0, 0, {}
    for index, (action, port) in enumerate(zip(guarded.actions, design.interface.outputs, strict=True)):
        own = [limit for limit in limits if limit.action == index]
        if action.discrete and own:
            count = len(action.groups)
            bans = [n for choice in range(count) if (n := sum(choice not in limit.choices for limit in own))]
            inputs = len(bans) + port.bits
            each = 1 if inputs <= prices.lut_inputs else prices.gate(len(bans) * inputs)
            luts, changes = luts + sum(map(prices.gate, bans)) + port.bits * each, changes + 2 * port.bits
        elif own:
            ends = [end for limit in own for end in enumerate((limit.low, limit.high)) if np.isfinite(end[1])]
            stops = [ends.count(end) for end in set(ends)]
            luts, counts[index] = luts + sum(prices.gate(n + 1) for n in stops), len(stops)
            luts, changes = luts + port.bits * prices.gate(len(stops) + 1), changes + len(stops)
    return luts + prices.gate(changes), counts
