"""Compiling a harness with the design that it runs. Verilator's builds take seconds, so they are kept."""

import os
import platform
import re
import shlex
import shutil
from functools import lru_cache
from pathlib import Path

from hw_export.console.tools import Sources, complaint, laid_out, run_tool
from hw_export.errors import ExportError, warn
from hw_export.files.templating import render
from hw_export.sim import cache
from hw_export.sim.programs import Program
from hw_export.sim.simulators import find_simulator, verilator_version
from hw_export.verilog.modules import render_module

_VARIABLE = "SB3_DWC_SIMULATOR"
_MODEL = "Vharness"
_Files = tuple[tuple[str, str | bytes], ...]


def build_c(title: str, sources: Sources) -> Program:
    compiler = tuple(shlex.split(os.environ.get("CC", ""))) or ("cc",)
    if not shutil.which(compiler[0]):
        raise ExportError(f"{compiler[0]} is not on the PATH; install a C compiler (`sudo apt install gcc`) or set CC.")
    return Program(title, _with_compiler(title, _frozen(sources), (*compiler, "-std=c99", "-O2"), ".c"))


def build_verilog(title: str, sources: Sources, harness: str, long_running: bool) -> Program:
    """Build with the simulator that the environment variable names, else Verilator, else Icarus.

    :param harness: The top module, whose one port is ``clk``.
    :param long_running: Whether there will be so many cycles that optimising the C++ pays.
    """
    simulator = os.environ.get(_VARIABLE)
    if not simulator:
        simulator = "verilator" if verilator_version() else find_simulator()
        if simulator == "icarus":
            _warn_of_icarus()
    if find_simulator(simulator) == "icarus":
        files = _frozen({**sources, "clock.v": render_module(__package__, "clock.v.j2", harness=harness)})
        compiler = ("iverilog", "-g2005", "-grelative-include", "-s", f"{harness}_clock")
        return Program(title, _with_compiler(title, files, compiler, ".v"), ("vvp", "-n"))
    if not verilator_version():
        raise ExportError("This takes Verilator 5 and a C++ compiler; install them, or use Icarus Verilog.")
    return Program(title, _with_verilator(title, _frozen(sources), harness, long_running))


@lru_cache(1)
def _warn_of_icarus() -> None:
    warn("Icarus Verilog is simulating, which is slow. Install Verilator 5 (`sudo apt install verilator g++ make`).")


def _frozen(sources: Sources) -> _Files:
    return tuple(sorted(sources.items()))


# The caches in memory let every block of episodes, and every forked worker, ask for the same build again.
@lru_cache(2)
def _with_compiler(title: str, files: _Files, compiler: tuple[str, ...], suffix: str) -> bytes:
    with laid_out(dict(files)) as folder:
        _compile(title, [*compiler, "-o", "program", *_named(files, suffix)], folder)
        return (folder / "program").read_bytes()


@lru_cache(2)
def _with_verilator(title: str, files: _Files, harness: str, long_running: bool) -> bytes:
    clock = render(__package__, "clock.cpp.j2", model=_MODEL, long_running=long_running)
    verilate = ["verilator", "--cc", "--exe", "--no-timing", "-Wno-fatal", "-Wno-lint", "-Wno-style"]
    verilate += ["--output-split-cfuncs", "200"]  # an optimiser takes far longer over one long function
    verilate += ["--relative-includes", "--top-module", harness, "--prefix", _MODEL, "--Mdir", "build", "-o", "program"]
    make = ["make", "-f", f"{_MODEL}.mk", "OPT_FAST=-Og -fwhole-program", "VM_PARALLEL_BUILDS=0", "VM_GLOBAL_FAST="]
    # A home folder may serve several machines.
    key = cache.key(verilator_version(), platform.node(), platform.platform(), verilate, make, clock, files)
    if kept := cache.load(key):
        return kept
    with laid_out(dict(files)) as folder:
        _compile(title, [*verilate, *_named(files, ".v")], folder)
        build = folder / "build"
        # With Verilator's library in the model's own file, the headers are read once and the compiler drops what is
        # not called. That halves the time for a small design.
        library = re.findall(r"^\s+(verilated\w*) ", (build / f"{_MODEL}_classes.mk").read_text(), re.MULTILINE)
        with open(build / f"{_MODEL}.cpp", "a", encoding="utf-8") as model:
            model.write("".join(f'#include "{name}.cpp"\n' for name in library) + clock)
        _compile(title, make, build)
        program = (build / "program").read_bytes()
    cache.store(key, program)
    return program


def _named(files: _Files, suffix: str) -> list[str]:
    return [name for name, _ in files if name.endswith(suffix)]


def _compile(title: str, command: list[str], folder: Path) -> None:
    if (done := run_tool(command, folder)).returncode:
        cause = complaint(done).rstrip(".")
        raise ExportError(f"{title} does not compile: {cause}. If you edited it, export the model again.")
