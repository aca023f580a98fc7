"""The words that every back end must give.

They come from the circuit in the environment's units, and not from its lowering, so that they check the lowering too.
With registers, rows of input words are consecutive steps. ``starts`` tells which rows follow a reset; the first does.
"""

from typing import Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.memory import LastAction, State
from hw_export.ports.interface import Interface, float_sensors, sensor_values
from hw_export.ports.lowering import fit


def output_words(
    circuit: Circuit, interface: Interface, words: np.ndarray, starts: np.ndarray | None = None
) -> np.ndarray:
    """Map input words ``[batch, inputs]`` to output words ``[batch, outputs]``, both int64 and signed as their port."""
    answers = Answers(circuit, interface)
    return answers.of_readings(answers.readings(words, starts))[0]


def guarded_flags(
    circuit: Circuit, interface: Interface, words: np.ndarray, starts: np.ndarray | None = None
) -> np.ndarray:
    """Map input words to the hardware's ``guarded``, as bool ``[batch]``: whether a guard changes an output word."""
    answers = Answers(circuit, interface)
    return answers.of_readings(answers.readings(words, starts))[1]


def readings_interface(circuit: Circuit, interface: Interface) -> Interface:
    """Return ports that carry all that a policy reads: with registers, each of ``readings`` as a float32."""
    return float_sensors(circuit.core, interface.outputs) if circuit.registers else interface


class Answers:
    """The circuit behind its words, with its guards and starts fitted to them."""

    def __init__(self, circuit: Circuit, interface: Interface) -> None:
        self._core, self._ports, self._inner = circuit.core, interface, readings_interface(circuit, interface)
        self._fitted = fit(circuit, interface)
        self._feeds_back = any(isinstance(own.rule, LastAction) for own in circuit.registers)

    def step(
        self, words: np.ndarray, state: Any = None, episode_start: Any = None
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """Take one step of a batch of episodes, as ``predict`` does. Return the output words, guarded and the state."""
        if self._fitted.registers:
            words, state = self._recall(words, self._fitted.memory.resumed(state, episode_start, len(words)))
        return *self.of_readings(words), state

    def readings(self, words: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Map consecutive rows of input words to words of ``readings_interface``."""
        if not self._fitted.registers:
            return words
        firsts = np.union1d(0, np.flatnonzero(False if starts is None else starts))
        lengths, found = np.diff(firsts, append=len(words)), np.zeros((len(words), len(self._inner.inputs)), np.int64)
        state = self._fitted.memory.start(len(firsts))
        for step in range(lengths.max()):  # all episodes side by side
            if not (running := step < lengths).all():
                firsts, lengths, state = firsts[running], lengths[running], State(*(part[running] for part in state))
            found[firsts + step], state = self._recall(words[firsts + step], state)
        return found

    def of_readings(self, readings: np.ndarray, free: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the output words and guarded. ``free`` are the words before any guard, by default the circuit's."""
        free = free_words(self._core, self._inner, readings) if free is None else free
        outputs = guard_words(self._fitted.core, self._inner, readings, free)
        return outputs, np.any(outputs != free, axis=1)

    def _recall(self, words: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        fitted, sensors = self._fitted, sensor_values(self._ports, words)
        values, state = fitted.memory.step(state, sensors)
        values = np.concatenate([sensors, values], axis=1)
        if self._feeds_back:
            state = fitted.memory.driven(state, fitted.clamp(values, fitted.free_actions(values)))
        return values.view(np.uint32).astype(np.int64), state


def free_words(circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
    """Map input words to the output words of a circuit without registers, before any guard."""
    if interface.kind == "bits":
        return circuit.popcounts(words)
    return _words(interface, circuit.free_actions(sensor_values(interface, words)))


def guard_words(fitted: Circuit, interface: Interface, words: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return what fitted guards make of ``outputs``, the policy's answers to the input ``words``."""
    if not fitted.guards:
        return outputs
    columns = []
    for action, port, own in zip(fitted.actions, interface.outputs, outputs.T, strict=True):
        if action.discrete:
            choices = port.quantize(np.arange(len(action.groups)))
            columns.append((order := choices.argsort())[choices.searchsorted(own, sorter=order)])
        else:
            columns.append(port.value(own))
    actions = np.stack(columns, axis=1)
    clamped = fitted.clamp(sensor_values(interface, words), actions)
    return np.where(clamped == actions, outputs, _words(interface, clamped))


def _words(interface: Interface, actions: np.ndarray) -> np.ndarray:
    return np.stack([port.quantize(actions[:, i]) for i, port in enumerate(interface.outputs)], axis=1)
