"""The most LUTs that Yosys should count in a design or in a part of one, from what the emitter plans."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from hw_export.circuit import Direct, Register, Sensor, Term
from hw_export.circuit.memory import LastAction, Rule
from hw_export.fpga.parts import Family
from hw_export.ports import Port
from hw_export.ports.keys import Input, Total
from hw_export.ports.memory import lower_memory
from hw_export.ports.outputs import Path
from hw_export.verilog.adders import Adders
from hw_export.verilog.direct import Paths, alignment
from hw_export.verilog.memory import MemoryStep
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import Bit, Step
from hw_export.verilog.sums import add_sum


def luts_of(steps: Iterable[Step], family: Family) -> Counter[str]:
    """Return the LUTs by section."""
    luts = Counter[str]()
    for step in steps:
        luts[step.section] += step.size + sum(map(family.function, step.functions))
    return luts


def memory_luts(rules: Sequence[Rule], ports: Sequence[Port], family: Family) -> int:
    """Return the LUTs of a memory that holds these registers, behind the sensors' integer ports.

    A last action is taken to be its action's own word. On another grid it takes a second table.
    """
    sensors = [Sensor(port.name, port.span[0], port.span[1], port.offset, 0.0) for port in ports]
    registers = [Register("", 0.0, 0.0, 0.0, 0.0, rule=rule) for rule in rules]
    fed = [(rule.action, Port.on(rule.grid, "")) for rule in rules if isinstance(rule, LastAction)]
    inputs, read = [Input(*pair) for pair in enumerate(ports)], range(len(ports), len(ports) + len(rules))
    memory = lower_memory(sensors, registers, inputs, fed, read)
    stage = MemoryStep(memory, dict.fromkeys(memory.cells, 0), RtlOptions(part=family.example))
    return luts_of([*stage.ahead, stage, *stage.inner], family).total()


def path_luts(
    terms: Iterable[tuple[int, int]],
    corrections: Sequence[float],
    direct: Direct,
    family: Family,
    port: Port | None = None,
) -> int:
    """Return the LUTs of a direct path, from its codes and its popcount on, where no threshold reads its sum.

    :param terms: Each as its bits after the shift, and its weight.
    :param corrections: By the count.
    :param port: By default it is the path's grid.
    """
    terms, options = list(terms), RtlOptions(part=family.example)
    codes = [[(Bit(f"code_{i}", position), False) for position in range(bits)] for i, (bits, _) in enumerate(terms)]
    ends = [weight * ((1 << bits) - 1) for bits, weight in terms]
    parts = tuple(Term(i, 0, weight) for i, (_, weight) in enumerate(terms))
    total = Total(0, parts, sum(min(end, 0) for end in ends), sum(max(end, 0) for end in ends))
    path = Path.of(direct, port or Port.on(direct.grid, ""), 0, total, np.asarray(corrections))
    adders, paths = Adders("adder", "sums", "", options), Paths(options)
    count = [Bit("count", position) for position in range((len(corrections) - 1).bit_length())]
    paths.add(0, path, add_sum(adders, total, codes, alignment(path)), count)
    return luts_of(adders.steps + paths.steps, family).total()
