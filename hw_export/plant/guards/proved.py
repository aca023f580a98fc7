"""A circuit whose guards the checker has accepted, and the record in its metadata by which it is proved again."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.carry import without_guards
from hw_export.circuit.guards import PLANT
from hw_export.errors import ExportError
from hw_export.plant.certificate import invariant_data, invariant_of
from hw_export.plant.guards.search import Search
from hw_export.plant.model import Plant
from hw_export.plant.plant_file import read_plant
from hw_export.plant.polytope import Polytope
from hw_export.plant.verifier import verify
from hw_export.ports import Interface
from hw_export.rules.rules_file import RulesSource
from hw_export.rules.sat.solver import Deadline, OutOfTime

SECONDS = 600.0


class Proved(NamedTuple):
    circuit: Circuit
    plant: Plant
    polytope: Polytope


def add_plant_guards(
    circuit: Circuit,
    interface: Interface,
    source: RulesSource | None,
    states: np.ndarray | None = None,
    seconds: float = SECONDS,
) -> Circuit:
    """Return the circuit with guards that are proved to keep the limits of a file's plant, if it has one.

    They replace those of an earlier plant, and carry what an export needs to prove them again.

    :param interface: The words that the proof is for.
    :param states: Values of the sensors, as ``[batch, sensors]``, at which the guards should seldom act. By
        default they spare the circuit's own episodes in the plant's equations.
    :param seconds: Of processor time, after which it refuses.
    """
    if source is None or (plant := read_plant(source, bare := without_plant(circuit), interface)) is None:
        return circuit
    return find_guards(plant, bare, interface, states, Deadline(seconds)).circuit


def check_room(circuit: Circuit, interface: Interface) -> None:
    """Refuse a circuit, so far without a plant's guards, that cannot take any."""
    if interface.kind == "bits":
        raise ExportError("A plant's limits are proved for words, and --input bits has none. Use int or float32.")
    if any(guard.name == PLANT for guard in circuit.guards):
        raise ExportError(
            f"A plant's guards go by the name {PLANT!r}, and so does a rule here. Rename the rule, and if the circuit "
            f"guards it already, add --drop guard={PLANT}."
        )


def find_guards(
    plant: Plant, circuit: Circuit, interface: Interface, states: np.ndarray | None, deadline: Deadline
) -> Proved:
    check_room(circuit, interface)
    try:
        guarded, polytope = Search(plant, circuit, interface, states, deadline).run()
    except OutOfTime:
        raise ExportError(
            "The plant's limits are undecided: no guards were found and proved in the time given. Raise --time-limit, "
            "or give the plant fewer states or more room between its start and its limits."
        ) from None
    return _recorded(guarded, plant, polytope)


def proved_again(
    plant: Plant, circuit: Circuit, interface: Interface, record: Any, deadline: Deadline
) -> Proved | None:
    """Return the proof that the circuit's guards keep a recorded set behind these words, if they do."""
    try:
        polytope, end = invariant_of(record.get("invariant")), time.process_time() + deadline.left
        sound = isinstance(polytope, Polytope) and verify(plant, circuit, interface, polytope, end) is None
    except ExportError:  # the set is damaged, or the guards do not fit the words
        return None
    return _recorded(circuit, plant, polytope) if sound and isinstance(polytope, Polytope) else None


def without_plant(circuit: Circuit) -> Circuit:
    if PLANT not in circuit.metadata:
        return circuit
    return replace(without_guards(circuit, [PLANT]), metadata=_unrecorded(circuit))


def _unrecorded(circuit: Circuit) -> dict[str, Any]:
    return {key: value for key, value in circuit.metadata.items() if key != PLANT}


def _recorded(circuit: Circuit, plant: Plant, polytope: Polytope) -> Proved:
    names = [*plant.sensor_names, *plant.action_names]
    record = {"plant": plant.text, "names": names, "invariant": invariant_data(polytope)}
    return Proved(replace(circuit, metadata=_unrecorded(circuit) | {PLANT: record}), plant, polytope)
