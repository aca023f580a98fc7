"""The top module: the steps in a row, with the pipeline's registers between them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from hw_export.ports import Interface, Port, bus_bits
from hw_export.verilog import syntax
from hw_export.verilog.memory import MemoryStep
from hw_export.verilog.step import ZERO, Bit, Step, Word

_CONTENT = {
    "int": "Integer sensor words in, action words out. A word stands for word * scale + offset.",
    "float32": "IEEE 754 float32 sensors in, action words out. Infinities saturate; NaN reads as the lowest value.",
    "bits": "The bare core: thermometer bits in, popcounts out.",
}


def input_words(interface: Interface) -> list[Word]:
    """Return each input's bits, on the buses that the top module declares for them."""
    if interface.kind == "bits":
        return [[Bit("obs", port.lsb)] for port in interface.inputs]
    return [[Bit(f"sensor_{i}", bit) for bit in range(port.bits)] for i, port in enumerate(interface.inputs)]


def bus_widths(interface: Interface, steps: Sequence[Step]) -> dict[str, int]:
    widths = {"obs": bus_bits(interface.inputs)}
    if interface.kind != "bits":
        widths |= {f"sensor_{i}": port.bits for i, port in enumerate(interface.inputs)}
    for memory in (step for step in steps if isinstance(step, MemoryStep)):
        widths |= {fed: memory.widths[cell] for fed, cell in memory.fed.items()} | memory.inner_widths
        steps = [*steps, *memory.inner]
    return widths | {bus: width for step in steps for bus, width in step.widths.items()}


def top_module(
    top: str,
    interface: Interface,
    steps: Sequence[Step],
    registers: Sequence[int],
    outputs: Sequence[Word],
    flag: Bit | None,
    fed: Mapping[str, Word],
    keep: bool,
) -> str:
    """Return the top module's text, given how many registers precede each step and follow the last.

    :param flag: What drives ``guarded``. A design without guards has no such port.
    :param fed: The words that go back to the memory, if one of the steps is that.
    :param keep: Also tell Yosys, which heeds only the block's attribute, to make no shift registers.
    """
    widths = bus_widths(interface, steps)
    action = [ZERO] * bus_bits(interface.outputs)
    for port, word in zip(interface.outputs, outputs, strict=True):
        action[port.lsb : port.lsb + port.bits] = (word + [ZERO] * port.bits)[: port.bits]
    sink = Step("action", "tables", "")
    results = {"action": action} | ({} if flag is None else {"guarded": [flag]}) | dict(fed)
    for word in results.values():
        sink.read(word)

    body, current, unread = [], {"obs": "obs"}, {"obs"}
    unread |= {bus for step in steps for bus in step.widths} - _needed([*steps, sink]).keys()
    for i, port in enumerate(interface.inputs):
        if any(f"sensor_{i}" in step.reads for step in (*steps, sink)):
            body.append(f"wire [{port.bits - 1}:0] sensor_{i} = obs[{port.lsb + port.bits - 1}:{port.lsb}];")
            current[f"sensor_{i}"] = f"sensor_{i}"
    cycle, stepping = 0, None
    for position, step in enumerate([*steps, sink]):
        for _ in range(registers[position]):
            cycle += 1
            body += _registers(cycle, current, _needed([*steps[position:], sink]), widths, keep)
        if step is not sink:
            current |= {bus: bus for bus in step.widths}
            connections = {bus: current.get(bus, bus) for bus in (*step.reads, *step.widths)}
            if isinstance(step, MemoryStep):
                stepping, cycle = cycle, cycle + 1
                connections = {"clk": "clk", "rst": "rst", "step": "advance"} | connections
                body += ["", f"// ---- Clock edge {cycle}: the memory ----", "wire advance;"]
                body += [f"wire [{len(word) - 1}:0] {name};" for name, word in fed.items()]
            body += ["", *(f"wire [{width - 1}:0] {bus};" for bus, width in step.widths.items())]
            body.append(syntax.instance(f"{top}_{step.name}", f"u_{step.name}", connections))
    body.append("")
    for name, word in results.items():
        assignment = Step(name, "tables", "").read([Bit(current.get(bit.bus, ""), bit.position) for bit in word])
        body.append(f"assign {name} = {assignment};")
    body += ["", *_valid(cycle)]
    if stepping is not None:
        body.append(f"assign advance = {f'valid[{stepping - 1}]' if stepping else 'in_valid'};")
    unread |= {current[bus] for bus, positions in sink.reads.items() if len(positions) < widths[bus]}
    body += syntax.unused(sorted(unread) + ([] if cycle else ["clk", "rst"]))

    ports = ["input  wire clk", "input  wire rst", "input  wire in_valid", f"input  wire [{widths['obs'] - 1}:0] obs"]
    ports += ["output wire out_valid", f"output wire [{len(action) - 1}:0] action"]
    ports += ["output wire guarded"] * (flag is not None)
    interval = None if stepping is None else cycle - stepping if fed else 1
    return syntax.module(top, _header(interface, cycle, flag is not None, interval), ports, body)


