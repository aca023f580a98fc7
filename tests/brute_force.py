"""Deciding rules by trying every cell of a small circuit. It uses nothing of `hw_export.rules`."""

from dataclasses import replace
from math import inf, prod

import numpy as np
from random_circuits import random_circuit, random_interface

from hw_export.circuit import FLOAT32_MAX
from hw_export.ports import output_words

MOST_CELLS = 20_000


def small_design(seed, sums, guards, words, **more):
    """Return a circuit with plain names and at times a discrete sensor, and with ``words`` its ports."""
    rng = np.random.default_rng([seed, 2])
    circuit = random_circuit(seed, sensors=int(rng.integers(2, 5)), sums=sums, guards=guards, **more)
    sensors = [replace(sensor, name=f"obs_{i}") for i, sensor in enumerate(circuit.sensors)]
    if rng.random() < 0.3:
        middle = round(sensors[0].mean)
        sensors[0] = replace(sensors[0], low=middle - 3, high=middle + 2, integer=True)
    actions = tuple(replace(action, name=f"action_{i}") for i, action in enumerate(circuit.actions))
    circuit = replace(circuit, sensors=tuple(sensors), actions=actions)
    if not words:
        return circuit, None
    if seed % 6 == 5:
        return circuit, random_interface(circuit, "float32", seed)
    interface, ports = random_interface(circuit, "int", seed), []
    for port in interface.inputs:  # the same range in few enough words to try them all
        bits = min(port.bits, int(rng.integers(2, 6)))
        ports.append(replace(port, bits=bits, scale=port.scale * 2.0 ** (port.bits - bits)))
    return circuit, replace(interface, inputs=tuple(ports))


def act(circuit, interface, states):
    if interface is None:
        return circuit.predict(states)[0].astype(np.float64)
    if interface.kind == "float32":
        words = states.astype(np.float32).view(np.uint32).astype(np.int64)
    else:
        words = np.stack([port.quantize(own) for port, own in zip(interface.inputs, states.T, strict=True)], axis=1)
    answers = output_words(circuit, interface, words)
    return np.stack([port.value(column) for port, column in zip(interface.outputs, answers.T, strict=True)], axis=1)


def marks(circuit, index):
    """Every float32 at which the circuit's reading of a sensor may change."""
    found = [circuit.bit_thresholds[circuit.bit_sensors == index]]
    found += [code.edges for code in circuit.codes if code.sensor == index]
    found += [bound.thresholds for guard in circuit.guards for bound in guard.when if bound.source == index]
    values = np.unique(np.concatenate(found))
    return values[(values > -FLOAT32_MAX) & (values <= FLOAT32_MAX)]


def cells(circuit, interface, index, low, high):
    """Return the start, a value and the end of each stretch of a sensor's range in which the circuit sees no change."""
    sensor, low, high = circuit.sensors[index], max(low, -FLOAT32_MAX), min(high, FLOAT32_MAX)
    if sensor.integer:
        return np.array([[x, x, x] for x in range(int(sensor.low), int(sensor.high) + 1) if low <= x <= high], float)
    if interface is None or interface.kind == "float32":
        inner = marks(circuit, index)
        values = np.append(low, inner[(inner > np.float32(low)) & (inner <= np.float32(high))]).clip(low, high)
        above = values[1:].astype(np.float32)
        borders = (above.astype(np.float64) + np.nextafter(above, np.float32(-inf))) / 2
    else:
        port = interface.inputs[index]
        first, last = sorted(port.quantize(np.array([low, high])))
        values = np.sort(port.value(np.arange(first, last + 1)))
        values, borders = values.clip(low, high), (values[1:] + values[:-1]) / 2
    return np.stack([np.append(low, borders), values, np.append(borders, high)], axis=1)


def every_action(circuit, interface, box, weights=None, limits=None):
    """Return the actions in every cell that meets the box, and in which the weighted sum can be within its limits."""
    rows = [cells(circuit, interface, index, *ends) for index, ends in enumerate(box)]
    starts, values, ends = (
        np.stack(np.meshgrid(*(own[:, i] for own in rows)), -1).reshape(-1, len(rows)) for i in range(3)
    )
    if weights is not None:
        terms = np.stack([starts * weights, ends * weights])
        values = values[(terms.min(0).sum(1) <= limits[1]) & (terms.max(0).sum(1) >= limits[0])]
    return act(circuit, interface, values) if len(values) else None


def random_box(rng, circuit, interface):
    """Ends lie anywhere, on a threshold, a hair beside one, far out or at infinity."""

    def ends(index, reach):
        sensor, own = circuit.sensors[index], marks(circuit, index)
        if sensor.integer:
            first = rng.integers(sensor.low, sensor.high + 1)
            return [first - rng.choice([0, 0.5, 9]), first + rng.choice([0, 1, 2.5, inf])]
        pair = sensor.mean + (sensor.std or 1e-4) * (rng.normal() + reach * rng.standard_normal(2))
        if len(own) and rng.random() < 0.4:
            pair[0] = float(own[np.abs(own - pair[0]).argmin()]) * (1 + rng.choice([0, 0, 1e-9, -1e-9, -1e-7]))
        low, high = np.sort(pair.clip(-1e38, 1e38)).tolist()
        kinds = [(low, high), (low, high), (low, inf), (-inf, high), (-inf, inf), (-inf, inf), (low, low), (1e6, inf)]
        return list(kinds[rng.integers(len(kinds) if reach > 0.5 else 2)])

    for reach in 2 * 0.8 ** np.arange(50):
        box = [ends(index, reach) for index in range(len(circuit.sensors))]
        if prod(len(cells(circuit, interface, index, *own)) for index, own in enumerate(box)) <= MOST_CELLS:
            return box
    raise AssertionError("no small box")
