"""package_ip.tcl under tclsh, with Vivado's commands recorded. Vivado itself is not run."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from hw_export import export

HERE = Path(__file__).parent
TINY = HERE.parents[2] / "examples" / "tiny.json"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ip") / "my motor-v4 [exit] $x {a"
    return export(TINY, folder, top="motor", part="xc7z020clg400-1", axi=True, axi_lite=True).folder


def run(folder, *world):
    recorders = HERE.parent / "backends" / "vivado_recorder.tcl", HERE / "packager_recorder.tcl"
    script = folder / "vivado" / "package_ip.tcl"
    done = subprocess.run(["tclsh", *recorders, "script", script, *world], capture_output=True, text=True)
    done.calls = [line.split("\t")[1:] for line in done.stdout.splitlines() if line.startswith("CALL")]
    return done


def test_the_ip_has_the_blocks_sources_and_registers_and_the_name_that_the_driver_binds_to(folder):
    done = run(folder)
    assert done.returncode == 0 and "PASS: packaged motor_axil" in done.stdout, done.stdout + done.stderr
    added = set(re.findall("^FILE\t(.*)", done.stdout, re.MULTILINE))
    assert added == {str(path) for path in (folder / "rtl").iterdir() if path.stem not in ("motor_axis", "motor_named")}
    properties = {(call[3], call[1]): call[2] for call in done.calls if call[0] == "set_property"}
    assert properties["sources_1", "top"] == "motor_axil"
    offsets = json.loads((folder / "manifest.json").read_text())["axi_lite"]["registers"]
    first = offsets.pop("OBS")
    listed = {name: int(value, 16) for (name, key), value in properties.items() if key == "address_offset"}
    assert listed == offsets | {"OBS_0": first, "OBS_1": first + 4}
    access = {name: value for (name, key), value in properties.items() if key == "access"}
    expected = {"read-write": "PERIOD TIMEOUT OBS_0 OBS_1", "write-only": "SUBMIT STOP"}
    expected["read-only"] = "ID CHECKSUM STATUS TIMEOUTS ACTION SATURATED"
    assert access == {name: kind for kind, names in expected.items() for name in names.split()}

    package = next(call for call in done.calls if call[0] == "ipx::package_project")
    identity = [package[package.index(option) + 1] for option in ("-vendor", "-library")]
    identity += properties["core", "name"], properties["core", "version"]
    assert f'bindto = ["{":".join(identity)}"]' in (folder / "driver" / "motor_axil.py").read_text()


def test_the_ports_have_the_names_from_which_vivado_infers_the_bus(folder):
    ports = re.findall(
        r"^    (?:input|output) .*?(\w+),?$", (folder / "rtl" / "motor_axil.v").read_text(), re.MULTILINE
    )
    channels = {"aw": "addr prot", "w": "data strb", "b": "resp", "ar": "addr prot", "r": "data resp"}
    bus = {f"s_axi_{channel}{end}" for channel, ends in channels.items() for end in f"{ends} valid ready".split()}
    assert set(ports) == bus | {"aclk", "aresetn", "action", "action_valid", "safe"}


@pytest.mark.parametrize(
    ("failing", "cause"), [("package", "packaging failed"), ("inference", "no AXI4-Lite"), ("save", "no component.xml")]
)
def test_a_failure_is_reported_and_leaves_no_earlier_ip(folder, failing, cause):
    assert run(folder).returncode == 0 and list(folder.rglob("component.xml"))
    done = run(folder, "failing", failing)
    assert done.returncode == 1 and re.search(f"^ERROR: .*{cause}", done.stdout, re.MULTILINE)
    assert not list(folder.rglob("component.xml"))


def test_an_interactive_vivado_stays_open(folder):
    done = run(folder, "failing", "package", "mode", "gui")
    assert "packaging failed" in done.stderr and "ERROR" not in done.stdout
