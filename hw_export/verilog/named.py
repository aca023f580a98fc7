"""A second top level, with one port for each sensor and action in place of the two buses."""

import itertools
import re
import unicodedata

from hw_export.ports import Interface, Port
from hw_export.verilog import syntax
from hw_export.verilog.rtl import RESERVED, Rtl
from hw_export.verilog.top import describe

_LONGEST = 60
# So that VHDL can instantiate it too, which also ignores letter case; and SystemVerilog's built-in classes.
_ALSO_RESERVED = """
abs access after all architecture array attribute block body buffer bus component configuration constant disconnect
downto elsif entity exit file generic group impure in inertial is label linkage literal loop map mod next of on open
others out port postponed procedure process range record register rem report rol ror severity shared signal sla sll sra
srl subtype then to transport unaffected units variable when mailbox semaphore bool wreal wone guarded u_core
"""


def port_names(interface: Interface, top: str) -> tuple[list[str], list[str]]:
    """Return a legal and unique identifier for each sensor and action. A name that is one already stays."""
    ports = [*((own, "sensor") for own in interface.inputs), *((own, "action") for own in interface.outputs)]
    reserved = {name.lower() for name in (*RESERVED, *_ALSO_RESERVED.split(), top, f"{top}_named")}
    taken, names = set[str](), dict[int, str]()
    stems = [_identifier(port.name, kind, reserved) for port, kind in ports]
    for index in sorted(range(len(ports)), key=lambda index: stems[index] != ports[index][0].name):
        choices = (stems[index] + f"_{number}" * (number > 1) for number in itertools.count(1))
        names[index] = next(name for name in choices if name.lower() not in taken and name.lower() not in reserved)
        taken.add(names[index].lower())
    ordered = [names[index] for index in range(len(ports))]
    return ordered[: len(interface.inputs)], ordered[len(interface.inputs) :]


def _identifier(name: str, kind: str, reserved: set[str]) -> str:
    short = "".join(own if own.isascii() else own.casefold() for own in name[: 4 * _LONGEST])
    letters = (own if own.isascii() else _spelt(own) for own in unicodedata.normalize("NFKD", short))
    stem = re.sub(r"[^A-Za-z0-9]+", "_", "".join(letters))[:_LONGEST].strip("_")
    return stem if stem[:1].isalpha() and stem.lower() not in reserved else f"{kind}_{stem or 'word'}"


def _spelt(character: str) -> str:
    """An accent goes, and a letter of another alphabet becomes its name, as in theta."""
    if unicodedata.combining(character):
        return ""
    letter = re.search(r" LETTER (?:\w+ )*(\w+)$", unicodedata.name(character, ""))
    return f"_{letter[1].lower()}_" if letter else "_"


def named_module(interface: Interface, rtl: Rtl) -> str:
    inputs, outputs = port_names(interface, rtl.top)

    def declared(way: str, name: str, port: Port) -> str:
        return f"{way:<6} wire {'signed ' * port.signed}[{port.bits - 1}:0] {name}"

    ports = ["input  wire clk", "input  wire rst", "input  wire in_valid"]
    ports += [declared("input", *pair) for pair in zip(inputs, interface.inputs, strict=True)]
    ports += ["output wire out_valid"]
    ports += [declared("output", *pair) for pair in zip(outputs, interface.outputs, strict=True)]
    ports += ["output wire guarded"] * rtl.guarded
    connections = {name: name for name in ("clk", "rst", "in_valid", "out_valid", *["guarded"] * rtl.guarded)}
    connections |= {"obs": syntax.concatenate(inputs[::-1]), "action": syntax.concatenate(outputs[::-1])}
    lines = [f"{rtl.top} with a port for each sensor and action. It adds no logic, and the timing is the same.", ""]
    lines += [describe(*pair, interface.kind == "float32") for pair in zip(inputs, interface.inputs, strict=True)]
    lines += [describe(*pair, False) for pair in zip(outputs, interface.outputs, strict=True)]
    body = [syntax.instance(rtl.top, "u_core", connections)]
    # A port may bear a name that C++ reserves, which Verilator then changes by itself.
    return syntax.module(f"{rtl.top}_named", "\n".join([*lines, "", "verilator lint_off SYMRSVDWORD"]), ports, body)
