"""Bitstreams for the boards that the open tools build, and a simulation of the iCE40's bitstream itself.

    python benchmarks/boards.py                                    # pretrained/Hopper-v4-small.json on all three
    python benchmarks/boards.py my-circuit.json --boards icebreaker

The simulation needs IceStorm's icebox_vlog (Debian's fpga-icestorm). The exit status is 1 if anything fails.
"""

import argparse
import re
import shutil
import sys
import tempfile
from itertools import chain, islice
from pathlib import Path

from hw_export import export
from hw_export.boards import Bitstream, build_bitstream
from hw_export.boards.selftest import exchanges
from hw_export.errors import ExportError
from hw_export.exporter import Export
from hw_export.flow.tools import Tool, find_tool
from hw_export.link.simulation import SimulatedBoard
from hw_export.sim import make_vectors

OPEN_BOARDS = ("icebreaker", "ulx3s", "tang-nano-9k")
HEADER = (
    "| Board | LUTs: circuit + rest | FFs | BRAM | Fullest kind of site | Cycles | Clock | Routed MHz |\n"
    "|---|--:|--:|--:|---|--:|--:|--:|"
)


def row(result: Export, built: Bitstream) -> str:
    circuit, rest = built.cells["circuit"], built.cells["rest"]
    total, mhz = circuit + rest, built.routing.mhz
    return (
        f"| {result.board.name} | {circuit['LUT']:,} + {rest['LUT']:,} | {total['FF']:,} | {total['BRAM']} | "
        f"{built.routing.describe_use()} | {result.rtl.latency} | {result.board.clock_mhz:g} | "
        f"{f'{mhz:.1f}' if mhz else '-'} |"
    )


def run(tool: Tool, arguments: list[str], folder: Path) -> str:
    done = tool.run(arguments, folder)
    if done.returncode:
        raise tool.failure(done)
    return done.stdout


def unpacked(result: Export, bitstream: Path) -> dict[str, str]:
    """Return a bench around the Verilog that the bitstream's bits describe. It sees the chip only at its pins."""
    if not (icebox_vlog := shutil.which("icebox_vlog")):
        raise ExportError("icebox_vlog is not on the PATH. Install it with `sudo apt install fpga-icestorm`.")
    pins = result.board.pins
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(bitstream, folder / "chip.bin")
        (folder / "pins.pcf").write_text("".join(f"set_io {pin.port} {pin.site}\n" for pin in pins.values()))
        run(find_tool("iceunpack"), ["chip.bin", "chip.asc"], folder)
        arguments = ["-s", "-S", "-d", result.board.toolchain.package, "-p", "pins.pcf", "-n", "chip", "chip.asc"]
        chip = run(Tool("icebox_vlog", icebox_vlog), arguments, folder)
        run(find_tool("yosys"), ["-q", "-p", "write_file cells.v +/ice40/cells_sim.v"], folder)
        cells = (folder / "cells.v").read_text()
    # icebox_vlog declares the ports again as wires, which is legal only if the header has no directions.
    ports = re.search(r"module chip \((.*)\);", chip)
    names = re.sub(r"\b(input|output|inout) ", "", ports[1])
    chip = chip.replace(ports[0], f"module chip ({names});\n{ports[1].replace(',', ';')};")
    ram = re.search(r"(?ms)^module SB_RAM40_4K\b.*?^endmodule", cells)[0]

    def level(port: str, signal: str) -> str:
        return "!" * pins[port].active_low + signal

    reset = f".reset({level('reset', 'rst')}), " if "reset" in pins else ""
    bench = f"""module bench (input clk, rst, rx, output tx, ready, failed);
    wire led;
    chip chip (.clk(clk), .rx(rx), .tx(tx), {reset}.test_led(led));
    assign ready = {level("test_led", "led")}, failed = 0;  // a blink would look ready, but nothing would answer
endmodule
"""
    return {"chip.v": chip, "ram.v": re.sub(r"`ICE40_DEFAULT_ASSIGNMENT_\w+(\(.*?\))?", "", ram), "bench.v": bench}


def wrong_replies(result: Export, sources: dict[str, str], count: int) -> int:
    """Send other observations than the self-test's, and count the replies that differ in any byte."""
    vectors = make_vectors(result.circuit, result.interface, count, seed=1)
    with SimulatedBoard(sources, "bench", result.board.clock_hz, result.board.baud) as chip:
        pairs = chain.from_iterable(islice(exchanges(result.shell, vectors), count))
        return sum(chip.exchange(request) != reply for request, reply in pairs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", default=Path(__file__).parents[1] / "pretrained/Hopper-v4-small.json")
    parser.add_argument("--boards", nargs="+", default=OPEN_BOARDS, help="names or files")
    parser.add_argument("--frames", type=int, default=1000, help="how many to send to an iCE40's bitstream")
    args = parser.parse_args()
    notes, passed = [], True
    print(HEADER)
    for board in args.boards:
        with tempfile.TemporaryDirectory() as folder:
            result = export(args.model, folder, board=board)
            built = build_bitstream(result.folder, result.board, result.rtl)
            print(row(result, built), flush=True)
            notes.append(built.lines[0].rstrip(":") if built.passed else built.summary())
            passed &= built.passed
            if built.passed and built.path.suffix == ".bin" and args.frames:
                wrong = wrong_replies(result, unpacked(result, built.path), args.frames)
                notes.append(f"  Its bitstream passed the self-test, and got {wrong} of {args.frames:,} replies wrong.")
                passed &= not wrong
    print("", *notes, sep="\n")
    return 0 if passed else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ExportError as error:
        sys.exit(f"error: {error}")
