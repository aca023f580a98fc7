"""Making sure that every equation has a value wherever the plant keeps its limits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hw_export.errors import ExportError
from hw_export.plant.calculation import Calculation
from hw_export.plant.equations import Equations

_MAX_BOXES, _MAX_CUTS = 2048, 40
# Whether a range is in the domain, what is wrong if it is not, and a second remedy.
_DOMAINS: dict[str, tuple[Callable[[Any, Any], Any], str, str]] = {
    "inverse": (lambda low, high: (low > 0) | (high < 0), "divides by a range that holds zero", "max(..., 0.001)"),
    "power": (lambda low, high: low >= 0, "takes a root of a range that goes below zero", "max(..., 0)"),
    "log": (lambda low, high: low > 0, "takes the logarithm of a range that reaches zero", "max(..., 0.001)"),
    "asin": (lambda low, high: (low >= -1) & (high <= 1), "takes asin or acos beyond -1 to 1", "clip(..., -1, 1)"),
}


def check_domains(equations: Equations, ranges: np.ndarray, names: list[str]) -> None:
    """Refuse a division, root or logarithm that may have no value while the inputs are within their ``ranges``."""
    risky = [
        (own, place)
        for own, place in zip(equations.operations, equations.places, strict=True)
        if own.kind in _DOMAINS and not (own.kind == "power" and own.numbers[0].denominator == 1)
    ]
    spans = Calculation(equations.operations, [own.arguments[0] for own, _ in risky]).bounds(list(map(tuple, ranges)))
    for (own, place), span in zip(risky, spans, strict=True):
        holds, fault, remedy = _DOMAINS[own.kind]
        if holds(*span) or _holds_everywhere(
            argument := Calculation(equations.operations, own.arguments), holds, ranges
        ):
            continue
        low, high = (end * (abs(end) > 1e-200) + 0.0 for end in span)
        read = ", ".join(names[position] for position in sorted(argument.inputs))
        remedy = f"Limit {read} further, under `keep` or `unknown`, or write {remedy}." if read else "Mend it."
        raise ExportError(f"{place}: this {fault} ({low:.4g} to {high:.4g}). {remedy}")


def _holds_everywhere(argument: Calculation, holds: Callable[[Any, Any], Any], ranges: np.ndarray) -> bool:
    """Bounds on a wide box are loose, so halve the boxes that fail."""
    boxes = ranges[None]
    wide = [own for own in sorted(argument.inputs) if np.isfinite(ranges[own]).all()]
    for cut in range(_MAX_CUTS):
        ((low, high),) = argument.bounds([tuple(own) for own in boxes.transpose(1, 2, 0)])
        boxes = boxes[~np.broadcast_to(holds(low, high), len(boxes))]
        if not wide or not 0 < len(boxes) <= _MAX_BOXES:
            break
        axis, lower, upper = wide[cut % len(wide)], boxes.copy(), boxes.copy()
        lower[:, axis, 1] = upper[:, axis, 0] = boxes[:, axis].mean(axis=1)
        boxes = np.concatenate([lower, upper])
    return not len(boxes)
