"""The most LUTs that Yosys should count in a design or in a part of one, from what the emitter plans."""

from collections import Counter
from collections.abc import Iterable

from hw_export.fpga.parts import Family
from hw_export.verilog.step import Step


def luts_of(steps: Iterable[Step], family: Family) -> Counter[str]:
    """Return the LUTs by section."""
    luts = Counter[str]()
    for step in steps:
        luts[step.section] += step.size + sum(map(family.function, step.functions))
    return luts
