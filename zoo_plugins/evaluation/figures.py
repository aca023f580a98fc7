"""Returns as text."""

import math


def format_return(value: float, scale: float | None = None) -> str:
    """Write a return with one decimal, or with as many as three significant digits need. Zero has no sign.

    :param scale: The largest return in the same table, so that all of it has the same decimals.
    """
    size = abs(value if scale is None else scale)
    decimals = 2 - math.floor(math.log10(size)) if 0 < size < 10 else 1
    return f"{value + 0.0:.2e}" if decimals > 6 or abs(value) >= 1e9 else f"{round(value, decimals) + 0.0:.{decimals}f}"
