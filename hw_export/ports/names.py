"""The one way from a name, as a user types it, to a sensor or an action."""

import re
from collections import defaultdict
from collections.abc import Sequence

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, did_you_mean
from hw_export.files.text import clean
from hw_export.ports.interface import Interface


class Channels:
    """The sensors or the actions. Each goes by its position, its name in the circuit and that of its port.

    Letter case, and a space for an underscore, count only where they tell two channels apart.
    """

    def __init__(self, kind: str, own: Sequence[str], ports: Sequence[str] = ()) -> None:
        self.kind, self.names = kind, list(ports or own)
        self._exact: dict[str, set[int]] = defaultdict(set)
        self._loose: dict[str, set[int]] = defaultdict(set)
        for index, name in (*enumerate(own), *enumerate(ports)):
            self._exact[clean(name)].add(index)
            self._loose[_loose(name)].add(index)

    def named(self, key: str, place: str, positions: bool = True) -> int | None:
        """Return the channel that ``key`` stands for, if any. ``place`` starts the message if it could be two."""
        found = set(self._exact.get(key := clean(key)) or self._loose.get(_loose(key)) or ())
        if positions and re.fullmatch(r"\d{1,9}", key) and int(key) < len(self.names):
            found.add(int(key))
        if len(found) > 1:
            first, second = sorted(found)[:2]
            raise ExportError(f"{place}: {key!r} could be {self.kind} {first} or {second}. Use another of its names.")
        return found.pop() if found else None

    def index(self, key: str, place: str) -> int:
        """Return the channel that ``key`` stands for, or raise an ExportError that starts with ``place``."""
        if (index := self.named(key, place)) is None:
            raise self.unknown(key, place)
        return index

    def unknown(self, key: str, place: str, remedy: str = "") -> ExportError:
        listed = ", ".join(self.names) if len(self.names) <= 6 else f"{self.names[0]} to {self.names[-1]}"
        usual = f"Use a name ({listed}) or a position from 0 to {len(self.names) - 1}."
        # obs_9 is no misspelling of obs_0.
        others = (name for name in self._exact if re.sub(r"\d+", "0", name) != re.sub(r"\d+", "0", key))
        remedy = remedy or did_you_mean(key, others, usual)
        return ExportError(f"{place}: the circuit has no {self.kind} {key[:80]!r}. {remedy}")


def channels_of(circuit: Circuit, interface: Interface | None = None) -> tuple[Channels, Channels]:
    """Return the sensors and the actions. With an ``interface``, the names of its words serve too."""
    inputs, outputs = (interface.inputs, interface.outputs) if interface and interface.kind != "bits" else ((), ())
    return (
        Channels("sensor", [sensor.name for sensor in circuit.sensors], [port.name for port in inputs]),
        Channels("action", [action.name for action in circuit.actions], [port.name for port in outputs]),
    )


def _loose(name: str) -> str:
    return clean(name).casefold().replace(" ", "_")
