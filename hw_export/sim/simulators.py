"""Running an export folder's testbenches in Icarus Verilog or Verilator."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hw_export.console.descendants import end_with_descendants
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
    return run_commands([[program, "--version"]], None)[1]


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
        with tempfile.TemporaryDirectory(prefix="dwc_sim_") as build:
            status, log = run_commands(_commands(simulator, bench, sources, Path(build)), sim)
        logs.append(log)
        verdict = re.search(r"^PASS: (\d+) vectors.*", log, re.MULTILINE)
        if status != 0 or not verdict or re.search(r"^FAIL", log, re.MULTILINE):
            return SimResult(simulator, False, 0, _cause(log, status), "".join(logs))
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
    with tempfile.TemporaryDirectory(prefix="dwc_check_") as folder:
        for part, contents in (("rtl", files), ("sim", sim)):
            (Path(folder) / part).mkdir()
            for name, text in contents.items():
                (Path(folder) / part / Path(name).name).write_text(text, encoding="utf-8")
        return simulate(folder, simulator)


def _quicker(folder: Path) -> str | None:
    """Return "verilator" if it is worth its compile time and can run here."""
    vectors = folder / "sim" / "vectors.hex"
    lines = vectors.read_bytes().count(b"\n") if vectors.is_file() else 0
    if lines * sum(path.stat().st_size for path in folder.glob("rtl/*.v")) < _VERILATOR_WORK:
        return None
    return "verilator" if verilator_version() else None


def _commands(simulator: str, bench: str, sources: list[str], build: Path) -> list[list[str]]:
    program = str(build / bench)
    if simulator == "icarus":
        return [["iverilog", "-g2001", "-s", bench, "-o", program, *sources], ["vvp", "-N", program]]
    return [
        ["verilator", *VERILATOR_FLAGS, "--top-module", bench, "--Mdir", str(build), "-o", bench, *sources],
        [program],
    ]


def run_commands(commands: list[list[str]], folder: Path | None) -> tuple[int, str]:
    """Run until one fails, and return its status and all that was printed."""
    log = ""
    for command in commands:
        with subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as process:
            try:
                log += process.communicate()[0].decode(errors="replace")
            except BaseException:
                end_with_descendants(process.pid)
                raise
        if process.returncode != 0:
            break
    return process.returncode, log


def first_error(log: str) -> str | None:
    error = re.search(r"^.*(error|not found|no such file).*", log, re.MULTILINE | re.IGNORECASE)
    return error[0].strip() if error else None


def _cause(log: str, status: int) -> str:
    if verdict := re.search(r"^FAIL.*", log, re.MULTILINE):
        return verdict[0].strip()
    if "Invalid option: --binary" in log:
        return "FAIL: this Verilator is too old; install Verilator 5 or Icarus Verilog"
    if error := first_error(log):
        return f"FAIL: {error}"
    return f"FAIL: the simulation ended with status {status} and no verdict"
