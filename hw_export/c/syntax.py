"""Pieces of C99 text: integer types, constant arrays, identifiers and safe comments."""

import json
import re
from collections.abc import Iterable

import numpy as np

_COLUMNS = 110


def integer_type(lowest: int, highest: int) -> str:
    """The narrowest type that holds the range."""
    for bits in (8, 16, 32):
        if lowest >= 0 and highest < 1 << bits:
            return f"uint{bits}_t"
        if lowest >= -(1 << (bits - 1)) and highest < 1 << (bits - 1):
            return f"int{bits}_t"
    return "int64_t"


def array(name: str, values: np.ndarray, hexadecimal: bool = False, attribute: str = " IN_FLASH") -> str:
    """A constant array of one or two dimensions, of the narrowest type. An empty one gets a row of zeros."""
    values = np.asarray(values, dtype=np.int64)
    if len(values) == 0:
        values = np.zeros((1, *values.shape[1:]), dtype=np.int64)
    number = "0x{:08x}".format if hexadecimal else str
    if values.ndim == 1:
        body = _wrap(list(map(number, values.tolist())))
    else:
        rows = ["{" + _wrap(list(map(number, row))).replace("\n", "\n ") + "}" for row in values.tolist()]
        body = _wrap(rows)
    size = "".join(f"[{length}]" for length in values.shape)
    return f"static const {integer_type(values.min(), values.max())} {name}{size}{attribute} = {{\n    {body}\n}};"


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct upper-case words, one per name, to follow a prefix."""
    taken: dict[str, None] = {}
    for index, name in enumerate(names):
        word = re.sub(r"[^A-Z0-9]+", "_", name.upper())[:40].strip("_") or str(index)
        while word in taken:
            word += f"_{index}"
        taken[word] = None
    return list(taken)


def quote(name: str) -> str:
    """A user's name for a comment: one line of ASCII that can neither end the comment nor form a trigraph."""
    return re.sub(r"[*?\x7f]", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name[:200]))


def _wrap(items: list[str]) -> str:
    per_line = max(1, _COLUMNS // (max(map(len, items)) + 2))
    return ",\n    ".join(", ".join(items[start : start + per_line]) for start in range(0, len(items), per_line))
