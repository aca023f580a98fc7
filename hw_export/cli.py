"""The `sb3-dwc-export` command."""

import argparse
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from hw_export import flow
from hw_export.boards.bitstream import build_bitstream, find_builders
from hw_export.boards.description import KNOWN_BOARDS
from hw_export.console.arguments import add_environment_options
from hw_export.console.failures import run_command
from hw_export.errors import ExportError
from hw_export.exporter import Export, Options
from hw_export.exporter.readme import describe_size
from hw_export.exporter.request import Request
from hw_export.exporter.stages import run_stages
from hw_export.exporter.words import choose_words
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART
from hw_export.ports import bus_bits
from hw_export.ports.io_file import write_template
from hw_export.ports.layout import DEFAULT_BITS, describe_ranges
from hw_export.sim import find_simulator, simulate

_PROGRAM = "sb3-dwc-export"


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0, or 1 if the input is refused or a check fails."""
    args = _parser().parse_args(argv)
    # As under `python -m rl_zoo3.train`, environments and wrappers may live in the working folder.
    if args.env and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return run_command(_PROGRAM, lambda: _write_template(args) if args.io_template else _export(args), ExportError)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        description="Compile a trained DWC to Verilog, a testbench, a Vivado project and C.",
        usage="%(prog)s MODEL [-o DIR] [options]",
    )
    parser.add_argument("model", metavar="MODEL", help="a zip, a Zoo run folder, a circuit.json or an export folder")
    parser.add_argument("-o", "--output", metavar="DIR", help="the folder to write (default: MODEL's name, then _hw)")

    add = parser.add_argument_group("exporting again, which keeps earlier guards and options").add_argument
    add("--drop", nargs="+", action="extend", metavar="WHAT", help="remove board, io, guard, guard=NAME, ...")
    add("--fresh", action="store_true", help="keep nothing of the export in DIR")

    add = parser.add_argument_group("ports").add_argument
    add("--input", choices=("int", "float32", "bits"), help="what `obs` carries (default: int)")
    add("--obs-bits", type=int, metavar="N", help=f"bits a sensor, 1 to 32 (default: {DEFAULT_BITS})")
    add("--action-bits", type=int, metavar="N", help=f"bits an action (default: {DEFAULT_BITS})")
    add("--io", metavar="FILE", help="YAML, CSV or .xlsx: each channel's name, bits, sign, scale and offset")
    add("--io-template", type=Path, metavar="FILE", help="write such a file (.yml or .csv) to edit, and stop")
    add("--wrapped-ports", action="store_true", help="your design does what the wrappers of training did")

    environment = parser.add_argument_group("environment")
    environment.add_argument("--env", metavar="ID", help="take sensor ranges and test vectors from ten episodes")
    add_environment_options(environment)

    add = parser.add_argument_group("design").add_argument
    add("--top", metavar="NAME", help=f"the top module's name (default: {Options.top})")
    add("--part", metavar="P", help=f"the FPGA, by name or ordering code (default: {DEFAULT_PART})")
    add("--clock-mhz", type=float, metavar="F", help=f"the clock (default: {DEFAULT_CLOCK_MHZ:g})")
    add("--pipeline", type=_pipeline, metavar="auto|N", help="latency in cycles (default: auto, by logic depth)")
    add("--no-optimize", dest="optimize", action="store_false", default=None, help="write the plain circuit")
    add("--primitives", action="store_true", help="use 7-series cells where they are smaller; not portable")
    add("--guard", metavar="FILE", help="clamp the actions, or their changes, to keep its rules and its plant's limits")
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help=f"seconds to find a plant's guards (default: {Options.time_limit:g})",
    )
    add("--axi", action="store_true", help="add an AXI4-Stream wrapper with back-pressure")
    add("--axi-lite", action="store_true", help="add the shell behind AXI4-Lite registers, with C and Python drivers")

    add = parser.add_argument_group("the shell, for a real plant; each of these adds it").add_argument
    add("--shell", action="store_true", help="hold the action, and drive a safe one when observations stop")
    add("--safe-action", nargs="+", metavar="V", help="one value, one an action, or NAME=V (default: 0)")
    add("--safe-overrides", nargs="+", metavar="RULE", help="guarded rules that the safe action may break")
    add("--period-ms", type=float, metavar="T", help="sample at this period (default: on each observation)")
    add("--watchdog-ms", type=float, metavar="T", help="go safe after this silence; 0 is never (default: 100)")

    add = parser.add_argument_group("a board, which brings its part, its clock and the shell").add_argument
    add("--board", metavar="NAME|FILE", help=f"write a project for {', '.join(KNOWN_BOARDS)} or your own, in YAML")
    add("--bitstream", action="store_true", help="build it with Yosys and nextpnr, or for an AMD part with Vivado")

    add = parser.add_argument_group("checks, which run external tools").add_argument
    add("--verify", action="store_true", help="run the testbench in Icarus Verilog or Verilator")
    add("--simulator", choices=("icarus", "verilator"), help="--verify with this one (default: by design size)")
    add("--prove", action="store_true", help="prove with SAT that the Verilog equals the plain circuit")
    add("--synth", action="store_true", help="count cells with Yosys; for ECP5 and iCE40, also place and route")
    return parser


def _pipeline(text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give auto or a number of cycles, not {text!r}")
    return int(text)


def _request(args: argparse.Namespace, folder: Path | None) -> Request:
    """Pass on only the flags that were typed, since a folder may supply the others."""
    values = {field.name: getattr(args, field.name, None) for field in fields(Options)}
    unset = {field.name for field in fields(Options) if field.default is False and not values[field.name]}
    given = {name: value for name, value in values.items() if value is not None and name not in unset}
    return Request.of(args.model, folder, given | ({"pipeline": None} if args.pipeline == "auto" else {}))


def _write_template(args: argparse.Namespace) -> int:
    if args.output or args.verify or args.simulator or args.prove or args.synth or args.board or args.bitstream:
        raise ExportError("--io-template writes only that file. Edit it, then export with --io and the other options.")
    worded = choose_words(_request(args, None), prove=False)
    write_template(args.io_template, worded.circuit, interface := worded.interface)
    ranges = f", with sensor ranges from {describe_ranges(interface.inputs)}" if interface.kind == "int" else ""
    print(f"Wrote {args.io_template}{ranges}. Edit it, then export with --io.")
    return 0


def _export(args: argparse.Namespace) -> int:
    folder = Path(args.output or f"{_stem(Path(args.model))}_hw")
    request = _request(args, folder)
    board = request.board()
    if args.prove and not request.options.optimize:
        raise ExportError(
            "--prove compares the optimised Verilog with the plain circuit. Drop it, or leave out --no-optimize and "
            "add --drop no-optimize."
        )
    # A missing tool is reported before any work is done.
    verify = args.verify or args.simulator is not None
    if verify:
        find_simulator(args.simulator)
    if args.prove:
        flow.find_prover()
    if args.bitstream and board is None:
        raise ExportError(f"--bitstream needs pins. Add --board with {', '.join(KNOWN_BOARDS)} or a YAML file.")
    if args.synth:
        flow.find_tools(board.part if board else request.options.part)
    if board and args.bitstream:
        find_builders(board)
    result = run_stages(request, folder)
    print(_summary(result), flush=True)
    correct = not verify or _passes("Simulating", lambda: simulate(result.folder, args.simulator))
    correct &= not args.prove or _passes("Proving", lambda: flow.prove(result.circuit, result.interface, result.rtl))
    built = not args.synth or _passes("Synthesising", lambda: flow.synthesize(result.rtl))
    if board and args.bitstream:
        if not correct:
            raise ExportError("The design has failed a check, so no bitstream is built from it.")
        teacher = _teacher(args, result)
        built &= _passes("Building the bitstream", lambda: build_bitstream(result.folder, board, result.rtl, teacher))
    return 0 if correct and built else 1


def _passes(doing: str, check: Callable[[], Any]) -> bool:
    print(f"{doing}...", flush=True)
    verdict = check()
    print(verdict.summary(), flush=True)
    return bool(verdict.passed)


def _teacher(args: argparse.Namespace, result: Export) -> str:
    """The arguments with which `sb3-dwc distill` takes the same model and task."""
    words = [args.model, "--env", args.env or str(result.circuit.metadata.get("env_id", "ID"))]
    words += ["--env-kwargs", *(f"{key}:{value!r}" for key, value in args.env_kwargs.items())] * bool(args.env_kwargs)
    words += ["--gym-packages", *args.gym_packages] * bool(args.gym_packages)
    return shlex.join(words + ["--vecnormalize", str(args.vecnormalize)] * bool(args.vecnormalize))


def _stem(model: Path) -> str:
    model = Path(os.path.abspath(model))
    return model.stem if model.suffix.lower() in (".zip", ".json") else model.name


def _summary(result: Export) -> str:
    rtl, interface = result.rtl, result.interface
    obs, action = bus_bits(interface.inputs), bus_bits(interface.outputs)
    pace = f"at least {rtl.interval} cycles after the last" if rtl.interval > 1 else "which may come in every cycle"
    lines = {
        "circuit": describe_size(result.circuit),
        "design": f"{rtl.top}, latency {rtl.latency} at {rtl.options.clock_mhz:g} MHz on {rtl.options.part}",
        "memory": f"rst clears it, and each in_valid is one step, {pace}" if rtl.stateful else "",
        "ports": f"obs[{obs - 1}:0] as {interface.kind}, action[{action - 1}:0]",
        "ranges": f"from {describe_ranges(interface.inputs)}" if interface.kind == "int" else "",
        "guards": ", ".join(dict.fromkeys(repr(guard.name) for guard in result.circuit.guards)),
        "plant": result.plant,
        "shell": result.shell.summary() if result.shell else "",
        "board": f"{result.board.name}, at {result.board.baud:,} baud" if result.board else "",
        "testbench": f"{result.vectors:,} vectors, with the answers of the {result.reference}",
        "kept": result.kept and f"{result.kept} (--drop or --fresh removes them)",
    }
    return "\n".join([f"Wrote {result.folder}", *(f"  {key:<10}{text}" for key, text in lines.items() if text)])


if __name__ == "__main__":
    sys.exit(main())
