"""The three forms of the ``sums`` option, and their checks.

- A count: that many sums are learnt.
- A list such as ``[{2: 1, 0: -1}]``: the weights are given, and the codes and thresholds follow the statistics.
- A *design*, in which every integer is fixed: ``{"codes": [(sensor, exponent, base, bits), ...], "terms": [[(sensor,
  shift, weight), ...], ...], "thresholds": [[...], ...]}``, with one list of terms and one of thresholds for each sum.
  A code may end in a ``unit`` and an ``origin``. It then reads ``(x - origin) / unit``, and so stands on any grid.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from sb3_dwc.checks import integer, number

SumsOption: TypeAlias = int | Sequence[Mapping[Any, float]] | Mapping[str, Any] | None

MAX_SUMS, MAX_TERMS, MAX_ALL_TERMS = 4096, 32, 16_384
MAX_CODE_BITS, MAX_EXPONENT, MAX_BASE = 12, 127, 2**40
MAX_TOTAL = 2**24  # float32 holds every whole number up to here
DEFAULT_TERMS = 4


def checked_sums(sums: Any, terms: Any) -> tuple[Any, int | None]:
    """Return ``sums`` as plain data, or None if there are none, and the most terms that one of them has."""
    limit = MAX_TERMS if terms is None else integer("sum_terms", terms, 1, MAX_TERMS)
    if sums is None:
        if terms is not None:
            raise ValueError("sum_terms does nothing by itself: add sums=16 to learn 16 sums, or remove it.")
        return None, None
    if isinstance(sums, Integral):
        sums = count = integer("sums", sums, 0, MAX_SUMS)
        sizes = [DEFAULT_TERMS if terms is None else limit] * count
    elif isinstance(sums, list | tuple):
        sums = [given_sum(weights, "sums") for weights in sums]
        sizes = [len(weights) for weights in sums]
    elif isinstance(sums, Mapping) and sums.keys() == {"codes", "terms", "thresholds"}:
        sums = _design(sums)
        sizes = [len(own) for own in sums["terms"]]
    else:
        raise ValueError(
            f"sums must be a count such as 16, or a list of weights by sensor such as [{{2: 1, 0: -1}}]; got {sums!r}."
        )
    if not sizes:
        return None, None
    if max(sizes) > limit:
        raise ValueError(f"A sum has {max(sizes)} terms, and sum_terms allows {limit}: give it fewer sensors.")
    if len(sizes) > MAX_SUMS or sum(sizes) > MAX_ALL_TERMS:
        raise ValueError(f"A controller has at most {MAX_SUMS:,} sums and {MAX_ALL_TERMS:,} terms: ask for fewer.")
    return sums, max(1, *sizes)


def given_sum(weights: Any, option: str) -> dict[str, float]:
    if not isinstance(weights, Mapping):
        raise ValueError(f"Each of {option} must map sensors to weights, as {{2: 1, 0: -1}} does; got {weights!r}.")
    # Keys become text, as JSON would make them.
    checked = {
        str(key): number(f"The weight of sensor {key!r} in {option}", w, -1e30, 1e30) for key, w in weights.items()
    }
    if len(checked) < len(weights):
        raise ValueError(f"The sum {weights!r} names a sensor twice: give each sensor one weight.")
    if not any(checked.values()):
        raise ValueError(f"The sum {weights!r} is always 0: give it a weight other than 0.")
    return {key: weight for key, weight in checked.items() if weight}


def weight_matrix(sums: Sequence[Mapping[str, float]], names: list[str], option: str = "sums") -> np.ndarray:
    """Given sums as ``[sums, sensors]``. A sensor goes by its place in the flat observation, or by its name."""
    places = {key: place for place, name in enumerate(names) for key in (name, str(place))}
    matrix = np.zeros((len(sums), len(names)))
    for row, weights in zip(matrix, sums, strict=True):
        for key, weight in weights.items():
            if key not in places:
                raise ValueError(
                    f"{option} names sensor {key}, which the observation lacks: use a number from 0 to "
                    f"{len(names) - 1}, or a name from {names[0]} to {names[-1]}."
                )
            if row[places[key]]:
                raise ValueError(f"A sum names {names[places[key]]} twice: give each sensor one weight.")
            row[places[key]] = weight
    return matrix


def _rows(what: str, rows: Any, **limits: tuple[int, int]) -> list[list[int]]:
    if any(len(row) != len(limits) for row in rows):
        raise ValueError(f"Each {what} of a design of sums must be ({', '.join(limits)}).")
    return [[integer(f"A {what}'s {k}", v, *limits[k]) for k, v in zip(limits, row, strict=True)] for row in rows]


def _grid(code: Sequence[Any]) -> list[float]:
    if len(code) == 4:
        return []
    return [number("A code's unit", code[4], 1e-60, 1e60), number("A code's origin", code[5], -1e60, 1e60)]


def _design(design: Mapping[str, Any]) -> dict[str, Any]:
    sensor, total = (0, 2**31), (-MAX_TOTAL, MAX_TOTAL)
    grid = {"exponent": (-MAX_EXPONENT, MAX_EXPONENT), "base": (-MAX_BASE, MAX_BASE), "bits": (1, MAX_CODE_BITS)}
    try:
        codes: Any = _rows(
            "code", [own[:4] if len(own) == 6 else own for own in design["codes"]], sensor=sensor, **grid
        )
        codes = [own + _grid(given) for own, given in zip(codes, design["codes"], strict=True)]
        terms = [_rows("term", own, sensor=sensor, shift=(0, MAX_CODE_BITS), weight=total) for own in design["terms"]]
        thresholds = [[integer("A threshold on a sum", t, *total) for t in own] for own in design["thresholds"]]
    except TypeError:
        raise ValueError("The codes, terms and thresholds of a design of sums must be lists of lists.") from None
    tops = {code[0]: 2 ** code[3] - 1 for code in codes}
    if len(tops) < len(codes) or any(term[0] not in tops for own in terms for term in own):
        raise ValueError("A design of sums must give exactly one code for each sensor that its terms name.")
    if len(thresholds) != len(terms) or not all(own and own == sorted(own) for own in thresholds):
        raise ValueError("A design of sums must give each sum a list of one or more thresholds, in rising order.")
    if any(sum(abs(weight) * (tops[i] >> shift) for i, shift, weight in own) >= MAX_TOTAL for own in terms):
        raise ValueError("A sum of this design can reach 2**24: use smaller weights or larger shifts.")
    return {"codes": codes, "terms": terms, "thresholds": thresholds}
