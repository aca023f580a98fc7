import dataclasses
import json
import os
import re
import subprocess
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import hw_export.sources.models.extract
from hw_export import ExportError, export, load_circuit
from hw_export.cli import main
from hw_export.exporter import stages
from hw_export.folder.manifest import read_interface
from hw_export.sim import simulate

DATA = Path(__file__).parents[2] / "data"
CIRCUIT = DATA / "circuit_v1.json"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    (tmp_path / "a b-c").mkdir()
    monkeypatch.chdir(tmp_path / "a b-c")


@pytest.fixture
def run(capsys):
    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def test_a_zip_alone_needs_no_tool_and_gives_a_folder_that_stands_on_its_own(model_zip, run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        status, out, _ = run(model_zip)
    assert status == 0 and "from the space's bounds" in out
    assert sorted(os.listdir("model_hw")) == ["README.md", "c", "circuit.json", "manifest.json", "rtl", "sim", "vivado"]
    os.rename("model_hw", "moved")
    for command in re.findall(r"`((?:sh|make) .*?)`", Path("moved/README.md").read_text()):
        done = subprocess.run(command.split(), cwd="moved", capture_output=True, text=True, check=True)
        assert "PASS" in done.stdout


def test_the_manifest_and_predict_alone_explain_every_vector(train, toy, run):
    model = train(toy(), SAC)
    model.save("sac.zip")
    assert run("sac.zip", "--obs-bits", 10, "--action-bits", 9)[0] == 0
    manifest = json.loads(Path("sac_hw/manifest.json").read_text())
    buses = np.array([int(bus, 16) for bus in Path("sac_hw/sim/vectors.hex").read_text().split()]).reshape(-1, 2)
    assert len(buses) >= 10_000 and (manifest["format_version"], manifest["top"]) == (1, "dwc_top")

    def values(ports, bus):
        words = [(bus >> port["lsb"]) % 2 ** port["bits"] for port in ports]
        words = [w - (w >> (p["bits"] - 1) << p["bits"]) * p["signed"] for w, p in zip(words, ports, strict=True)]
        return np.stack([w * p["scale"] + p["offset"] for w, p in zip(words, ports, strict=True)], axis=1)

    actions, _ = model.predict(values(manifest["inputs"], buses[:, 0]).astype(np.float32), deterministic=True)
    steps = [port["scale"] for port in manifest["outputs"]]
    assert (np.abs(values(manifest["outputs"], buses[:, 1]) - actions) / steps).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("kind", ["int", "float32", "bits"])
def test_each_input_kind_verifies_behind_vecnormalize(kind, train, run):
    env = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")]), clip_obs=2.0)
    train(env).save("model.zip")
    env.save("stats.pkl")
    status, out, _ = run(
        "model.zip", "--vecnormalize", "stats.pkl", "--input", kind, "--env", "CartPole-v1", "--verify"
    )
    assert status == 0 and "PASS: 10000 vectors" in out and ("from rollouts" in out) == (kind == "int")


def test_one_wrong_table_bit_is_caught_with_and_without_a_simulator(model_zip, run, monkeypatch):
    extract = hw_export.sources.models.extract.extract_circuit

    def flawed(model):
        circuit = extract(model)
        # The entry of the last layer that the average observation reads.
        bits = circuit.thermometer(np.float32([[sensor.mean for sensor in circuit.sensors]]))[0]
        for layer in circuit.layers:
            addresses = (bits[layer.pins] << np.arange(4)).sum(axis=1)
            bits = (layer.tables.astype(np.int64) >> addresses) & 1
        circuit.layers[-1].tables[0] ^= np.uint64(1 << addresses[0])
        return circuit

    monkeypatch.setattr(hw_export.sources.models.extract, "extract_circuit", flawed)
    status, _, err = run(model_zip)
    assert status == 1 and "disagrees" in err and not os.listdir()
    monkeypatch.setattr(stages, "_CROSS_CHECKED", 0)
    status, out, _ = run(model_zip, "--verify")
    assert status == 1 and "FAIL" in out


def test_every_design_flag_reaches_the_folder(run):
    flags = "--top pole --part xc7a35tcpg236-1 --clock-mhz 50 --pipeline 3 --no-optimize --axi --simulator icarus"
    status, out, _ = run(CIRCUIT, "-o", "deep/out", "--io", DATA / "io_v1.yml", *flags.split())
    manifest = json.loads(Path("deep/out/manifest.json").read_text())
    assert status == 0 and out.count("PASS") == 2 and "from the --io file" in out
    assert [manifest[key] for key in ("top", "latency", "optimized", "reference")] == ["pole", 3, False, "circuit"]
    scripts = "".join(path.read_text() for path in Path("deep/out/vivado").iterdir())
    assert all(text in scripts for text in ("xc7a35tcpg236-1", "20.000", "pole_axis"))


def test_the_proof_and_the_synthesis_report_through_the_command(run):
    status, out, _ = run(CIRCUIT, "--primitives", "--prove", "--synth")
    assert status == 0 and re.search(r"(?is)proved.*Yosys.*xc7a15t", out), out


@pytest.mark.parametrize("template", ["io.csv", "io.yml"])
def test_a_template_or_a_manifest_keeps_the_ports(template, run):
    assert run(CIRCUIT, "--obs-bits", 7, "--io-template", template)[0] == 0 and os.listdir() == [template]
    assert run(CIRCUIT, "--io", template, "-o", "first")[0] == 0
    assert run("first", "--io", "first/manifest.json", "-o", "second")[0] == 0
    assert read_interface("second") == read_interface("first") and read_interface("first").inputs[0].bits == 7


def test_names_stay_text_in_the_readme():
    circuit = load_circuit(CIRCUIT)
    sensors = (dataclasses.replace(circuit.sensors[0], name="a|<b>\n*θ_1*"), circuit.sensors[1])
    folder = export(dataclasses.replace(circuit, sensors=sensors), "out").folder
    assert r"| a\|\<b\> \*θ_1\* |" in (folder / "README.md").read_text(encoding="utf-8")
    assert simulate(folder).passed


def test_recorded_observations_set_the_ranges():
    port = export(CIRCUIT, "out", observations=[[0.0, -50.0], [0.1, 20.0]]).interface.inputs[1]
    assert port.value(port.highest) == pytest.approx(60)
    with pytest.raises(ExportError, match="not a DWC"):
        export(PPO("MlpPolicy", "Pendulum-v1"), "other")


def truncated(source, path):
    path.write_bytes(source.read_bytes()[:2000])


def without_policy(source, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "")


def with_nan(source, path):
    model = PPO.load(source)
    model.policy.controller.layers[0].tables.data[0, 0] = np.nan
    model.save(path)


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [
        (lambda source, path: None, [], "does not exist. Give a zip, a Zoo run folder, a circuit.json or an export"),
        (truncated, [], "truncated"),
        (without_policy, [], "no policy"),
        (lambda source, path: PPO("MlpPolicy", "Pendulum-v1").save(path), [], "not a DWC"),
        (with_nan, [], "NaN"),
        (None, ["--env", "CartPole-v1"], r"\(3,\).*\(4,\)"),
        (None, ["--env", "Pendulum-v9"], "Did you mean Pendulum-v1"),
        (None, ["--io", "nowhere.csv"], "Cannot read nowhere.csv"),
        (None, ["--vecnormalize", "nowhere.pkl"], "Cannot read nowhere.pkl"),
        (None, ["--obs-bits", "0"], "from 1 to 32"),
        (None, ["--top", "module"], "cannot name"),
        (None, ["--part", "a b"], "not a part"),
        (None, ["--verify"], "No Verilog simulator"),
        (None, ["--prove", "--no-optimize"], "Drop it"),
        (None, ["--drop", "bord"], "Did you mean board"),
        (None, ["--drop", "guard=none"], "no guard 'none'"),
        (None, ["--part", "up5k"], r"under the 100 MHz asked\. Give --clock-mhz \d+"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(make, arguments, cause, model_zip, run, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    if make:
        make(model_zip, tmp_path / "bad.zip")
    status, out, err = run(tmp_path / "bad.zip" if make else model_zip, *arguments)
    assert (status, out, err.count("\n")) == (1, "", 1) and re.search(cause, err)
    assert not os.listdir()
