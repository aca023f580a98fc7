"""Finding and running Yosys and nextpnr."""

import os
import re
import shutil
import subprocess
import sysconfig
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from hw_export.errors import ExportError

INSTALL = "run `pip install -e '.[synth]'` in your clone of sb3-dwc"


@dataclass(frozen=True)
class Tool:
    name: str
    path: str

    def run(self, arguments: Sequence[str], folder: Path) -> subprocess.CompletedProcess[str]:
        """Run in ``folder``. Name files relative to it: the WebAssembly builds have a /tmp of their own."""
        try:
            return subprocess.run(
                [self.path, *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
            )
        except OSError as error:
            raise ExportError(f"Cannot run {self.path}: {error.strerror}. Reinstall it, or {INSTALL}.") from error

    def failure(self, done: subprocess.CompletedProcess[str]) -> ExportError:
        errors = re.findall(r"^.*ERROR.*", done.stdout, re.MULTILINE) or done.stdout.strip().splitlines()[-1:]
        cause = errors[0].strip() if errors else "no message, which may mean that it ran out of memory"
        return ExportError(f"{self.path} failed with status {done.returncode}: {cause}")

    def title(self, version: str) -> str:
        """Return the name that goes beside a figure."""
        return f"{self.name} {version}" + " (YoWASP)" * ("yowasp" in Path(self.path).name)


def find_tool(name: str) -> Tool:
    """Return the program that a variable such as ``NEXTPNR_ECP5`` names, else a native one, else the extra's."""
    variable = name.upper().replace("-", "_")
    # The extra's programs are beside this Python's, even if its environment is not active.
    search = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
    chosen = os.environ.get(variable)
    for candidate in [chosen] if chosen else [name, f"yowasp-{name}"]:
        if path := shutil.which(candidate, path=search):
            return Tool("Yosys" if name == "yosys" else name, os.path.abspath(path))
    if chosen:
        raise ExportError(f"{variable} is set to {chosen!r}, which is not a program; correct it or unset it.")
    raise ExportError(f"{name} is not installed; {INSTALL}.")


def run_yosys(files: Mapping[str, str], commands: Sequence[str], folder: Path) -> str:
    """Read the Verilog ``files``, run the commands and write ``netlist.json``. Return the tool's title."""
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "lookup.map").write_bytes((resources.files("hw_export.flow") / "templates" / "lookup_map.v").read_bytes())
    script = [*(f"read_verilog {name}" for name in files), "techmap -map lookup.map"]
    script += [*commands, "write_json netlist.json"]
    (folder / "script.ys").write_text("\n".join(script) + "\n", encoding="utf-8")
    yosys = find_tool("yosys")
    done = yosys.run(["-q", "-s", "script.ys"], folder)
    if done.returncode != 0 or not (folder / "netlist.json").is_file():
        raise yosys.failure(done)
    with (folder / "netlist.json").open(encoding="utf-8") as netlist:
        version = re.search(r"Yosys (\S+)", netlist.read(200))
    return yosys.title(version[1] if version else "of unknown version")
