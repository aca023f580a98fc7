"""The lowered circuit, on integers, equals the circuit on the values that the words stand for."""

import numpy as np
from hypothesis import given, settings
from random_circuits import designs

from hw_export.ports import lower, sensor_values
from hw_export.ports.vectors import make_vectors

WORDS = ("int", "int", "float32")


@settings(max_examples=40)
@given(designs(WORDS, guards=3) | designs(WORDS, guards=3, sums=2))
def test_its_thermometer_and_its_regions_are_the_circuits(pair):
    circuit, interface = pair
    design, words = lower(circuit, interface), make_vectors(circuit, interface, 200).inputs
    keys = np.stack([source.keys(words[:, source.position]) for source in design.inputs], axis=1)
    bits, values = design.bits(keys), sensor_values(interface, words)
    assert np.array_equal(bits[:, : len(circuit.bit_sensors)], circuit.thermometer(values))
    regions = {id(guard): own for guard, own in design.thermometer.regions}
    for guard, inside in zip(design.circuit.guards, design.circuit.regions(values).T, strict=True):
        own = regions.get(id(guard))
        assert (inside == (own is not None and (bits[:, list(own)] == list(own.values())).all(axis=1))).all()
