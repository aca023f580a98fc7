import numpy as np
import pytest
from hypothesis import given
from random_circuits import designs, random_circuit, random_interface

from hw_export.errors import ExportError
from hw_export.ports import sensor_values
from hw_export.sim import make_vectors


@given(designs(kinds=["int"]))
def test_integer_vectors_hold_both_ends_and_both_sides_of_every_threshold(design):
    circuit, interface = design
    words = make_vectors(circuit, interface, count=1).inputs
    bits = circuit.thermometer(sensor_values(interface, words))
    for column, port in zip(words.T, interface.inputs, strict=True):
        assert (column.min(), column.max()) == (port.lowest, port.highest)
    for bit, sensor in zip(bits.T, circuit.bit_sensors, strict=True):
        if bit.any() and not bit.all():
            assert np.abs(words[bit, sensor, None] - words[~bit, sensor]).min() == 1


@given(designs(kinds=["float32"]))
def test_float_vectors_hold_special_values_and_both_sides_of_every_threshold(design):
    circuit, interface = design
    values = sensor_values(interface, make_vectors(circuit, interface, count=1).inputs)
    assert np.isnan(values).any(axis=0).all() and np.isposinf(values).any(axis=0).all()
    assert ((values == 0) & np.signbit(values)).any(axis=0).all()
    with np.errstate(all="ignore"):
        for threshold, sensor in zip(circuit.bit_thresholds, circuit.bit_sensors, strict=True):
            assert threshold in values[:, sensor] and np.nextafter(threshold, np.float32(-np.inf)) in values[:, sensor]


@given(designs(kinds=["bits"]))
def test_core_vectors_are_thermometer_codes(design):
    circuit, interface = design
    bits = make_vectors(circuit, interface, count=200).inputs.astype(int)
    same_sensor = np.diff(circuit.bit_sensors) == 0
    assert (np.diff(bits, axis=1)[:, same_sensor] <= 0).all()


def test_rollouts_and_the_reference_are_used_and_one_seed_gives_one_result():
    circuit = random_circuit(1, sensors=4, actions=2, awkward=False)
    interface = random_interface(circuit, "float32")
    states = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32)
    vectors = make_vectors(circuit, interface, observations=states, reference=lambda words: words[:, :2] % 7)
    assert len(vectors) == 10_000
    assert {row.tobytes() for row in states} <= {row.tobytes() for row in sensor_values(interface, vectors.inputs)}
    assert np.array_equal(vectors.outputs, vectors.inputs[:, :2] % 7)
    assert np.array_equal(vectors.inputs, make_vectors(circuit, interface, observations=states).inputs)
    with pytest.raises(ExportError, match="4 sensors"):
        make_vectors(circuit, interface, observations=states[:, :3])
    with pytest.raises(ExportError, match="2 words"):
        make_vectors(circuit, interface, reference=lambda words: words)
