import dataclasses
from math import inf

import numpy as np
import pytest
from random_circuits import random_circuit

from hw_export import ExportError
from hw_export.circuit import Action, Sensor
from hw_export.ports.layout import build_interface, describe_ranges

BASE = random_circuit(0, sensors=1, actions=1, discrete=False, awkward=False)


def port_of(sensor, seen=None, **options):
    observations = None if seen is None else np.array(seen)[:, None]
    return build_interface(dataclasses.replace(BASE, sensors=(sensor,)), observations=observations, **options).inputs[0]


@pytest.mark.parametrize("rollouts", [False, True])
@pytest.mark.parametrize(("mean", "std"), [(0, 1), (1.25, 0.1), (0, 1e-6), (3e-6, 1e-7), (101_325, 5), (-4e9, 1e7)])
def test_any_sensor_is_resolved_far_finer_than_its_spread(mean, std, rollouts):
    values = mean + std * np.random.default_rng(0).standard_normal(2000)
    port = port_of(Sensor("x", -inf, inf, mean, std), values if rollouts else None)
    assert np.abs(port.value(port.quantize(values)) - values).max() < 0.01 * std
    assert port.origin == ("rollouts" if rollouts else "the training statistics")


def test_rollouts_give_the_papers_symmetric_range():
    port = port_of(Sensor("x", -inf, inf, 0.5, 0.5), [-1.0, 5.0, np.nan, inf])
    assert (port.signed, port.offset, port.value(2047)) == (True, 0, pytest.approx(1.2 * 5))


def test_rollouts_that_missed_what_training_saw_do_not_cut_it_off():
    port = port_of(Sensor("goal", -1, 1, 0, 0.5), [0.1, 0.2])
    assert port.value(2047) >= 1


@pytest.mark.parametrize("seen", [False, True])
@pytest.mark.parametrize("constant", [0.0, 8.9, -101_325.1, 1e-6])
def test_a_constant_sensor_keeps_its_exact_value(constant, seen):
    constant = float(np.float32(constant))
    port = port_of(Sensor("x", -inf, inf, constant, 0), [constant] * 3 if seen else None)
    assert port.scale > 0 and port.value(port.quantize(constant)) == constant


@pytest.mark.parametrize(("bound", "reach", "origin"), [(1, 1, "the space's bounds"), (3.4e38, 5.05, "the training")])
def test_bounds_count_only_where_they_are_tighter(bound, reach, origin):
    port = port_of(Sensor("x", -bound, bound, 0, 0.5))
    assert port.value(2047) == pytest.approx(reach) and describe_ranges([port]).startswith(origin)


@pytest.mark.parametrize(
    ("low", "high", "bits", "signed"), [(0, 1, 1, False), (0, 4, 3, False), (-4, 3, 3, True), (0, 9999, 14, False)]
)
def test_an_integer_sensor_is_its_own_word(low, high, bits, signed):
    port = port_of(Sensor("x", low, high, 0.5, 0.5, integer=True), [low, high])
    assert (port.bits, port.signed, port.scale, port.offset) == (bits, signed, 1, 0)


def test_a_counter_with_wide_bounds_gets_whole_steps_round_its_mean():
    port = port_of(Sensor("x", -(2**31), 2**31 - 1, 70_000.4, 20, integer=True))
    assert (port.bits, port.scale, port.offset) == (12, 1, 70_000)


def test_bounds_that_the_environment_breaks_do_not_clip_it():
    assert port_of(Sensor("x", -1, 1, 0, 4)).value(2047) > 40


@pytest.mark.parametrize("bits", [1, 2, 12, 32])
def test_both_action_bounds_have_a_word(bits):
    group = dataclasses.replace(BASE.groups[0], table=np.linspace(0, 6, len(BASE.groups[0].table)))
    circuit = dataclasses.replace(BASE, groups=(group,), actions=(Action("a", -1, 7, (0,)),))
    (port,) = build_interface(circuit, action_bits=bits).outputs
    assert port.value(port.quantize([-1, 7])) == pytest.approx([-1, 7])


@pytest.mark.parametrize(
    "options", [{"obs_bits": 0}, {"action_bits": 33}, {"kind": "f16"}, {"kind": "bits", "io": "x"}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(ExportError):
        build_interface(BASE, **options)
