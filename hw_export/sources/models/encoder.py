"""A controller's thermometer and sums as the Circuit has them: on raw observations, with normalisation folded in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch as th

from hw_export.circuit import Circuit, Code, Sensor, Sum, Term
from hw_export.circuit.bisection import least_float
from hw_export.circuit.grid import Grid
from hw_export.circuit.parts import Direct, source_numbers
from hw_export.sources.models.saved_model import SavedModel
from sb3_dwc.law import Window, steps_from


def raw_thresholds(model: SavedModel) -> np.ndarray:
    """The threshold of each thermometer bit. Those on sums are whole numbers already."""
    controller = model.controller
    sensors, thresholds = controller.thermometer.sensors.numpy(), controller.thermometer.thresholds.numpy().copy()
    raw = np.isin(sensors, source_numbers(len(controller.sensors), 0)[Sensor])
    thresholds[raw] = _least_reaching(model, controller.normalizer, sensors[raw], thresholds[raw])
    return thresholds


def codes_and_sums(model: SavedModel) -> tuple[tuple[Code, ...], tuple[Sum, ...]]:
    """Only the codes that some term reads, without the low bits that all of their terms shift away."""
    sums = model.controller.sums
    if sums is None:
        return (), ()
    state = sums.integers()
    used = (state.weights != 0) & (state.shifts < state.bits[state.sensors])
    dropped = {int(i): int(state.shifts[used & (state.sensors == i)].min()) for i in np.unique(state.sensors[used])}
    levels = [np.arange(1, 1 << (state.bits[i] - low)) << low for i, low in dropped.items()]
    lengths = [len(own) for own in levels]
    sensors = np.repeat(np.array(list(dropped), np.int64), lengths)
    edges = np.split(_least_reaching(model, sums.codes, sensors, np.concatenate([[], *levels])), np.cumsum(lengths))
    places = {sensor: place for place, sensor in enumerate(dropped)}
    rows = np.stack([state.sensors, state.shifts, state.weights * used], axis=2).tolist()
    return tuple(map(Code, dropped, edges)), tuple(
        Sum(tuple(Term(places[i], shift - dropped[i], weight) for i, shift, weight in row if weight)) for row in rows
    )


def with_direct_paths(circuit: Circuit, model: SavedModel) -> Circuit:
    """Add a sum for each law. The codes that are new come last, so that the others choose the automatic ports."""
    codes, sums, actions = list(circuit.codes), list(circuit.sums), list(circuit.actions)

    def place(window: Window) -> int:
        def read(values: th.Tensor) -> th.Tensor:
            return th.from_numpy(steps_from(values.numpy(), np.array(window.origin), np.array(window.step)))

        levels = np.arange(1, 1 << window.bits)
        edges = _least_reaching(model, read, np.full(len(levels), window.column), levels)
        for number, own in enumerate(codes):
            if own.sensor == window.column and np.array_equal(own.edges, edges):
                return number
        codes.append(Code(window.column, edges))
        return len(codes) - 1

    for index, law in enumerate(model.controller.laws):
        if law:
            path, places = Direct(len(sums), law.shift, law.low, law.high, Grid(*law.word)), list(map(place, law.codes))
            sums.append(Sum(tuple(Term(places[code], shift, weight) for code, shift, weight in law.terms)))
            actions[index] = replace(actions[index], direct=path)
    return replace(circuit, codes=tuple(codes), sums=tuple(sums), actions=tuple(actions))


def _least_reaching(
    model: SavedModel, read: Callable[[th.Tensor], th.Tensor], sensors: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Bisect for the least raw float32 at which the policy's own ``read`` of each sensor reaches its level.

    Every step from the raw value to the comparison is monotonic, roundings and clips included. Solving for the
    threshold instead would be off by a few last bits.

    :param sensors: In rising order.
    """
    rungs = np.arange(len(sensors)) - np.searchsorted(sensors, sensors)
    probe = np.zeros((rungs.max(initial=0) + 1, len(model.controller.sensors)), dtype=np.float32)

    def reached(values: np.ndarray) -> np.ndarray:
        probe[rungs, sensors] = values
        return read(th.tensor(model.policy_input(probe))).numpy()[rungs, sensors] >= levels

    return least_float(reached, len(sensors))
