"""What an export tells the user, and that its README's command makes the same folder."""

import re
import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_circuits import random_circuit

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.cli import main
from hw_export.exporter import stages
from hw_export.fpga.parts import family_of, lattice_target, vivado_part

ROOT = Path(__file__).parents[3]
HOPPER = load_circuit(ROOT / "pretrained" / "Hopper-v4-256.json")
SMALL = random_circuit(3, 3, 7, [12], 4, 1, discrete=False, awkward=False)


@pytest.fixture(autouse=True)
def few_vectors_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 100)
    monkeypatch.chdir(tmp_path)


def told(model, folder="hw", **options):
    """Export, and return the warnings, each of which must stand in the README too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        export(model, folder, **options)
    messages = [str(warning.message) for warning in caught if warning.category is ExportWarning]
    readme = Path(folder, "README.md").read_text(encoding="utf-8").replace("\\", "")
    assert all(message in readme for message in messages)
    return messages


def io_file(*rows):
    Path("io.csv").write_text("\n".join(["direction,index,name,bits,signed,scale,offset", *rows]))
    return "io.csv"


@pytest.mark.parametrize(
    "part",
    ["up5k", "LFE5U-25F-6BG381I", "EP4CE22F17C6", "GW1NR-LV9QN88PC6/I5", "LIFCL-40", "MPF300T", "T20F256", "xc6slx9"],
)
def test_a_part_that_vivado_does_not_build_gets_no_project(part):
    [message] = told(SMALL, part=part, clock_mhz=10)
    assert "no Vivado project" in message and not Path("hw/vivado").exists()


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("XC7A35T-1CPG236C", "xc7a35tcpg236-1"),
        ("XC7A35T-L1CSG324I", "xc7a35ticsg324-1L"),
        ("XC7S50CSGA324-1", "xc7s50csga324-1"),
        ("xc7a35ticsg324-1L", "xc7a35ticsg324-1L"),
        ("7z020clg400-1", "xc7z020clg400-1"),
        ("XCZU3EG-1SBVA484E", "xczu3eg-sbva484-1-e"),
        ("XCZU3EG-SBVA484-1-E", "xczu3eg-sbva484-1-e"),
    ],
)
def test_amds_ordering_codes_become_vivados_names(given, name):
    assert vivado_part(given) == name


def test_the_project_and_nextpnr_get_the_part_that_was_meant():
    assert not told(SMALL, part="XC7A35T-1CPG236C") and "xc7a35tcpg236-1" in Path("hw/vivado/project.tcl").read_text()
    for part in "up5k", "UP5K-SG48", "iCE40UP5K-SG48ITR", "ice40-up5k-sg48itr50":
        assert lattice_target(part) == ("ice40", ["--up5k", "--package", "sg48"])
        assert family_of(part) is family_of("ice40up5k")
    for part in "LFE5U-25F-6BG381I", "ecp5", "ecp5-25k", "25F", "LFE5U-25":
        assert lattice_target(part) == ("ecp5", ["--25k", "--package", "CABGA381", "--speed", "6"])


def test_a_clock_that_cannot_be_met_is_refused_and_both_remedies_work():
    with pytest.raises(ExportError, match="under the 900 MHz") as refusal:
        export(SMALL, "hw", clock_mhz=900)
    clock, stages = map(int, re.search(r"--clock-mhz (\d+).*--pipeline (\d+)", str(refusal.value)).groups())
    assert not Path("hw").exists() and not told(SMALL, clock_mhz=clock)
    [message] = told(SMALL, clock_mhz=900, pipeline=stages)
    assert "Check the timing" in message


def test_wrappers_are_the_users_to_take_on_and_leave_no_default_safe_action():
    wrapped = replace(SMALL, metadata={"wrappers": ["gymnasium.wrappers.RescaleAction"]})
    with pytest.raises(ExportError, match=r"RescaleAction.*--wrapped-ports"):
        export(wrapped, "hw")
    [message] = told(wrapped, wrapped_ports=True)
    assert "RescaleAction" in message
    with pytest.raises(ExportError, match="Say what is safe"):
        export(wrapped, "hw", shell=True)


def test_the_warnings_of_other_packages_pass(monkeypatch):
    monkeypatch.setattr(stages, "check_task", lambda *_: warnings.warn("theirs", FutureWarning, stacklevel=1))
    with pytest.warns(FutureWarning, match="theirs"):
        export(SMALL, "hw")
    assert "theirs" not in Path("hw/README.md").read_text()


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "options",
    [
        {"env": "Pendulum-v1", "env_kwargs": {"g": 9.0}, "axi": True, "primitives": True, "obs_bits": 9},
        {"io": "io.csv", "observations": np.linspace([-1, -1, -3], [1, 1, 3]), "top": "arm", "pipeline": 0},
        {"input": "bits", "optimize": False, "part": "up5k", "clock_mhz": 12.3456789},
        {"input": "float32", "action_bits": 3, "pipeline": 1},
    ],
)
def test_the_readmes_command_makes_the_same_folder(options, model_zip, monkeypatch):
    io_file("input,2,θ rate,7,false,-0.13,8.3", "output,0,pwm,10,false,0.004,-2")
    told(model_zip, **options)
    before = contents("hw")
    assert (b"angular velocity, rad/s" in before[Path("README.md")]) == ("env" in options)
    monkeypatch.chdir("hw")
    [command] = re.findall(r"`sb3-dwc-export (.+?)`", Path("README.md").read_text(encoding="utf-8"))
    assert main(shlex.split(command)) == 0
    assert contents("circuit_hw") == before
    # Without the vectors, the design is still the same.
    Path("sim/vectors.hex").unlink()
    assert main([".", "-o", "../again"]) == 0
    assert contents("../again/rtl") == contents("rtl")


def test_every_verilog_file_has_a_time_scale_and_the_design_says_what_it_was_made_from():
    export(HOPPER, "hw", axi=True, primitives=True)
    assert all("`timescale 1ns / 1ps" in path.read_text() for path in Path("hw").rglob("*.v"))
    for path in [*Path("hw/rtl").iterdir(), *Path("hw/c").glob("*.[ch]")]:
        assert re.search("checksum [0-9a-f]{16}.*Hopper-v4", path.read_text().splitlines()[0])
    assert "obs_1 (torso angle, rad)" in Path("hw/README.md").read_text()
    assert "torso" not in Path("hw/manifest.json").read_text() and "DWC_OBS_1 " in Path("hw/c/dwc.h").read_text()
