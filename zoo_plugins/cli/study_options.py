"""The options of the engineer's view, which `evaluate` and `report` share."""

import argparse
import math
from typing import Any

import numpy as np

from hw_export.console.arguments import literal

_NAMES = ("track", "against", "dt", "band", "upset_at")
_RANGE_POINTS = 5


def add_study_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("how it follows its set points")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    group.add_argument(
        "--track", **several, metavar="READING:SET_POINT", help="sensors by name or position; 0:=1.5 for a constant"
    )
    group.add_argument("--against", metavar="TEACHER", help="play this controller too, on the same seeds")
    group.add_argument(
        "--vary", **several, type=_values, metavar="KEY:VALUES", help="an argument of gym.make, as m:1,2,4 or m:1..4"
    )
    group.add_argument("--dt", type=float, metavar="SECONDS", help="of one step (default: the environment's dt)")
    group.add_argument("--band", type=float, metavar="PERCENT", help="for the settling time (default: 2)")
    group.add_argument(
        "--upset-at", type=int, nargs="*", metavar="STEP", help="where a load changes (default: found in the readings)"
    )
    return group


def study_options(args: argparse.Namespace) -> dict[str, Any]:
    vary: dict[str, list[Any]] = {}
    for key, values in args.vary or ():
        vary.setdefault(key, []).extend(values)
    return {name: getattr(args, name) for name in _NAMES} | {"vary": vary or None}


def _values(text: str) -> tuple[str, list[Any]]:
    key, _, listed = text.partition(":")
    wrong = argparse.ArgumentTypeError(f"write {text!r} as KEY:V1,V2,... or KEY:LOW..HIGH, for example mass:1..3")
    if not key.isidentifier() or not all(part.strip() for part in listed.split(",")):
        raise wrong
    if ".." in listed and "/" not in listed:
        ends = [literal(end) for end in listed.split("..")]
        if len(ends) != 2 or not all(type(end) in (int, float) and math.isfinite(end) for end in ends):
            raise wrong
        values = [float(f"{value:.12g}") for value in np.linspace(ends[0], ends[1], _RANGE_POINTS)]
        are_whole = all(type(end) is int for end in ends) and all(value.is_integer() for value in values)
        return key, list(dict.fromkeys(map(int, values) if are_whole else values))
    values = literal(f"[{listed}]")
    return key, values if isinstance(values, list) else [literal(part.strip()) for part in listed.split(",")]
