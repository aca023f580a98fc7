"""A lowered memory as the fields of a struct, and the statements that step them."""

import graphlib
from typing import Any

from hw_export.c.arithmetic import Number, total
from hw_export.c.syntax import integer_type, quote
from hw_export.ports import Lowered, Port
from hw_export.ports.keys import Input
from hw_export.ports.memory import Form


def lay_out_memory(design: Lowered, read: list[Input], first_code: int, input_type: str) -> dict[str, Any]:
    """
    :param read: The inputs whose keys the core takes, in its order.
    :param first_code: Where the codes of the rounded sensors start in the table of codes.
    """
    memory, numbers, words = design.memory, dict[str, Number](), list[tuple[str, str, str]]()
    assert memory is not None

    def define(name: str, port: Port, value: str) -> None:
        numbers[name] = Number(name, port.lowest, port.highest)
        words.append((kind := numbers[name].type, name, f"({kind}){value}"))

    for name, own in memory.sensors.items():
        word, half = f"obs[{own.position}]", 1 << (63 if input_type == "int64_t" else 31)
        if own.is_float:
            numbers[name] = Number(name, 0, own.high)
            words.append(("uint32_t", name, f"pattern_of({word})"))
        else:
            define(name, own.port, Number(word, -half, half - 1).clipped(own.port.lowest, own.port.highest).text)
    sensors = {own.position: numbers[name] for name, own in memory.sensors.items()}
    for index, (name, (port, code)) in enumerate(memory.rounded.items(), first_code):
        key = Number(f"code_of({_key(code.source, sensors[code.source.position])}, {index})", 0, (1 << port.bits) - 1)
        define(
            name, port, (total([(-1, key)], port.highest) if port.scale < 0 else total([(1, key)], port.lowest)).text
        )

    held = {name: cell.port for name, cell in memory.cells.items()}
    held |= {name: design.outputs[output].port for name, output in memory.fed.items()}
    numbers |= {name: Number(f"state->{name}", port.lowest, port.highest) for name, port in held.items()}
    types = {name: integer_type(port.lowest, port.highest) for name, port in held.items()}

    def value(form: Form, limits: tuple[int, int] | None) -> str:
        own = total([(part.weight, numbers[part.name].shifted(part.shift)) for part in form.parts], form.constant)
        return (own.clipped(*limits) if limits else own).text

    # A cell is written only after all that read what it was.
    reads = {name: {part.name for part in cell.later.parts} - {name} for name, cell in memory.cells.items()}
    order = [name for name in graphlib.TopologicalSorter(reads).static_order() if name in reads][::-1]
    cells = [(name, memory.cells[name]) for name in order]
    return {
        "fields": [(types[name], name, quote(port.name)) for name, port in held.items()],
        "words": words,
        "first": [(name, types[name], value(cell.first, cell.limits)) for name, cell in cells],
        "later": [(name, types[name], value(cell.later, cell.limits)) for name, cell in cells],
        "core_keys": [_key(own, numbers[memory.feeds[own.position]]) for own in read],
        "fed": [(name, types[name], output) for name, output in memory.fed.items()],
    }


def _key(source: Input, word: Number) -> str:
    if source.is_float:
        return f"key_of({word.text})"
    key = total([(-1, word)], source.port.highest) if source.falling else total([(1, word)], -source.port.lowest)
    return f"(uint32_t){key.text}"
