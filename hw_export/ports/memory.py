"""The memory of a lowered circuit: cells that all step at once, as a linear system on whole numbers.

Every number is a word, signed as its port, and has a name that is an identifier in Verilog and in C. A name stays the
same through the passes.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from hw_export.circuit import Code, Register, Sensor
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Average, Change, Earlier, Integral, LastAction
from hw_export.ports.interface import Port
from hw_export.ports.keys import Input, KeyCode


class Part(NamedTuple):
    """``weight * (the number of that name >> shift)``. The shift rounds down."""

    name: str
    weight: int = 1
    shift: int = 0


class Form(NamedTuple):
    """The total of some parts and a constant."""

    parts: tuple[Part, ...] = ()
    constant: int = 0


class Cell(NamedTuple):
    """A word that is held from one step to the next. Its forms read other cells as they were before the step.

    :param port: Its width, its sign, and a name for comments.
    :param first: What it becomes at the first step after a reset. That reads no cell and nothing that is fed back.
    :param limits: Where it saturates. Without them, each form fits the word, whatever words it reads.
    """

    port: Port
    first: Form
    later: Form
    limits: tuple[int, int] | None = None


class Rounded(NamedTuple):
    """A sensor's word on a register's grid. Its key, as an input on ``port`` would have it, is ``code``."""

    port: Port
    code: KeyCode


class Memory(NamedTuple):
    """All that the core's inputs depend on, and nothing else.

    :param sensors: The words of the input bus at this step.
    :param rounded: Those words on other grids.
    :param fed: The core's answers to the step before, as positions in its ``outputs``.
    :param feeds: The cell that each input of the core is, by its position. One that the core never reads has none.
    """

    sensors: dict[str, Input]
    rounded: dict[str, Rounded]
    fed: dict[str, int]
    cells: dict[str, Cell]
    feeds: dict[int, str]


def lower_memory(
    sensors: Sequence[Sensor],
    registers: Sequence[Register],
    inputs: Sequence[Input],
    outputs: Sequence[tuple[int, Port]],
    read: Collection[int],
) -> Memory:
    """
    :param inputs: Those of the sensors.
    :param outputs: The core's, each as its action and its port.
    :param read: The positions of the sensors and registers that the core reads.
    """
    builder = _Builder(sensors, registers, inputs, outputs)
    for position in sorted(read):
        index = position - len(sensors)
        builder.memory.feeds[position] = builder.held(position) if index < 0 else builder.register(index)
    return builder.memory


class _Builder:
    def __init__(
        self,
        sensors: Sequence[Sensor],
        registers: Sequence[Register],
        inputs: Sequence[Input],
        outputs: Sequence[tuple[int, Port]],
    ) -> None:
        self.sensors, self.registers, self.inputs, self.outputs = sensors, registers, inputs, outputs
        self.memory = Memory({}, {}, {}, {}, {})
        # Whatever several registers share is named after the first of them, be that read or not.
        self._firsts: dict[object, int] = {}
        for index, rule in reversed(list(enumerate(own.rule for own in registers))):
            for own in rule.addends if isinstance(rule, Integral) else [rule]:
                if isinstance(own, Earlier):
                    self._firsts[own.sensor, own.start] = index
                elif not isinstance(own, LastAction):
                    self._firsts[own.sensor, own.grid] = index

    def held(self, sensor: int) -> str:
        return self._copy(f"held_{sensor}", self.inputs[sensor].port, self._sensor(sensor))

    def register(self, index: int) -> str:
        if isinstance(rule := self.registers[index].rule, Earlier):
            return self._earlier(rule)
        port = Port.on(rule.word, self.registers[index].name)
        match rule:
            case Change():
                word, name = self._on_grid(rule.sensor, rule.grid), f"change_{index}"
                own = self.memory.rounded.get(word)
                before = self._copy(f"held_{word}", own.port, word) if own else self.held(rule.sensor)
                cell = Cell(port, Form(), Form((Part(word), Part(before, -1))))
            case Average():
                word, name = self._on_grid(rule.sensor, rule.grid), f"average_{index}"
                later = Form((Part(name), Part(word), Part(name, -1, rule.shift)))
                cell = Cell(port, Form((Part(word, 1 << rule.shift),)), later)
            case Integral():
                parts = [Part(self._on_grid(own.sensor, own.grid), own.weight) for own in rule.addends if own.weight]
                name, limits = f"integral_{index}", (rule.low, rule.high)
                cell = Cell(port, Form(tuple(parts), rule.constant), Form((Part(name), *parts), rule.constant), limits)
            case LastAction():
                places = enumerate(self.outputs)
                output = next(i for i, (action, own) in places if action == rule.action and own.grid == rule.grid)
                self.memory.fed[fed := f"fed_{index}"], name = output, f"last_action_{index}"
                cell = Cell(port, Form(constant=int(rule.grid.quantize(np.zeros(1))[0])), Form((Part(fed),)))
        self.memory.cells[name] = cell
        return name

    def _earlier(self, rule: Earlier) -> str:
        source, name = self.inputs[rule.sensor], self.held(rule.sensor)
        first, chain = self.memory.cells[name].first, self._firsts[rule.sensor, rule.start]
        if rule.start is not None:
            first = Form(constant=int(source.nearest(np.array([rule.start]))[0]))
        for steps in range(1, rule.steps + 1):
            port = Port.on(source.port.grid, f"{source.port.name}_before_{steps}")
            later, name = Form((Part(name),)), f"earlier_{chain}_{steps}"
            self.memory.cells[name] = Cell(port, first, later)
        return name

    def _sensor(self, sensor: int) -> str:
        self.memory.sensors[name := f"sensor_{sensor}"] = self.inputs[sensor]
        return name

    def _copy(self, name: str, port: Port, word: str) -> str:
        self.memory.cells[name] = Cell(port, Form((Part(word),)), Form((Part(word),)))
        return name

    def _on_grid(self, sensor: int, grid: Grid) -> str:
        source, own = self.inputs[sensor], self._sensor(sensor)
        if source.port.bits <= grid.bits and not source.is_float:
            words = np.arange(source.port.lowest, source.port.highest + 1)
            if np.array_equal(grid.quantize(source.port.value(words)), words):
                return own
        if (name := f"rounded_{sensor}_{self._firsts[sensor, grid]}") not in self.memory.rounded:
            code = KeyCode.of(Code.of_words(sensor, grid), self.sensors[sensor], source)
            self.memory.rounded[name] = Rounded(Port.on(grid, source.port.name), code)
        return name
