"""Where the registers go."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import replace

from hw_export.fpga.parts import family_of
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import Bit, Step


def place_registers(steps: Sequence[Step], options: RtlOptions) -> tuple[list[int], float]:
    """Return how many registers precede each step and follow the last, and the slowest stage's delay in ns.

    The first register goes on the outputs, and further ones between steps. With a fixed count they make the slowest
    stage as fast as can be; with auto, fast enough for the clock. Within that, they take the fewest flip-flops.
    Any left when each step is a stage go on the inputs (one) and the outputs.
    """
    family = family_of(options.part)
    delays = [family.logic_ns(step.luts, step.carry_bits) for step in steps]
    opening = [family.logic_ns(max(step.luts, step.opening_luts), step.carry_bits) for step in steps]
    # From each step, the delay of a stage that holds it alone, it and the next, and so on.
    runs = [list(itertools.accumulate(delays[start + 1 :], initial=own)) for start, own in enumerate(opening)]
    slowest_step = max(opening, default=0.0)
    if options.pipeline is None:
        limit = max(1000 / options.clock_mhz - family.overhead_ns, slowest_step)
        latency = _stages(runs, limit)
    else:
        latency = options.pipeline
        # The best limit is the delay of some run of steps.
        limits = sorted({total for run in runs for total in run if total >= slowest_step}) or [0.0]
        limit = limits[bisect_left(limits, True, key=lambda total: _stages(runs, total) <= max(latency, 1))]

    most = sum(not step.beside for step in steps)
    cuts = _cheapest_cuts(steps, runs, limit, min(max(latency, 1), most))
    registers = [int(position in cuts) for position in range(len(steps) + 1)]
    if latency > most > 0:
        registers[0] = 1
    registers[-1] = latency - sum(registers[:-1])
    slowest = max((runs[start][end - start - 1] for start, end in itertools.pairwise([0, *cuts])), default=0.0)
    return registers, slowest + family.overhead_ns


def place_around(ahead: Sequence[Step], core: Sequence[Step], options: RtlOptions) -> tuple[list[int], float]:
    """Do the same for steps that end in the memory, and the core behind. The memory is a cycle, but is not listed."""
    splits: list[tuple[int | None, int | None]] = [(None, None if core else 0)]
    if (latency := options.pipeline) is not None:
        splits = [(own, latency - own) for own in range(1, min(latency, len(ahead)) + 1)]
    ways = []
    for split in splits:
        (first, early), (second, late) = (
            place_registers(steps, replace(options, pipeline=own))
            for steps, own in zip((ahead, core), split, strict=True)
        )
        ways.append((first[:-1] + second, max(early, late)))
    return min(ways, key=lambda way: way[1])


def waiting_bits(steps: Sequence[Step], registers: Sequence[int], results: Sequence[Bit]) -> int:
    """Return how often a bit passes three registers or more, or 32 further ones, with no step reading it."""
    cycles, made = list(itertools.accumulate(registers)), dict[str, int]()
    last, count = dict[Bit, int](), 0
    for cycle, step in itertools.zip_longest(cycles, steps):
        read = [Bit(bus, position) for bus, own in step.reads.items() for position in own] if step else results
        for bit in (bit for bit in read if bit.bus):
            waited, last[bit] = cycle - last.get(bit, made.get(bit.bus, 0)), cycle
            count += math.ceil(waited / 32) * (waited > 2)
        made |= dict.fromkeys(step.widths if step else (), cycle)
    return count


def _stages(runs: Sequence[Sequence[float]], limit: float) -> int:
    """Return how many stages it takes, when each holds all the steps it can."""
    stages = start = 0
    while start < len(runs):
        stages, start = stages + 1, start + bisect_right(runs[start], limit)
    return max(stages, 1)


def _cheapest_cuts(steps: Sequence[Step], runs: Sequence[Sequence[float]], limit: float, stages: int) -> list[int]:
    """Return where each of that many stages ends, so that none passes the limit and the fewest signals are cut."""
    crossing, live = [0] * (len(steps) + 1), dict[str, set[int]]()
    for position, step in reversed(list(enumerate(steps))):
        live = {bus: live.get(bus, set()) | step.reads.get(bus, set()) for bus in {*live, *step.reads} - {*step.widths}}
        crossing[position] = sum(map(len, live.values()))
    room = [bisect_right(run, limit) for run in runs] + [0]
    joined = {position for position, step in enumerate(steps) if step.beside}
    best: dict[int, tuple[int, list[int]]] = {0: (0, [])}
    for _ in range(stages):
        cheapest_last = sorted(best, key=best.__getitem__, reverse=True)
        before = {end: best[start] for start in cheapest_last for end in range(start + 1, start + room[start] + 1)}
        best = {end: (bits + crossing[end], [*cuts, end]) for end, (bits, cuts) in before.items() if end not in joined}
    return best[len(steps)][1]
