"""Where the registers go."""

import itertools
from collections.abc import Sequence

from hw_export.verilog.options import RtlOptions
from hw_export.verilog.parts import family_of
from hw_export.verilog.step import Step


def place_registers(steps: Sequence[Step], options: RtlOptions) -> tuple[list[int], float]:
    """Return how many registers precede each step and follow the last, and the slowest stage's delay in ns.

    The first register goes on the outputs. Further ones split the steps so that the slowest stage is as fast as can
    be. Any left when each step is a stage go on the inputs (one) and the outputs.
    """
    family = family_of(options.part)
    delays = [family.logic_ns(step.luts, step.carry_bits) for step in steps]
    # A stage's delay is the sum of some run of steps, so the best limit is one of those sums.
    limits = sorted({total for start in range(len(delays)) for total in itertools.accumulate(delays[start:])})
    limits = [limit for limit in limits if limit >= max(delays)] or [0.0]
    latency = options.pipeline
    if latency is None:
        latency = 1 + len(_cuts(delays, max(1000 / options.clock_mhz - family.overhead_ns, limits[0])))
    limit = next(limit for limit in limits if len(_cuts(delays, limit)) < max(latency, 1))

    registers = [0] * (len(steps) + 1)
    # Spare registers cost least late in the path, where it is narrow.
    wanted = dict.fromkeys([len(steps), *_cuts(delays, limit), *reversed(range(len(steps)))])
    for position in list(wanted)[:latency]:
        registers[position] = 1
    registers[-1] += latency - sum(registers)
    return registers, limit + family.overhead_ns


def _cuts(delays: Sequence[float], limit: float) -> list[int]:
    """Return the steps that start a new stage, when each stage takes all it can."""
    cuts, total = [], 0.0
    for position, delay in enumerate(delays):
        total += delay
        if total > limit:
            cuts.append(position)
            total = delay
    return cuts
