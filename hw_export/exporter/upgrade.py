"""The options of a folder whose manifest does not record them, worked out from what they made."""

import re
from dataclasses import replace
from statistics import mode
from typing import Any

from hw_export.boards.description import load_board
from hw_export.boards.project import DESCRIPTION, FOLDER
from hw_export.exporter.options import record
from hw_export.folder.exported import Exported
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART
from hw_export.ports import Port
from hw_export.ports.io_file import Channel
from hw_export.ports.layout import DEFAULT_BITS, build_interface
from hw_export.ports.ranges import IO_FILE
from hw_export.sources.envs.cautions import recorded_wrappers
from hw_export.verilog import RtlOptions, emit_rtl


def inferred_options(exported: Exported, hold_words: bool) -> dict[str, Any]:
    """:param hold_words: Take automatic words that cannot be worked out again, as those of rollouts, for given ones."""
    document, circuit, interface = exported.document, exported.circuit, exported.interface
    # Only the README's command tells a value that was given from a default.
    command = re.search(rb"`sb3-dwc-export circuit.json --io .*`", exported.read("README.md").get("README.md", b""))
    flags = command[0].decode(errors="replace") if command else None
    rtl = RtlOptions(exported.top, document["optimized"], None, document["clock_mhz"], document["part"])
    rtl = replace(rtl, primitives=document["primitives"])
    pinned = "--pipeline" in flags if flags else emit_rtl(circuit, interface, rtl).latency != exported.latency
    options = vars(rtl) | {"pipeline": exported.latency if pinned else None, "input": interface.kind}
    options |= {name: bool(document.get(name)) for name in ("axi", "axi_lite", "shell")}
    options["wrapped_ports"] = bool(recorded_wrappers(circuit))
    if shell := document.get("shell"):
        for name, cycles in ("period", shell["period"]), ("watchdog", shell["timeout"]):
            if flags is None or f"--{name}-ms" in flags:
                options[f"{name}_ms"] = cycles / rtl.clock_mhz / 1000
        if flags is None or "--safe-action" in flags:
            pairs = enumerate(zip(circuit.actions, shell["safe_action"], strict=True))
            options["safe_action"] = {i: v if a.discrete else min(max(v, a.low), a.high) for i, (a, v) in pairs}
    if document.get("board"):
        known = re.search(r"--board ([\w-]+)[ `]", flags or "")
        options["board"] = known[1] if known else "file"
        board = load_board(known[1] if known else exported.path / FOLDER / DESCRIPTION)
        options |= {"clock_mhz": DEFAULT_CLOCK_MHZ, "part": DEFAULT_PART if rtl.part == board.part else rtl.part}
    return record(options | ({} if interface.kind == "bits" else _word_options(exported, hold_words)))


def _word_options(exported: Exported, hold: bool) -> dict[str, Any]:
    def usual_bits(ports: tuple[Port, ...]) -> int:
        automatic = [port.bits for port in ports if port.origin not in ("", IO_FILE, "integer values")]
        return mode(automatic or [DEFAULT_BITS])

    def channel(port: Port, automatic: Port) -> Channel:
        name = None if port.name == automatic.name else port.name
        if port.origin == IO_FILE or (hold and port != replace(automatic, name=port.name, lsb=port.lsb)):
            return Channel("", name, port.bits, port.signed, port.scale, port.offset)
        return Channel("", name)

    own = exported.interface
    bits = {"obs_bits": usual_bits(own.inputs), "action_bits": usual_bits(own.outputs)}
    plain = build_interface(exported.circuit, own.kind, bits["obs_bits"], bits["action_bits"])
    words = list(map(channel, own.inputs, plain.inputs)), list(map(channel, own.outputs, plain.outputs))
    return bits | {"io": words if any(word != Channel() for side in words for word in side) else None}
