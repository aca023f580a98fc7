"""Record a release: ``PYTHONPATH=ITS_CHECKOUT python tests/release/record.py tests/data/release_NAME``."""

import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import surface

import hw_export
import sb3_dwc
from hw_export.cli import main as export_command
from hw_export.shell import folder_checksum
from zoo_plugins.cli import COMMANDS as SUBCOMMANDS

COMMANDS = ["hw_export.cli.main", "hw_export.vivado.__main__.main"]
COMMANDS += [f"zoo_plugins.cli.main {name}" for name in SUBCOMMANDS]
DATA = Path(__file__).parents[1] / "data"
RULES = "rules:\n  - name: gentle\n    when: {obs_0: [0.5, 1]}\n    then: {action_0: [-1, 0.25]}\n"
DESIGN = "--obs-bits 10 --axi --axi-lite --safe-action 0.125 --watchdog-ms 50 --board ulx3s"


def shown_names():
    """What the release's API page shows: each name, and of a class the members that stand under its heading."""
    page, names = (Path(hw_export.__file__).parents[1] / "docs" / "api.md").read_text(), {}
    for module, section in re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", page, re.M | re.S):
        for name, text in re.findall(r"^### (\S+)\n(.*?)(?=^### |\Z)", section, re.M | re.S):
            names[f"{module}.{name}"] = found = surface.describe(surface.resolve(f"{module}.{name}"))
            if not hasattr(sys.modules[module], name):
                found.pop("parameters", None)  # It cannot be imported from there, so nobody calls it.
            if "members" in found:
                shown = re.findall(r"^(?:    |\*\*`\.)(\w+)", text, re.M)
                found["members"] = {key: member for key, member in found["members"].items() if key in shown}
    return names


def record_design(folder):
    """A whole export folder, with sums, a guard, a shell and a board."""
    (folder / "rules.yml").write_text(RULES)
    with tempfile.TemporaryDirectory() as out:
        arguments = [DATA / "model_v2" / "learnt.zip", "-o", out, "--guard", folder / "rules.yml", *DESIGN.split()]
        assert export_command(list(map(str, arguments))) == 0
        shutil.make_archive(folder / "design", "xztar", out)
        states = np.random.default_rng(0).normal(0, 1, (64, len(hw_export.load_circuit(out).sensors)))
        np.savez_compressed(
            folder / "actions.npz", states=states, actions=hw_export.load_circuit(out).predict(states)[0]
        )
        return {"checksum": folder_checksum(out), "surface": surface.folder_surface(Path(out))}


def main(folder):
    folder.mkdir()
    record = {
        "names": shown_names(),
        "policies": {name: surface.policy_options(name) for name in sb3_dwc.__all__ if name.endswith("Policy")},
        "commands": {command: surface.flags(*command.split()) for command in COMMANDS},
        "design": record_design(folder),
    }
    sections = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n}"
        for title, rows in record.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
