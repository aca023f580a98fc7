"""Playing a circuit against a plant's equations, and the record of an episode that breaks a limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.parts import finite
from hw_export.plant.model import Plant
from hw_export.ports import Interface
from hw_export.ports.answers import Answers
from hw_export.ports.words import Words

BEYOND = -1e-9  # a slack above this could be rounding


@dataclass(frozen=True)
class Trajectory:
    """An episode whose last state breaks a limit. Each field has a value for each step, by name.

    :param limit: What breaks its limit, and ``value`` its value then.
    :param states: From the start to the last state, as ``unknowns`` are. The others lack that last step.
    :param readings: What the sensors give, with their ``noise`` and before any words.
    :param actions: What the circuit answers, as the plant gets it.
    """

    limit: str
    value: float
    states: dict[str, list[float]]
    unknowns: dict[str, list[float]]
    noise: dict[str, list[float]]
    readings: dict[str, list[float]]
    actions: dict[str, list[float]]

    @property
    def steps(self) -> int:
        return len(next(iter(self.states.values()))) - 1


class Controller:
    """A circuit on a batch of episodes, through the words of an ``interface`` if there is one."""

    def __init__(self, circuit: Circuit, interface: Interface | None) -> None:
        self._circuit = circuit
        self._ported = (Words(circuit, interface), Answers(circuit, interface)) if interface else None

    def act(self, readings: np.ndarray, memory: Any) -> tuple[np.ndarray, Any]:
        """Map ``[batch, sensors]`` to float64 ``[batch, actions]``. A memory of None starts the episodes."""
        circuit = self._circuit
        if self._ported:
            words, answers = self._ported
            outputs, _, memory = answers.step(words.of_sensors(readings), memory)
            actions = words.decode(outputs).reshape(len(readings), -1)
        else:
            values, memory = circuit.recall(finite(readings), memory)
            actions = circuit.clamp(values, circuit.free_actions(values)).astype(circuit.action_dtype)
            memory = circuit.memory.driven(memory, actions) if circuit.registers else memory
        return actions.astype(np.float64), memory


def read(plant: Plant, states: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """:param luck: The unknowns, and then for each sensor its noise, or its value if no equation gives that."""
    unknowns, added = np.split(luck, [len(plant.unknown)], axis=1)
    return np.where(plant.sensed, plant.sense(states, unknowns), 0.0) + added


def replay(plant: Plant, controller: Controller, start: np.ndarray, lucks: np.ndarray) -> Trajectory | None:
    """Play one episode with a row of ``lucks`` for each step, and return it if it breaks a limit."""
    states, readings, actions, memory = [start], list[np.ndarray](), list[np.ndarray](), None
    for luck in lucks[:, None]:
        state, unknown = states[-1][None], luck[:, : len(plant.unknown)]
        if not np.isfinite(state).all():
            return None
        if plant.slack(state, unknown)[0] < BEYOND:
            break
        readings.append(read(plant, state, luck)[0])
        action, memory = controller.act(readings[-1][None], memory)
        actions.append(action[0])
        states.append(plant.advance(state, action, unknown)[0])
    else:
        return None

    def named(names: tuple[str, ...], rows: Any) -> dict[str, list[float]]:
        return dict(zip(names, np.reshape(rows, (len(rows), len(names))).T.tolist(), strict=True))

    unknowns, added = np.split(lucks[: len(states)], [len(plant.unknown)], axis=1)
    noise = named(plant.sensor_names, added[:-1])
    return Trajectory(
        *plant.tightest(state, unknown),
        states=named(plant.states, states),
        unknowns=named(plant.unknown_names, unknowns),
        noise={name: noise[name] for name, own in zip(noise, plant.sensed * plant.noise, strict=True) if own},
        readings=named(plant.sensor_names, readings),
        actions=named(plant.action_names, actions),
    )
