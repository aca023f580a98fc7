"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk where a folder is writable.

    Kernels are serial: numba's thread pool clashes with torch's and does not survive a fork. Call each with one
    signature only, so that processes racing to fill the cache all write the same entry.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel's inner loop, where a call would cost too much. It is compiled only where it is reached."""
    return numba.njit(inline="always")(function)
