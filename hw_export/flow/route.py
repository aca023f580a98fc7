"""Place and route for ECP5 and iCE40, with nextpnr."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from hw_export.flow.tools import find_tool
from hw_export.verilog import syntax
from hw_export.verilog.parts import lattice_target


@dataclass(frozen=True)
class Routing:
    """:param mhz: The highest clock of the routed design; None if it does not fit.
    :param usage: Used and available sites of each kind.
    """

    tool: str
    mhz: float | None
    usage: dict[str, tuple[int, int]]


def harness(top: str, obs_bits: int, action_bits: int) -> str:
    """Return a module that puts the design between shift registers.

    The buses have more bits than a package has pins, and a path from a pin would not count towards the clock.
    """
    ports = ["input  wire clk", "input  wire serial_in", "output wire serial_out"]
    connections = {"clk": "clk", "rst": "control[2]", "in_valid": "control[1]", "obs": "obs"}
    body = [
        "reg [2:0] control;",
        f"reg [{obs_bits - 1}:0] obs;",
        f"reg [{action_bits}:0] result;",
        f"wire [{action_bits - 1}:0] action;",
        "wire out_valid;",
        syntax.instance(top, "core", connections | {"out_valid": "out_valid", "action": "action"}),
        f"reg [{action_bits}:0] captured;",
        "always @(posedge clk) begin",
        "    control <= {control[1:0], serial_in};",
        "    obs <= {obs, control[2]};",
        "    captured <= {action, out_valid};",
        "    result <= control[0] ? captured : result >> 1;",
        "end",
        "assign serial_out = result[0];",
    ]
    return syntax.module(f"{top}_harness", "Only for measuring the clock.", ports, body)


def place_and_route(folder: Path, part: str, clock_mhz: float) -> Routing:
    """Route the ``netlist.json`` in ``folder``."""
    family, arguments = lattice_target(part)
    nextpnr = find_tool(f"nextpnr-{family}")
    version = re.search(r"Version (?:nextpnr-)?([^\s)]+)", nextpnr.run(["--version"], folder).stdout)
    title = nextpnr.title(version[1] if version else "of unknown version")
    arguments += ["--json", "netlist.json", "--report", "report.json", "--freq", f"{clock_mhz:g}"]
    done = nextpnr.run([*arguments, "--timing-allow-fail", "--seed", "1"], folder)
    rows = re.findall(r"^Info:\s+(\w+):\s+(\d+)/\s*(\d+)\s+\d+%", done.stdout, re.MULTILINE)
    usage = {site: (int(used), int(available)) for site, used, available in rows if int(used)}
    if done.returncode != 0:
        if any(used > available for used, available in usage.values()):
            return Routing(title, None, usage)
        raise nextpnr.failure(done)
    clocks = json.loads((folder / "report.json").read_text(encoding="utf-8"))["fmax"]
    return Routing(title, min(clock["achieved"] for clock in clocks.values()), usage)
