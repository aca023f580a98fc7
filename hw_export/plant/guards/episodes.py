"""Where a policy goes, and what it does there, if it is held back no more than a safe set needs."""

from typing import NamedTuple

import numpy as np

from hw_export.circuit import Circuit
from hw_export.passes.dead import remove_dead
from hw_export.plant.guards.frame import Frame
from hw_export.plant.guards.levers import Levers
from hw_export.plant.guards.region import Rows
from hw_export.plant.guards.shape import drawn
from hw_export.plant.trajectory import Controller, read
from hw_export.ports import Interface
from hw_export.rules.sat.solver import Deadline

_EPISODES, _STEPS = 96, 150
_RESTLESS = 0.02  # how often a step draws an unknown or a set point anew


class Steps(NamedTuple):
    """Points of the set, with the used actions that the policy ``wanted`` and the nearest that are safe."""

    points: np.ndarray
    wanted: np.ndarray
    driven: np.ndarray


def play(frame: Frame, levers: Levers, rows: Rows, circuit: Circuit, interface: Interface, deadline: Deadline) -> Steps:
    """A sensor that no equation gives is drawn as it was in training."""
    plant, rng, controller = frame.plant, np.random.default_rng(0), Controller(remove_dead(circuit), interface)
    means, stds, low, high = np.array([(own.mean, own.std, own.low, own.high) for own in circuit.sensors]).T

    def draw() -> np.ndarray:
        free = (means + stds * rng.standard_normal((_EPISODES, len(means)))).clip(low, high)
        return np.hstack([drawn(plant.unknown, _EPISODES, rng), np.where(plant.sensed, 0.0, free)])

    states = starts = drawn(plant.start.clip(frame.window[:, :1], frame.window[:, 1:]), _EPISODES, rng)
    every, luck, memory, found = np.arange(len(rows.aims)), draw(), None, []
    for _ in range(_STEPS):
        deadline.check()
        luck = np.where(rng.random(luck.shape) < _RESTLESS, draw(), luck)
        actions, memory = controller.act(read(plant, states, luck), memory)
        points, wanted = frame.scaled(states), actions[:, levers.used]
        needs = rows.needs(points, every, 1, rows.margins / rows.strides / 2)
        for aim in dict.fromkeys(rows.aims):
            levels = needs[:, [own == aim for own in rows.aims]].max(axis=1).clip(0, 1)
            ends = np.array([levers.allowed(aim, level) for level in np.round(levels, 2).tolist()])
            actions[:, levers.used] = actions[:, levers.used].clip(ends[:, :, 0], ends[:, :, 1])
        found.append((points, wanted, actions[:, levers.used]))
        states = plant.advance(states, actions, luck[:, : len(plant.unknown)])
        # An episode may leave through an open end of the window.
        going = np.isfinite(states).all(axis=1) & (np.abs(frame.scaled(states)) <= 1 + 1e-9).all(axis=1)
        states = np.where(going[:, None], states, starts)
    return Steps(*map(np.vstack, zip(*found, strict=True)))
