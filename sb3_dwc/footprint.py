"""Refusing a controller that cannot be trained in this machine's memory, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from sb3_dwc.architecture import Architecture
from sb3_dwc.sensors import Sensors
from sb3_dwc.thermometer import ladder_lengths

_BATCH = 256
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Bytes of physical memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _scores(architecture: Architecture, inputs: int, luts: int, wiring: str) -> int:
    per_pin = {"dense": inputs, "candidates": architecture.candidates, "random": 0}[wiring]
    return luts * architecture.lut_inputs * per_pin


def stored_numbers(architecture: Architecture, sensors: Sensors, groups: int) -> int:
    """A lower bound on the numbers in a controller's ``state_dict``, and close to them when they are many."""
    lengths, sums = ladder_lengths(sensors, architecture), architecture.sums
    count = sum(lengths) + len(sensors)
    if isinstance(sums, int | list):
        count += len(sensors) * (len(sensors) + (3 * sums if isinstance(sums, int) else 0))
    for inputs, luts, wiring in architecture.layer_shapes(sum(lengths), groups):
        count += luts * 2**architecture.lut_inputs + _scores(architecture, inputs, luts, wiring)
    return count


def check_memory(architecture: Architecture, sensors: Sensors, groups: int) -> None:
    # A value, its gradient, Adam's two moments, and two for temporaries or a target copy.
    floats, dense = 6 * stored_numbers(architecture, sensors, groups), 0
    input_bits = sum(ladder_lengths(sensors, architecture))
    for inputs, luts, wiring in architecture.layer_shapes(input_bits, groups):
        pins = luts * architecture.lut_inputs
        floats += _BATCH * (2 * luts if architecture.kernels else inputs + pins * (4 + architecture.candidates))
        dense += 6 * _scores(architecture, inputs, luts, wiring) * (wiring == "dense")
    limit = memory_limit()
    if 4 * floats > limit:
        remedy = (
            'Use wiring="candidates", or "random" for the widest layer' if 2 * dense > floats else "Narrow lut_layers"
        )
        raise ValueError(
            f"Training lut_layers={list(architecture.lut_layers)} on {input_bits:,} input bits needs about "
            f"{4 * floats / 1e9:,.0f} GB of memory, and this machine has {limit / 1e9:,.0f} GB. {remedy}."
        )