def _needed(steps: Sequence[Step]) -> dict[str, set[int]]:
    needed: dict[str, set[int]] = defaultdict(set)
    for step in steps:
        for bus, positions in step.reads.items():
            needed[bus] |= positions
    return needed


def _registers(
    cycle: int, current: dict[str, str], needed: Mapping[str, set[int]], widths: Mapping[str, int], keep: bool
) -> list[str]:
    """Register every bus that is still needed, and make ``current`` name the copies."""
    declarations, assignments = [], []
    for bus in [bus for bus in current if bus in needed]:
        value = current[bus]
        if len(needed[bus]) < widths[bus]:  # synthesis cannot see into the steps, so the mask says which bits to drop
            value += " & " + syntax.hexadecimal(sum(1 << position for position in needed[bus]), widths[bus])
        # A signal that waits for three cycles would otherwise become a shift register, which takes a LUT.
        attribute = "" if current[bus] == bus else '(* keep = "true" *) '
        current[bus] = f"{bus}_q{cycle}"
        declarations.append(f"{attribute}reg [{widths[bus] - 1}:0] {current[bus]};")
        assignments.append(f"    {current[bus]} <= {value};")
    if not assignments:
        return []
    block = "(* keep *) " * (keep and any("(*" in own for own in declarations)) + "always @(posedge clk) begin"
    return ["", f"// ---- Clock edge {cycle} ----", *declarations, block, *assignments, "end"]


def _valid(latency: int) -> list[str]:
    if latency == 0:
        return ["assign out_valid = in_valid;"]
    shifted = f"{{valid[{latency - 2}:0], in_valid}}" if latency > 1 else "in_valid"
    return [
        f"reg [{latency - 1}:0] valid;",
        f"always @(posedge clk) valid <= rst ? {syntax.decimal(0, latency)} : {shifted};",
        f"assign out_valid = valid[{latency - 1}];",
    ]


def _header(interface: Interface, latency: int, guarded: bool, interval: int | None) -> str:
    """:param interval: None for a design without memory."""
    lines = ["A Differentiable Weightless Controller, written by sb3-dwc.", _CONTENT[interface.kind], ""]
    if interval:
        lines.append(f"It has memory: each cycle of in_valid is one step. out_valid follows {latency} cycle(s) later.")
        if interval > 1:
            lines.append(f"It reads its last action, so steps must be at least {interval} cycles apart.")
        lines.append("obs is read only with in_valid. action is held until that of the next step, or until rst.")
        lines += ["rst is synchronous and active high. It clears out_valid and the memory. Give it before use.", ""]
    elif latency:
        lines.append(f"Takes one observation per clock; out_valid and action follow {latency} cycle(s) later.")
        lines.append("action is not held: it follows obs while in_valid is low too. Read it when out_valid is high.")
        lines += ["rst is synchronous and active high. It clears out_valid only.", ""]
    else:
        lines += ["Combinational: clk and rst are not used.", ""]
    if guarded:
        lines += ["guarded comes with action, and is high when a guard has changed it to keep a rule.", ""]
    if interface.kind != "bits":
        lines += [describe(_place("obs", port), port, interface.kind == "float32") for port in interface.inputs]
    return "\n".join(lines + [describe(_place("action", port), port, False) for port in interface.outputs])


def _place(bus: str, port: Port) -> str:
    return f"{bus}[{port.lsb + port.bits - 1}:{port.lsb}]"


def describe(place: str, port: Port, is_float: bool) -> str:
    number = f"{'signed' if port.signed else 'unsigned'}, scale {port.scale:.9g}, offset {port.offset:.9g}"
    return f"{place:<16} {syntax.quote(port.title)}: {'float32' if is_float else number}"
