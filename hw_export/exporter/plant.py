"""The plant that an export is asked to keep within its limits: its words, and its guards, found or proved again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hw_export.circuit import Bound, Circuit, Guard, Limit
from hw_export.circuit.carry import carry_guards, with_only
from hw_export.circuit.guards import PLANT
from hw_export.errors import ExportError, warn
from hw_export.plant.guards.proved import Proved, check_room, find_guards, proved_again
from hw_export.plant.guards.window import bearing_ends
from hw_export.plant.loop import UNBOUNDED
from hw_export.plant.model import Plant
from hw_export.plant.plant_file import read_plant
from hw_export.ports import Interface
from hw_export.ports.layout import build_interface
from hw_export.rules.rules_file import RulesSource
from hw_export.rules.sat.solver import Deadline

Wording = Callable[[Circuit], Interface]
_FAR = 8  # times the span of a word, beyond which a sensor's bound only stands in for none


@dataclass(frozen=True)
class AskedPlant:
    """:param earlier: The circuit whose guards kept this plant's limits, if it is not given anew."""

    source: RulesSource
    earlier: Circuit | None

    def naming(self, wording: Wording) -> Wording:
        """Give the words that are left unnamed the names by which the earlier plant's equations know them."""
        names = _record(self.earlier).get("names") if self.earlier else None

        def named(circuit: Circuit) -> Interface:
            interface, count = wording(circuit), len(circuit.sensors)
            ports = interface.inputs + interface.outputs
            plain = [own.name for own in circuit.sensors] + [own.name for own in circuit.actions]
            if interface.kind == "bits" or not isinstance(names, list) or len(names) != len(ports):
                return interface
            taken = {port.name for port in ports}
            ports = tuple(
                replace(port, name=str(name)) if port.name == own and str(name) not in taken else port
                for port, own, name in zip(ports, plain, names, strict=True)
            )
            return Interface(interface.kind, ports[:count], ports[count:])

        return named

    def words(self, circuit: Circuit, wording: Wording) -> Interface:
        """Return words that reach the plant's limits, its start and the actions' bounds, where it may choose them."""
        check_room(circuit, usual := wording(circuit))
        plant, bounds = self._read(circuit, usual), []
        needed = bearing_ends(plant)
        for sensor, state in enumerate(plant.reads):
            if state is not None and needed[state].any() and usual.kind == "int":
                own, (low, high) = circuit.sensors[sensor], usual.inputs[sensor].span
                space = np.array([own.low, own.high], dtype=float)
                space[np.abs(space - (low + high) / 2) > _FAR * (high - low)] = np.nan
                ends = np.append(np.where(np.isfinite(plant.keep[state]), plant.keep[state], space), plant.start[state])
                ends = ends[np.isfinite(ends)]
                bounds += [Bound(sensor, low=end) for end in ends[ends > high].tolist()]
                bounds += [Bound(sensor, high=end) for end in ends[ends < low].tolist()]
        # Guards may need all of an action's range, however little of it the policy uses.
        actions = [(i, circuit.actions[i]) for i in plant.used_actions if not circuit.actions[i].discrete]
        pushes = [Limit(i, end, end) for i, own in actions for end in (own.low, own.high) if abs(end) < UNBOUNDED]
        reaching = Guard(PLANT, (Bound(0), *bounds), tuple(pushes))
        return wording(replace(circuit, guards=(*circuit.guards, reaching)))

    def prove(
        self,
        circuit: Circuit,
        interface: Interface,
        wording: Wording,
        wired: Interface | None,
        seconds: float,
    ) -> tuple[Proved, Interface]:
        """Return the proved circuit and its words. Earlier guards stay if they still hold.

        :param wired: The words of the earlier export.
        """
        deadline = Deadline(seconds)
        if self.earlier:
            own = with_only(self.earlier, [guard for guard in self.earlier.guards if guard.name == PLANT])
            guarded = carry_guards(own, circuit)
            # The plant's guards come last, as they do when they are found.
            guarded = replace(guarded, guards=tuple(sorted(guarded.guards, key=lambda guard: guard.name == PLANT)))
            # A student was priced on the words that its guards ask for.
            for words in [interface] if interface == wired else dict.fromkeys([wording(guarded), interface]):
                if proved := proved_again(self._read(circuit, words), guarded, words, _record(own), deadline):
                    return proved, words
        proved = find_guards(self._read(circuit, interface), circuit, interface, None, deadline)
        if self.earlier:
            warn(
                "The plant's guards no longer held with these words and rules, so new ones were found and proved.",
            )
        return proved, interface

    def _read(self, circuit: Circuit, interface: Interface) -> Plant:
        try:
            plant = read_plant(self.source, circuit, interface)
        except ExportError as error:
            if self.earlier is None:
                raise
            raise ExportError(
                f"The plant that the circuit keeps no longer fits it: {error} Give the plant again with --guard, or "
                f"add --drop guard={PLANT}."
            ) from None
        assert plant is not None
        return plant


def asked_plant(source: RulesSource | None, planted: Sequence[Circuit], circuit: Circuit, io: Any) -> AskedPlant | None:
    """Return the plant of ``--guard``, or else the one that the ``planted`` circuits pass on."""
    if source is not None and read_plant(source, circuit, build_interface(circuit, io=io)):
        return AskedPlant(source, None)
    texts = [_record(own).get("plant") for own in planted]
    if any(text != texts[0] for text in texts):
        raise ExportError(
            "The model and the folder keep the limits of different plants. Give one with --guard, or add --fresh to "
            "keep nothing of the folder."
        )
    return AskedPlant({"plant": texts[0] or {}}, planted[0]) if planted else None


def _record(circuit: Circuit) -> dict[str, Any]:
    return record if isinstance(record := circuit.metadata[PLANT], dict) else {}
