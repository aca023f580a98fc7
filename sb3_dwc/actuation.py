"""What a distilled controller has between its head and the plant: a scale of its own, and its teacher's guards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hw_export.circuit import Circuit


@dataclass(frozen=True)
class Actuation:
    """
    :param knots: For each continuous action, some rising values of the head's tanh, and the actions that they stand
        for. Straight lines join them, in place of SB3's one line between the space's bounds.
    :param whole: Whether actions are then rounded to whole numbers.
    :param guards: The text of a circuit.json that holds them. The circuit's own code clamps, as in an export.
    :param io: The words that it was made for, as the contents of an ``--io`` file.
    """

    knots: Sequence[Sequence[Sequence[float]]] = ()
    whole: bool = False
    dtype: str = "float32"
    guards: str = ""
    io: Mapping[str, Any] = field(default_factory=dict)

    def _along(self, values: np.ndarray, direction: int) -> np.ndarray:
        columns = zip(values.reshape(-1, len(self.knots)).T, self.knots, strict=True)
        mapped = [np.interp(own, *np.array(knots)[::direction]) for own, knots in columns]
        return np.stack(mapped, axis=1).reshape(values.shape)

    def unscale(self, scaled: np.ndarray) -> np.ndarray:
        actions = self._along(scaled, 1)
        return (np.rint(actions) if self.whole else actions).astype(self.dtype)

    def scale(self, actions: np.ndarray) -> np.ndarray:
        return self._along(actions, -1).astype(np.float32)

    @cached_property
    def guard_circuit(self) -> "Circuit":
        from hw_export.circuit.json_file import parse_circuit

        return parse_circuit(self.guards, "The model's record of its guards")

    def guarded(self, values: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return what the guards make of the actions at flat ``[batch, columns]``. Their registers come first there."""
        if not self.guards:
            return actions
        circuit = replace(self.guard_circuit, action_dtype=actions.dtype.name)
        values = values[:, : len(circuit.readings)]
        return circuit.clamp(values, actions.reshape(len(values), -1)).astype(actions.dtype).reshape(actions.shape)

    def with_guards(self, circuit: "Circuit") -> "Circuit":
        from hw_export.circuit.carry import carry_guards

        return carry_guards(self.guard_circuit, circuit) if self.guards else circuit
