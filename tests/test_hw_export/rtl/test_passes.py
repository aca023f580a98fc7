"""Each pass keeps the popcounts of random circuits, and finds what it is there to find."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from random_circuits import circuits, designs, random_circuit, random_interface

from hw_export.circuit import Code, Group, Layer, Sum, Term
from hw_export.passes import optimize
from hw_export.passes.constants import fold_constants
from hw_export.passes.dead import remove_dead
from hw_export.passes.equal_luts import merge_equal_luts
from hw_export.passes.ignored_pins import drop_ignored_pins
from hw_export.passes.order import use_thermometer_order
from hw_export.passes.repeated_pins import merge_repeated_pins
from hw_export.passes.sums import simplify_sums
from hw_export.passes.thresholds import merge_thresholds
from hw_export.ports import Interface, Port, output_words
from hw_export.sim import make_vectors

PASSES = [simplify_sums, merge_thresholds, merge_repeated_pins, drop_ignored_pins, use_thermometer_order]
PASSES += [fold_constants, merge_equal_luts, remove_dead, optimize]
AND, NAND, OR, XOR, FIRST = 0b1000, 0b0111, 0b1110, 0b0110, 0b1010


def observations(circuit):
    """Values on each threshold and just under it, with NaN and both infinities."""
    rng = np.random.default_rng(0)
    columns = []
    for sensor in range(len(circuit.sensors)):
        edges = circuit.bit_thresholds[circuit.bit_sensors == sensor]
        edges = np.concatenate([edges, *(code.edges for code in circuit.codes if code.sensor == sensor)])
        with np.errstate(over="ignore"):
            values = np.concatenate([edges, np.nextafter(edges, np.float32(-np.inf)), [np.nan, np.inf, -np.inf]])
        columns.append(rng.choice(values.astype(np.float32), 2000))
    return np.stack(columns, axis=1)


def tiny(pins, tables, thresholds=(0, 1, 2)):
    """One sensor, one layer of two-pin LUTs and one group of them all."""
    return replace(
        random_circuit(0, sensors=1, actions=1, discrete=False, awkward=False),
        bit_sensors=np.zeros(len(thresholds), dtype=np.int32),
        bit_thresholds=np.array(thresholds, dtype=np.float32),
        layers=(Layer(np.array(pins, dtype=np.int32), np.array(tables, dtype=np.uint64)),),
        groups=(Group(np.arange(len(tables), dtype=np.int32), np.linspace(-1, 1, len(tables) + 1)),),
    )


@pytest.mark.parametrize("run_pass", PASSES)
@settings(max_examples=60)
@given(circuits() | circuits(sums=4))
def test_pass_keeps_every_popcount(run_pass, circuit):
    values, after = observations(circuit), run_pass(circuit)
    assert np.array_equal(after.popcounts(after.thermometer(values)), circuit.popcounts(circuit.thermometer(values)))


@settings(max_examples=100)
@given(designs() | designs(sums=3))
def test_optimizing_for_an_interface_keeps_every_word(design):
    circuit, interface = design
    if interface.kind == "bits":  # any pattern, not only a thermometer's
        words = np.random.default_rng(0).integers(2, size=(500, len(interface.inputs)))
    else:
        words = make_vectors(circuit, interface, 500).inputs
    after = optimize(circuit, interface)
    assert np.array_equal(output_words(after, interface, words), output_words(circuit, interface, words))


@given(circuits())
def test_a_second_run_finds_nothing(circuit):
    once = optimize(circuit)
    assert [(layer.pins >= 0).sum() for layer in optimize(once).layers] == [(x.pins >= 0).sum() for x in once.layers]


def test_thresholds_between_the_same_words_merge_and_those_out_of_range_go():
    circuit = tiny([[0, 1], [2, 3]], [XOR, XOR], thresholds=(-99, 0.2, 0.7, 99))
    interface = Interface("int", (Port("x", 0, 4, True),), random_interface(circuit).outputs)
    assert merge_thresholds(circuit, interface).layers[0].pins.tolist() == [[-1, 1], [1, -1]]


def test_a_repeated_pin_goes():
    assert merge_repeated_pins(tiny([[1, 1]], [AND])).layers[0].pins.tolist() == [[1, -1]]


def test_an_ignored_pin_goes():
    assert drop_ignored_pins(tiny([[2, 1]], [FIRST])).layers[0].pins.tolist() == [[2, -1]]


def test_order_leaves_the_higher_threshold_of_an_and_and_the_lower_of_an_or():
    assert use_thermometer_order(tiny([[0, 2], [0, 2]], [AND, OR])).layers[0].pins.tolist() == [[-1, 2], [0, -1]]


def test_constants_move_into_the_offset():
    (group,) = fold_constants(tiny([[0, 1]] * 3, [0, XOR, 0b1111])).groups
    assert (group.bits.tolist(), group.offset) == ([1], 1)


def test_equal_luts_count_twice_and_inverses_add_up_to_one():
    (group,) = merge_equal_luts(tiny([[0, 1]] * 4, [XOR, AND, XOR, NAND])).groups
    assert (group.bits.tolist(), group.offset) == ([0, 0], 1)


def test_dead_luts_take_their_thresholds_with_them():
    circuit = tiny([[0, 1], [1, 2]], [XOR, AND])
    after = remove_dead(replace(circuit, groups=(replace(circuit.groups[0], bits=np.array([1], dtype=np.int32)),)))
    assert (after.layers[0].tables.tolist(), after.bit_thresholds.tolist()) == ([AND], [1, 2])


def with_sums(sums, thresholds):
    """Two sensors with codes of four bits, and a wire from one threshold on each sum to the one group."""
    return replace(
        tiny([[bit, -1] for bit in range(len(sums))], [FIRST] * len(sums), thresholds),
        sensors=random_circuit(0, sensors=2).sensors,
        observation_shapes=((None, (2,)),),
        bit_sensors=2 + np.arange(len(sums), dtype=np.int32),
        codes=(Code.on_grid(0, 4, 0, 0), Code.on_grid(1, 4, 0, 0)),
        sums=tuple(Sum(tuple(Term(*term) for term in terms)) for terms in sums),
    )


def test_multiples_and_negatives_of_a_sum_share_its_adders():
    sums = [[(0, 0, 1), (1, 0, -1)], [(1, 0, -3), (0, 0, 1), (0, 0, 2)], [(0, 0, -2), (1, 0, 2)]]
    after = optimize(with_sums(sums, [2, 10, 3]))
    assert after.sums == (Sum((Term(0, 0, 1), Term(1, 0, -1))),)
    assert after.bit_thresholds.tolist() == [2, 4, -1]
    assert (after.layers[0].tables & np.uint64(3)).tolist() == [0b10, 0b10, 0b01]


def test_a_lone_term_is_compared_on_its_sensor_and_a_threshold_out_of_range_goes():
    after = optimize(with_sums([[(1, 2, 5)], [(0, 0, 1), (1, 0, 1)]], [6, 31]))
    assert (after.sums, after.codes) == ((), ())
    assert (after.bit_sensors.tolist(), after.bit_thresholds.tolist()) == ([1], [8])


def test_low_bits_that_every_term_shifts_out_leave_the_code():
    after = optimize(with_sums([[(0, 2, 1), (1, 0, 1)], [(0, 3, 1), (1, 0, 1)]], [5, 5]))
    assert after.codes[0].edges.tolist() == [4, 8, 12]
    assert [own.terms[0].shift for own in after.sums] == [0, 1]


def test_a_constant_is_folded_through_a_thousand_layers():
    circuit = tiny([[0, 0], [1, 2]], [XOR, XOR])
    after = optimize(replace(circuit, layers=circuit.layers + tiny([[0, 1], [0, 1]], [AND, OR]).layers * 1023))
    assert len(after.groups[0].bits) == 1 and len(after.bit_sensors) == 2
