"""What the keys of a rule stand for: sensors, sums of sensors and actions."""

import re
from collections import defaultdict

from hw_export.circuit import Circuit, Sum
from hw_export.circuit.memory import rule_names
from hw_export.errors import ExportError, warn
from hw_export.ports import Interface
from hw_export.ports.names import Channels, channels_of
from hw_export.rules.rule import CHANGE, Weights

MAX_TERMS = 32
_FACTOR = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*[*\u00d7\u00b7]?\s*(\D.*)", re.IGNORECASE)


class Names:
    def __init__(self, circuit: Circuit, interface: Interface | None = None) -> None:
        """The ``sensors`` of a rule are all readings, so registers too. The ``ports`` are the true sensors alone."""
        self._circuit = circuit.core
        self.ports, self.actions = channels_of(circuit, interface)
        held = rule_names([own.rule for own in circuit.registers], self.ports.names, self.actions.names)
        self.sensors = Channels("sensor", [own.name for own in circuit.readings], [*self.ports.names, *held])
        names = (*self.sensors.names, *(sensor.name for sensor in circuit.sensors))
        self._hyphenated = {name.casefold() for name in names if "-" in name or "+" in name}

    def action(self, key: str, place: str) -> tuple[int, bool]:
        """Return the action, and whether the key stands for its change."""
        if (index := self.actions.named(key, place)) is not None:
            return index, False
        if self.sensors.named(key, place, positions=False) is not None:
            raise self.actions.unknown(key, place, "That is a sensor, and belongs under `when`.")
        match, remedy = re.fullmatch(r"(.+)[_ ](\D+?)", key), ""
        if match and (index := self.actions.named(match[1], place)) is not None:
            if f"_{match[2].casefold()}" == CHANGE:
                return index, True
            remedy = f"To limit how fast {match[1]} changes, write {match[1]}{CHANGE}."
        raise self.actions.unknown(key, place, remedy)

    def weights(self, key: str, place: str) -> Weights:
        """Read a sensor, one of the circuit's sums, or a sum that is written out, as ``obs_2 - 0.5 * obs_0``."""
        if (index := self.sensors.named(key, place)) is not None:
            return ((index, 1.0),)
        if match := re.fullmatch(r"sum_(\d{1,9})", key.casefold()):
            return self._own_sum(int(match[1]), place)
        text = re.sub("[\u2212\u2013]", "-", key[:4000])
        # Beside a name that holds a hyphen, only signs that stand between spaces count.
        spaced = any(name in text.casefold() for name in self._hyphenated)
        signs = r"(^[+-]|\s[+-]\s)" if spaced else r"(?<![\d.][eE])([+-])"
        parts = re.split(signs, text if text.startswith(("+", "-")) else f"+{text}")[1:]
        weights: dict[int, float] = {}
        for sign, term in zip(parts[::2], map(str.strip, parts[1::2]), strict=True):
            size, name = 1.0, term
            if self.sensors.named(term, place, positions=False) is None and (match := _FACTOR.fullmatch(term)):
                size, name = float(match[1]), match[2]
            if (sensor := self.sensors.named(name, place, positions=False)) is None:
                misplaced = self.actions.named(key, place, positions=False) is not None
                unknown = name if re.search(r"\s[+-]\s", text) else key
                raise self.sensors.unknown(unknown, place, "That is an action, and belongs under `then`." * misplaced)
            if sensor in weights or not 1e-30 < size < 1e30 or len(weights) == MAX_TERMS:
                raise ExportError(
                    f"{place}: a sum takes at most {MAX_TERMS} sensors, each once and with an ordinary weight other "
                    f"than 0. Mend {term[:80]!r}."
                )
            weights[sensor] = -size if "-" in sign else size
        return tuple(sorted(weights.items()))

    def formula(self, weights: Weights) -> str:
        terms = (
            f"{'+' if weight > 0 else '-'} {f'{abs(weight):g} * ' * (abs(weight) != 1)}{self.sensors.names[sensor]}"
            for sensor, weight in sorted(weights, key=lambda term: term[1] < 0)
        )
        return " ".join(terms).removeprefix("+ ")

    def _own_sum(self, index: int, place: str) -> Weights:
        sums = self._circuit.sums
        if index >= len(sums) or not (slopes := slopes_of(self._circuit, sums[index])):
            raise ExportError(
                f"{place}: the circuit has {len(sums)} sums, and no sum_{index} that varies. "
                "Write the sum out, as in `obs_2 - obs_0`."
            )
        # A circuit keeps only the ratios of the weights that it was given.
        unit = min(map(abs, slopes.values()))
        weights = tuple((sensor, float(f"{slope / unit:.6g}")) for sensor, slope in sorted(slopes.items()))
        if any(abs(weight) != 1 for _, weight in weights):
            warn(f"{place}: sum_{index} is read as {self.formula(weights)}. Write the sum out to set its scale.")
        return weights


def slopes_of(circuit: Circuit, own: Sum) -> dict[int, float]:
    """Return by how much a circuit's sum rises, on average, with one unit of each sensor."""
    slopes: dict[int, float] = defaultdict(float)
    for term in own.terms:
        code = circuit.codes[term.code]
        if term.shift < code.bits and (grid := code.grid(circuit.readings[code.sensor])):
            slopes[code.sensor] += term.weight / (grid[1] * 2**term.shift)
    return {sensor: slope for sensor, slope in slopes.items() if slope}
