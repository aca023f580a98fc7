"""The shell behind AXI4-Lite registers: the block, its testbench, its drivers and the script that packages it."""

from typing import Any

from hw_export.axi.registers import IDENTITY, address_bits, register_map, status_bits
from hw_export.c.emit import described
from hw_export.files.templating import render
from hw_export.folder.contribution import Contribution
from hw_export.fpga.parts import vivado_part
from hw_export.ports import Port
from hw_export.ports.vectors import Vectors
from hw_export.shell import Shell
from hw_export.shell.emit import shell_bench_values
from hw_export.verilog import Rtl, syntax
from hw_export.verilog.modules import bus_widths, render_module

# The testbench sends about this many words, in no fewer than two vectors.
_BENCH_WORDS = 2000
# What both drivers say.
_MESSAGES = {
    "NOT_FOUND": "There is no controller at this address. Check the address, and that the bitstream is loaded.",
    "WRONG_DESIGN": "The block has another checksum or safe action. Use the bitstream and the driver of one export.",
    "REFUSED": "The block did not get a whole observation: a reset or another program came between. Send it again.",
    "WENT_SAFE": "The watchdog, a reset or STOP came before the action was read. Step again, or raise TIMEOUT.",
    "NO_ANSWER": "The block did not answer within its period. Check that it meets its clock, and reset it.",
}


def axi_lite_contribution(shell: Shell, rtl: Rtl, vectors: Vectors) -> Contribution:
    top, registers = f"{shell.core}_axil", register_map(shell.circuit, shell.interface)
    values = {
        "shell": shell,
        "top": top,
        "vendor": "sb3dwc",
        "identity": f"{IDENTITY:08x}",
        "design": f"{shell.checksum:08x}",
        "registers": registers,
        "status_bits": status_bits(shell.circuit),
        "address_bits": address_bits(registers),
        "extended": _extended,
    }
    files = {f"rtl/{top}.v": _block(shell, values), f"sim/{top}_tb.v": _testbench(shell, vectors, values)}
    files |= _drivers(shell, values)
    if part := vivado_part(rtl.options.part):
        sources = sorted([*rtl.files, f"{shell.top}.v", f"{top}.v"])
        files["vivado/package_ip.tcl"] = render(__package__, "package_ip.tcl.j2", **values, sources=sources, part=part)
    offsets = {name: register.offset for name, register in registers.items()}
    return Contribution(files, {"axi_lite": {"top": top, "address_bits": values["address_bits"], "registers": offsets}})


def _block(shell: Shell, values: dict[str, Any]) -> str:
    inputs = shell.interface.inputs
    return render_module(
        __package__,
        "lite.v.j2",
        **values,
        **bus_widths(shell.interface),
        formats={_format(port): port for port in inputs},
        format_of=_format,
        obs_bytes=sum(-(-port.bits // 8) for port in inputs),
        flag_words=[Port("", lsb, min(32, shell.sensors - lsb), False) for lsb in range(0, shell.sensors, 32)],
        syntax=syntax,
    )


def _testbench(shell: Shell, vectors: Vectors, values: dict[str, Any]) -> str:
    """It reads the start of the core's ``vectors.hex``."""
    inputs, outputs = shell.interface.inputs, shell.interface.outputs
    most = max(2, _BENCH_WORDS // (len(inputs) + len(outputs) + 4))
    values = values | shell_bench_values(shell, vectors, values["top"], most)
    return render_module(__package__, "lite_testbench.v.j2", **values, inputs=inputs, outputs=outputs)


def _drivers(shell: Shell, values: dict[str, Any]) -> dict[str, str]:
    name = shell.core.removesuffix("_top") + "_axil"
    offsets = [(f"REG_{own.name}", own.offset, own.meaning) for own in values["registers"].values()]
    masks = [(f"STATUS_{bit}", 1 << at, meaning) for at, (bit, meaning) in enumerate(values["status_bits"].items())]
    values = values | {
        "constants": offsets + masks,
        "name": name,
        "NAME": name.upper(),
        "kind": shell.interface.kind,
        "inputs": described(shell.interface.inputs),
        "outputs": described(shell.interface.outputs),
        "discrete": shell.interface.kind != "bits" and all(action.discrete for action in shell.circuit.actions),
        "messages": _MESSAGES,
        "ascii": ascii,
        "float": float,
    }
    return {f"driver/{name}.{end}": render(__package__, f"driver.{end}.j2", **values) for end in ("h", "c", "py")}


def _format(port: Port) -> str:
    return f"{'signed' if port.signed else 'unsigned'}_{port.bits}"


def _extended(bus: str, port: Port) -> str:
    """A word of ``bus`` as the 32 bits of a register."""
    top, rest = port.lsb + port.bits - 1, 32 - port.bits
    fill = f"{{{rest}{{{bus}[{top}]}}}}" if port.signed else f"{rest}'d0"
    return syntax.concatenate([*[fill] * (rest > 0), f"{bus}[{top}:{port.lsb}]"])
