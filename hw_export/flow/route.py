"""Place and route with nextpnr."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hw_export.flow.tools import Tool, find_tool
from hw_export.fpga.parts import lattice_target
from hw_export.verilog import syntax

# The sites that hold a LUT or a flip-flop: on the iCE40, on the ECP5 and on Gowin's parts.
_LOGIC_SITES = ("ICESTORM_LC", "TRELLIS_COMB", "TRELLIS_FF", "LUT4", "DFF")


@dataclass(frozen=True)
class Routing:
    """:param mhz: The highest clock of the routed design; None if it does not fit.
    :param usage: Used and available sites of each kind.
    :param slowest: The names of the cells on the slowest path between two registers.
    """

    tool: str
    mhz: float | None
    usage: dict[str, tuple[int, int]]
    slowest: tuple[str, ...] = ()

    @property
    def fullest(self) -> tuple[str, int, int]:
        """The kind of logic site of which the largest share is used, how many are used and how many there are."""
        sites = [(site, *counts) for site, counts in self.usage.items() if site in _LOGIC_SITES]
        return max(sites or [(site, *counts) for site, counts in self.usage.items()], key=lambda row: row[1] / row[2])

    def describe_use(self) -> str:
        site, used, available = self.fullest
        return f"{used:,} of {available:,} {site}"


def harness(top: str, obs_bits: int, action_bits: int, guarded: bool = False) -> str:
    """Return a module that puts the design between shift registers.

    The buses have more bits than a package has pins, and a path from a pin would not count towards the clock.
    """
    ports = ["input  wire clk", "input  wire serial_in", "output wire serial_out"]
    connections = {"clk": "clk", "rst": "control[2]", "in_valid": "control[1]", "obs": "obs"}
    outputs = ["action", "out_valid", *["guarded"] * guarded]
    last = action_bits + guarded
    body = [
        "reg [2:0] control;",
        f"reg [{obs_bits - 1}:0] obs;",
        f"reg [{last}:0] result;",
        f"wire [{action_bits - 1}:0] action;",
        f"wire {', '.join(outputs[1:])};",
        syntax.instance(top, "core", connections | {name: name for name in outputs}),
        f"reg [{last}:0] captured;",
        "always @(posedge clk) begin",
        "    control <= {control[1:0], serial_in};",
        "    obs <= {obs, control[2]};",
        f"    captured <= {syntax.concatenate(outputs)};",
        "    result <= control[0] ? captured : result >> 1;",
        "end",
        "assign serial_out = result[0];",
    ]
    return syntax.module(f"{top}_harness", "Only for measuring the clock.", ports, body)


def place_and_route(folder: Path, part: str, clock_mhz: float) -> Routing:
    """Route the ``netlist.json`` in ``folder``."""
    family, arguments = lattice_target(part)
    arguments += ["--json", "netlist.json", "--report", "report.json", "--freq", f"{clock_mhz:g}", "--seed", "1"]
    return run_nextpnr(find_tool(f"nextpnr-{family}"), arguments, folder, folder / "report.json")


def run_nextpnr(nextpnr: Tool, arguments: Sequence[str], folder: Path, report: Path) -> Routing:
    """Run it with arguments that make it write ``report``. A design that is too large or too slow is no error."""
    version = re.search(r"Version (?:nextpnr-)?([^\s)]+)", nextpnr.run(["--version"], folder).stdout)
    title = nextpnr.title(version[1] if version else "of unknown version")
    done = nextpnr.run([*arguments, "--timing-allow-fail"], folder)
    rows = re.findall(r"^Info:\s+(\w+):\s+(\d+)/\s*(\d+)\s+\d+%", done.stdout, re.MULTILINE)
    usage = {site: (int(used), int(available)) for site, used, available in rows if int(used)}
    if done.returncode != 0:
        # Carry chains and wide multiplexers need neighbouring sites, so placement can fail before the chip is full.
        crowded = re.search(r"^ERROR.*(legal placement|no BELs remaining|Failed to expand region)", done.stdout, re.M)
        if usage and (crowded or any(used > available for used, available in usage.values())):
            return Routing(title, None, usage)
        raise nextpnr.failure(done)
    timing = json.loads(report.read_text(encoding="utf-8"))
    paths = [path["path"] for path in timing["critical_paths"] if path["from"] == path["to"] != "<async>"]
    slowest = tuple(hop["to"]["cell"] for path in paths for hop in path)
    return Routing(title, min(clock["achieved"] for clock in timing["fmax"].values()), usage, slowest)
