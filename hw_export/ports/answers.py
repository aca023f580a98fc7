"""The words that every back end must give.

They come from the circuit in the environment's units, and not from its lowering, so that they check the lowering too.
"""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.ports.interface import Interface, sensor_values
from hw_export.ports.lowering import lower


def output_words(circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
    """Map input words ``[batch, inputs]`` to output words ``[batch, outputs]``, both int64 and signed as their port."""
    return guard_words(lower(circuit, interface).circuit, interface, words, free_words(circuit, interface, words))


def guarded_flags(circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
    """Map input words to the hardware's ``guarded``, as bool ``[batch]``: whether a guard changes an output word."""
    return np.any(output_words(circuit, interface, words) != free_words(circuit, interface, words), axis=1)


def free_words(circuit: Circuit, interface: Interface, words: np.ndarray) -> np.ndarray:
    """Map input words to the policy's output words, before any guard."""
    if interface.kind == "bits":
        return circuit.popcounts(words)
    return _words(interface, circuit.head(circuit.popcounts(circuit.thermometer(sensor_values(interface, words)))))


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
