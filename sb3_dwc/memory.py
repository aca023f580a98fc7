"""Refusing a controller that cannot be trained in this machine's memory, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from sb3_dwc.architecture import Architecture

_BATCH = 256
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Bytes of physical memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(architecture: Architecture, input_bits: int, groups: int) -> None:
    floats = dense = 0
    for inputs, luts, wiring in architecture.layer_shapes(input_bits, groups):
        pins = luts * architecture.lut_inputs
        # A value, its gradient, Adam's two moments, and two for temporaries or a target copy.
        scores = 6 * pins * {"dense": inputs, "candidates": architecture.candidates, "random": 0}[wiring]
        activations = _BATCH * (2 * luts if architecture.kernels else inputs + pins * (4 + architecture.candidates))
        floats += 6 * luts * 2**architecture.lut_inputs + scores + activations
        dense += scores * (wiring == "dense")
    limit = memory_limit()
    if 4 * floats > limit:
        remedy = (
            'Use wiring="candidates", or "random" for the widest layer' if 2 * dense > floats else "Narrow lut_layers"
        )
        raise ValueError(
            f"Training lut_layers={list(architecture.lut_layers)} on {input_bits:,} input bits needs about "
            f"{4 * floats / 1e9:,.0f} GB of memory, and this machine has {limit / 1e9:,.0f} GB. {remedy}."
        )
