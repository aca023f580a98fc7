"""From ``READING:SET_POINT``, as a user types it, to two sensors, or to a sensor and a constant."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from hw_export.ports.names import Channels


@dataclass(frozen=True)
class Pair:
    """:param set_point: The position of its sensor, or None if it is the ``constant``."""

    reading: int
    set_point: int | None
    constant: float = 0.0


def read_pairs(track: Any, sensors: Channels) -> list[Pair]:
    """:param track: A text, or a list of texts or of ``(reading, set_point)``."""
    listed = track if isinstance(track, list | tuple) else [track]
    texts = [":".join(map(str, own)) if isinstance(own, list | tuple) else str(own) for own in listed]
    return list(dict.fromkeys(_pair(text, sensors) for text in texts))


def _pair(text: str, sensors: Channels) -> Pair:
    place, sides = f"--track {text[:80]}", [side.strip() for side in text.split(":")]
    if len(sides) != 2 or not all(sides):
        raise ValueError(
            f"{place}: write READING:SET_POINT, such as 0:1 for two sensors or 0:=1.5 for a constant, with a space "
            "between two pairs."
        )
    left, right = sides
    reading, constant = sensors.index(left, place), math.nan
    with suppress(ValueError):
        constant = float(right.removeprefix("="))
    as_constant = f"For a constant, write {left}:={right}."
    if right.isdecimal():
        if left.isdecimal() and constant >= len(sensors.names):
            raise ValueError(f"{place}: the sensors are 0 to {len(sensors.names) - 1}. {as_constant}")
        if not left.isdecimal() and constant < len(sensors.names) and constant != reading:
            raise ValueError(f"{place}: for sensor {right}, write {left}:{sensors.names[int(right)]}. {as_constant}")
    if math.isfinite(constant) and not (left.isdecimal() and right.isdecimal()):
        return Pair(reading, None, constant)
    if re.match(r"[=+.-]|\d.*\D", right) and sensors.named(right, place) is None:
        raise ValueError(f"{place}: {right[:80]!r} is no sensor and no number. Write a constant as in {left}:=1.5.")
    if (set_point := sensors.index(right, place)) == reading:
        raise ValueError(f"{place}: a sensor cannot follow itself. For a constant, write it as in {left}:=0.")
    return Pair(reading, set_point)
