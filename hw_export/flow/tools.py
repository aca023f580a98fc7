"""Finding and running Yosys and nextpnr."""

import os
import re
import shutil
import subprocess
import sysconfig
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from hw_export.console.tools import complaint, run_tool
from hw_export.errors import ExportError

YOSYS_SCRIPT = "synth.ys"
_LOOKUP_MAP = "lookup.map"
_ONLY_NATIVE = ("gowin_pack", "vivado")


@dataclass(frozen=True)
class Tool:
    name: str
    path: str

    def run(self, arguments: Sequence[str], folder: Path) -> subprocess.CompletedProcess[str]:
        """Run in ``folder``. Name files relative to it: the WebAssembly builds have a /tmp of their own."""
        return run_tool([self.path, *arguments], folder)

    def failure(self, done: subprocess.CompletedProcess[str]) -> ExportError:
        return ExportError(f"{self.path} failed with status {done.returncode}: {complaint(done)}")

    def title(self, version: str) -> str:
        """Return the name that goes beside a figure."""
        return f"{self.name} {version}" + " (YoWASP)" * ("yowasp" in Path(self.path).name)


def program_names(name: str, extra_first: bool = False) -> list[str]:
    """Return what a tool may be installed as, the preferred name first."""
    # Built natively, nextpnr-himbaechel has all its architectures in one program.
    native = "nextpnr-himbaechel" if name.startswith("nextpnr-himbaechel") else name
    return [name] if name in _ONLY_NATIVE else [native, f"yowasp-{name}"][:: -1 if extra_first else 1]


def find_tool(name: str, extra_first: bool = False) -> Tool:
    """Return the program that a variable such as ``NEXTPNR_ECP5`` names, else a native one, else the extra's."""
    variable = name.upper().replace("-", "_")
    # The extra's programs are beside this Python's, even if its environment is not active.
    search = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
    chosen = os.environ.get(variable)
    for candidate in [chosen] if chosen else program_names(name, extra_first):
        if path := shutil.which(candidate, path=search):
            return Tool("Yosys" if name == "yosys" else name, os.path.abspath(path))
    if chosen:
        raise ExportError(f"{variable} is set to {chosen!r}, which is not a program; correct it or unset it.")
    raise ExportError(f"{name} is not installed; run `pip install -e '.[synth]'` in your clone of sb3-dwc.")


def yosys_files(sources: Iterable[str], commands: Sequence[str], netlist: str) -> dict[str, str]:
    """Return a script that reads the Verilog ``sources``, runs the commands and writes a netlist, and what it needs."""
    script = [*(f"read_verilog {name}" for name in sources), f"techmap -map {_LOOKUP_MAP}"]
    script += [*commands, f"write_json {netlist}"]
    lookup_map = (resources.files("hw_export.flow") / "templates" / "lookup_map.v").read_text(encoding="utf-8")
    return {YOSYS_SCRIPT: "\n".join(script) + "\n", _LOOKUP_MAP: lookup_map}


def run_yosys(files: Mapping[str, str], commands: Sequence[str], folder: Path) -> str:
    """Read the Verilog ``files``, run the commands and write ``netlist.json``. Return the tool's title."""
    for name, text in {**files, **yosys_files(files, commands, "netlist.json")}.items():
        (folder / name).write_text(text, encoding="utf-8")
    return run_yosys_script(find_tool("yosys"), ["-q", "-s", YOSYS_SCRIPT], folder, folder / "netlist.json")


def run_yosys_script(yosys: Tool, arguments: Sequence[str], folder: Path, netlist: Path) -> str:
    """Return the tool's title."""
    done = yosys.run(arguments, folder)
    if done.returncode != 0 or not netlist.is_file():
        raise yosys.failure(done)
    with netlist.open(encoding="utf-8") as file:
        version = re.search(r"Yosys (\S+)", file.read(200))
    return yosys.title(version[1] if version else "of unknown version")
