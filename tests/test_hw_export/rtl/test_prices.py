"""The distiller's prices, against what the emitter plans and what Yosys counts."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from priced_circuits import PARTS
from random_circuits import budget_circuit

from benchmarks.prices import counted, priced
from hw_export.circuit import Layer, Sum, Term
from hw_export.fpga.parts import family_of
from hw_export.ports.layout import build_interface
from hw_export.verilog import RtlOptions, emit_rtl
from hw_export.verilog.lean import counter_luts
from sb3_dwc.distillation.budget.prices import FAMILIES, Prices, _rows


def single_luts(rtl, section):
    text = "".join(rtl.files[f"{name}.v"] for name, own in rtl.sections.items() if own == section)
    return len(re.findall(r"wire (part|at_least)_\d+ =", text))


@pytest.mark.parametrize(
    ("part", "shape"),
    [
        (PARTS[0], {"sums": 5, "groups": [14, 33]}),
        (PARTS[1], {"sums": 3, "groups": [9, 12, 6], "discrete": True, "terms": 5}),
        (PARTS[2], {"sums": 3, "groups": [0, 21], "discrete": True, "terms": 5}),
    ],
)
def test_the_price_is_never_under_yosys_and_within_a_tenth(part, shape):
    prices = Prices(family_of(part).name)
    circuit = budget_circuit(0, lut_inputs=prices.lut_inputs, **shape)
    price, (_, luts) = priced(circuit, prices), counted(circuit, part)
    assert luts["encoder"] and luts["popcounts"]
    assert all(luts[section] <= price[section] for section in luts), (price, luts)
    assert price.total() <= 1.1 * luts.total()


@settings(max_examples=60)
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from(PARTS),
    st.lists(st.integers(0, 40), min_size=2, max_size=6),
    st.booleans(),
)
def test_no_more_single_luts_are_written_than_priced(seed, part, groups, discrete):
    prices = Prices(family_of(part).name)
    circuit = budget_circuit(seed, 4, [*groups[1:], 12 + groups[0]], prices.lut_inputs, discrete)
    rtl, price = emit_rtl(circuit, build_interface(circuit), RtlOptions(part=part)), priced(circuit, prices)
    assert 0 < single_luts(rtl, "encoder") <= price["encoder"]
    # With six pins, a continuous action's table is a `case`, which only synthesis can count.
    assert (discrete or prices.lut_inputs == 4) <= single_luts(rtl, "tables") <= price["tables"]


def test_a_code_that_a_sum_reads_twice_is_built_as_priced():
    own = Sum((Term(1, 3, -1), Term(2, 4, 1), Term(9, 3, 1), Term(9, 5, -1)))
    circuit = replace(budget_circuit(0, 1, [4]), sums=(own,), bit_sensors=np.full(4, 17, dtype=np.int32))
    wires = Layer(np.arange(4, dtype=np.int32)[:, None], np.full(4, 0b10, dtype=np.uint64))
    circuit = replace(circuit, bit_thresholds=np.float32([34, 37, 40, 46]), layers=(wires,))
    rtl = emit_rtl(circuit, build_interface(circuit))
    assert 0 < single_luts(rtl, "encoder") <= priced(circuit, Prices("7-series"))["encoder"]


def test_a_family_that_cannot_be_counted_is_refused():
    with pytest.raises(ValueError, match="7-series, ECP5, iCE40"):
        Prices(family_of("M2GL010").name)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_group_that_the_passes_shrink_costs_no_more_than_its_price(family):
    prices = Prices(family)

    def built(weights):
        heap = tuple(weights.count(1 << column) for column in range(sum(weights).bit_length()))
        return len(weights) + (
            _rows(heap, prices.family)[0] if prices.lut_inputs == 4 else counter_luts(heap, (0,) * len(heap))
        )

    for size in range(4, 130):
        shrunk = ([1] * (size - 1), [1] * (size - 2), [1] * (size - 2) + [2], [1] * (size - 4) + [2, 2])
        assert max(map(built, shrunk)) <= size + prices.popcount(size)
        assert prices.table(size - 1) <= prices.table(size)
