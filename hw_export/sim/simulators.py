"""Running an export folder's testbenches in Icarus Verilog or Verilator."""

import re
import shlex
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from subprocess import CompletedProcess

from hw_export.console.tools import complaint, laid_out, run_tool
from hw_export.errors import ExportError
from hw_export.ports import Interface
from hw_export.ports.vectors import Vectors
from hw_export.verilog.testbench import VERILATOR_FLAGS, emit_testbench

_PROGRAMS = {"icarus": ("iverilog", "vvp"), "verilator": ("verilator", "make")}
# Icarus starts at once but is slow; Verilator compiles for some ten seconds first. They break even at about this
# product of the design's bytes and the number of vectors.
_VERILATOR_WORK = 300_000_000
_TITLES = {"icarus": "Icarus Verilog", "verilator": "Verilator"}
_INSTALL = {
    "icarus": "`sudo apt install iverilog` or `brew install icarus-verilog`",
    "verilator": "`sudo apt install verilator g++ make` or `brew install verilator`",
}


@dataclass(frozen=True)
class SimResult:
    """The verdict of a simulation.

    :param vectors: How many were checked; 0 unless it passed.
    :param message: The testbench's last word, or the compiler's first complaint.
    :param log: Everything the tools printed.
    """

    simulator: str
    passed: bool
    vectors: int
    message: str
    log: str

    def summary(self) -> str:
        return f"{_TITLES[self.simulator]}: {self.message}"


def find_simulator(name: str | None = None) -> str:
    """Return ``name`` if it is installed; with no name, the first of "icarus" and "verilator" that is."""
    if name is not None and name not in _PROGRAMS:
        raise ExportError(f"Unknown simulator {name!r}; use icarus or verilator.")
    for candidate in [name] if name else _PROGRAMS:
        if all(map(shutil.which, _PROGRAMS[candidate])):
            return candidate
    if name:
        missing = next(program for program in _PROGRAMS[name] if not shutil.which(program))
        raise ExportError(f"{missing} is not on the PATH; install {_TITLES[name]} with {_INSTALL[name]}.")
    raise ExportError(f"No Verilog simulator is on the PATH; install Verilator 5, or Icarus with {_INSTALL['icarus']}.")


def verilator_version() -> str | None:
    """Return what Verilator calls itself, if it is 5 or later and has the tools to build with."""
    if not all(map(shutil.which, (*_PROGRAMS["verilator"], "c++"))):
        return None
    version = re.search(r"^Verilator (\d+).*", _version_of(shutil.which("verilator")), re.MULTILINE)
    return version[0] if version and int(version[1]) >= 5 else None


@cache
def _version_of(program: str) -> str:
    return run_tool([program, "--version"], None).stdout


def simulate(folder: str | Path, simulator: str | None = None) -> SimResult:
    """Run each ``sim/*_tb.v`` of an export folder on its ``rtl/*.v``. Nothing is written in the folder.

    :param simulator: "icarus" or "verilator". By default, of those installed, the one that should finish first.
    """
    simulator = find_simulator(simulator or _quicker(Path(folder)))
    sim = Path(folder) / "sim"
    benches = sorted((path.stem for path in sim.glob("*_tb.v")), key=len)
    if not benches:
        raise ExportError(f"{folder} has no sim/*_tb.v; give a folder written by sb3-dwc-export.")
    # Relative names keep the folder's own name, which may hold spaces, away from Verilator's makefile.
    sources = sorted(path.name for path in sim.glob("*.v"))
    sources += sorted(f"../rtl/{path.name}" for path in (Path(folder) / "rtl").glob("*.v"))
    logs, messages, vectors = [], [], 0
    for bench in benches:
        done = _run_bench(simulator, bench, sources, sim)
        logs.append(done.stdout)
        verdict = re.search(r"^PASS: (\d+) vectors.*", done.stdout, re.MULTILINE)
        if done.returncode or not verdict or re.search(r"^FAIL", done.stdout, re.MULTILINE):
            return SimResult(simulator, False, 0, _cause(done), "".join(logs))
        messages.append(verdict[0].strip())
        vectors = max(vectors, int(verdict[1]))
    return SimResult(simulator, True, vectors, "; ".join(messages), "".join(logs))


def check_rtl(
    files: Mapping[str, str],
    interface: Interface,
    vectors: Vectors,
    top: str = "dwc_top",
    latency: int = 1,
    simulator: str | None = None,
    benches: Mapping[str, str] | None = None,
) -> SimResult:
    """Simulate Verilog that is still in memory. ``benches`` are further files for ``sim/``."""
    sim = {**emit_testbench(interface, vectors, top, latency), **(benches or {})}
    parts = {"rtl": files, "sim": sim}
    with laid_out({f"{part}/{Path(name).name}": own[name] for part, own in parts.items() for name in own}) as folder:
        return simulate(folder, simulator)


def _quicker(folder: Path) -> str | None:
    """Return "verilator" if it is worth its compile time and can run here."""
    vectors = folder / "sim" / "vectors.hex"
    lines = vectors.read_bytes().count(b"\n") if vectors.is_file() else 0
    if lines * sum(path.stat().st_size for path in folder.glob("rtl/*.v")) < _VERILATOR_WORK:
        return None
    return "verilator" if verilator_version() else None


def _run_bench(simulator: str, bench: str, sources: list[str], sim: Path) -> CompletedProcess[str]:
    with laid_out({}) as build:
        program = str(build / bench)
        if simulator == "icarus":
            compiler, run = ["iverilog", "-g2001", "-s", bench, "-o", program], ["vvp", "-N", program]
        else:
            flags, run = shlex.split(VERILATOR_FLAGS), [program]
            compiler = ["verilator", *flags, "--top-module", bench, "--Mdir", str(build), "-o", bench]
        built = run_tool([*compiler, *sources], sim)
        if built.returncode:
            return built
        done = run_tool(run, sim)
    return CompletedProcess(run, done.returncode, built.stdout + done.stdout)


def _cause(done: CompletedProcess[str]) -> str:
    if verdict := re.search(r"^FAIL.*", done.stdout, re.MULTILINE):
        return verdict[0].strip()
    if "Invalid option: --binary" in done.stdout:
        return "FAIL: this Verilator is too old; install Verilator 5 or Icarus Verilog"
    return f"FAIL: the simulation ended with status {done.returncode} and no verdict: {complaint(done)}"
