"""Reading and checking study files."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from zoo_plugins.hook.presets import overlay, policy_options
from zoo_plugins.sweep.check import check
from zoo_plugins.sweep.plan import plan
from zoo_plugins.sweep.study import read_study

STUDIES = Path(__file__).parents[2] / "studies"
CLEAN = "envs: [Reach-v0]\nsteps: 1000\nseeds: 2\nhyperparams:\n  learning_rate: 0.001\n  buffer_size: 1000\n"


def planned(content):
    Path("study.yml").write_bytes(content.encode() if isinstance(content, str) else content)
    return plan(read_study(Path("study.yml")))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        f"# Größe\n{CLEAN}".replace("  ", "\t").encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("0.001", "1e-3").replace("1000", "1e3"),
        CLEAN.replace("envs: [Reach-v0]", "Env: Reach-v0\t\nalgo:\tSAC").replace("seeds: 2", "seeds: ['0', 1]"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_a_study_as_people_save_it(content):
    assert repr(planned(content)) == repr(planned(CLEAN))


def test_the_grid_and_the_baseline():
    specs = planned(CLEAN + "grid: {width: [8, 16], depth: [3], gamma: [0.9], wiring: [random]}\nstop_at: 5")
    assert [spec.name for spec in specs[:3]] == [
        "sac/Reach-v0/depth=3,gamma=0.9,width=8,wiring=random/seed-0",
        "sac/Reach-v0/depth=3,gamma=0.9,width=16,wiring=random/seed-0",
        "sac/Reach-v0/float/seed-0",
    ]
    assert len(specs) == 6 and {(spec.steps, spec.stop_at) for spec in specs} == {(1000, 5)}
    assert specs[1].hyperparams["gamma"] == 0.9
    assert specs[1].hyperparams["policy_kwargs"].items() >= {"lut_layers": [16] * 3, "wiring": "random"}.items()
    assert specs[2].hyperparams["policy"] == "MlpPolicy"


def test_policy_kwargs_may_be_python_text_as_in_the_zoo():
    specs = planned(CLEAN + "  policy_kwargs: dict(activation_fn=nn.Tanh)\ngrid: {width: [8]}\nbaseline: {}")
    check(read_study(Path("study.yml")), specs)
    assert all("activation_fn=nn.Tanh" in spec.hyperparams["policy_kwargs"] for spec in specs)


@pytest.mark.parametrize(
    "lines, cause",
    [
        ("seed: 3", "line 2: the field 'seed' is unknown here. Did you mean seeds?"),
        ("envs: [Reach-v0]", "line 2: envs is given twice"),
        ("seeds: [1, 1]", "line 2: in seeds, 1 is listed twice"),
        ("steps: 1,000", "line 2: '1,000' cannot be the steps"),
        ("steps: 300.000", "line 2: 300.000 could be a decimal or grouped thousands"),
        ("noise: [0,1, 0,2]", "0.0 is listed twice"),
        ("algos: [dqn]", "dqn has no DWCPolicy"),
        ("algos: sac, ppo", "Put a list in brackets"),
        ("grid:", "grid has no value"),
        ("grid: {lut_layers: [8, 8]}", "itself a list"),
        ("grid: {width: [8], thermometer_bits: [5, 6]}", "(thermometer_bits=6,width=8): thermometer_bits must be odd"),
        ("grid: {lut_input: [3]}", "'lut_inputs'"),
        ("grid: {width: [1e6], wiring: [dense]}", "memory"),
        ("hyperparams: {gama: 0.9}", "line 2: gama is not a hyperparameter of sac. Did you mean gamma?"),
        ("hyperparams: {lut_inputs: 3}", "Put it under policy_kwargs"),
        ("hyperparams:\n  gamma: 0,9", "gamma is '0,9'"),
        ("hyperparams: {gamma: 99}", "from 0 to 1"),
        ("hyperparams: {batch_size: 0.5}", "whole number"),
        ("hyperparams: {n_envs: 1000000}", "limit of 4,096"),
        ("hyperparams: {env_wrapper: no.such.Wrapper}", "No module named 'no'"),
        ("env_kwargs: {colour: red}", "colour"),
        ("stop_at: {Reach-v1: 3}", "Did you mean Reach-v0?"),
        ("conf_file: none.yml", "there is no file none.yml"),
        ("slurm: {time: 12:00:00}", "whole number of minutes"),
        ("slurm: {partiton: a}", "Did you mean partition?"),
    ],
)
def test_a_mistake_is_one_line_before_anything_starts(cli, lines, cause):
    Path("study.yml").write_text(f"envs: [Reach-v0]\n{lines}\n")
    status, _, error = cli("sweep", "study.yml")
    assert status == 1 and error.count("\n") == 1 and cause in error
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "lines, cause",
    [
        ("seeds: 100000", "from 1 to 10,000"),
        ("steps: true", "True cannot be the steps"),
        ("noise: [.nan]", "nan cannot be the noise"),
        (f"seeds: {list(range(10_001))}", "limit of 10,000"),
        ("seeds: 10000\nalgos: [sac, ppo]", "line 2: .* limit of 20,000 runs"),
        ("grid:" + "".join(f"\n  key{i}: {list(range(10))}" for i in range(8)), "line 2: .* limit of 20,000 runs"),
        ("grid: {depth: [1e9]}", "from 1 to 1,024"),
        ("episodes: 1e12", "from 1 to 1,000,000"),
        (f"steps: {10**400}", "cannot be the steps"),
        ("a0: &a0 [1]" + "".join(f"\na{i + 1}: &a{i + 1} [*a{i}, *a{i}]" for i in range(30)), "125,000 values"),
    ],
    ids=lambda text: text[:20],
)
def test_a_study_past_a_limit_is_refused_as_it_is_read(lines, cause):
    Path("study.yml").write_text(f"envs: [Reach-v0]\n{lines}\n")
    with pytest.raises(ValueError, match=cause):
        read_study(Path("study.yml"))


def test_a_large_grid_has_every_value_checked_and_a_sample_of_its_models_built(monkeypatch):
    monkeypatch.setattr("zoo_plugins.sweep.check._build", (built := []).append)
    grid = {"batch_size": list(range(1, 101)), "gamma": [0.9, 0.99]}
    Path("study.yml").write_text(f"envs: [Reach-v0]\nsteps: 10\nbaseline: false\ngrid: {grid}\n")
    specs = plan(study := read_study(Path("study.yml")))
    check(study, specs)
    assert len(built) == 64 and {spec.options["gamma"] for spec in built} == {0.9, 0.99}
    next(spec for spec in specs if spec not in built).hyperparams["gamma"] = 2
    with pytest.raises(ValueError, match="gamma is 2"):
        check(study, specs)


def test_a_study_is_refused_before_torch_is_imported():
    Path("study.yml").write_text("envs: [Reach-v0]\nseeds: 100000\n")
    script = "import sys; from zoo_plugins.cli import main; print(main(['sweep', 'study.yml']), 'torch' in sys.modules)"
    script = f"import sys; sys.path.insert(0, {str(STUDIES.parent)!r}); {script}"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "1 False\n"


def test_the_shipped_studies_plan_their_runs():
    plans = {path.name: plan(read_study(path)) for path in STUDIES.glob("*.yml")}
    assert all(plans.values()) and len(plans["main.yml"]) == 150
    assert [replace(spec, scoring={}) for spec in plans["main.yml"]] == [
        replace(spec, scoring={}) for spec in plans["noise.yml"]
    ]
    # Each distinct setting is built on a task of its own study, but narrow: some take gigabytes at their own width.
    settings = {}
    for name, specs in plans.items():
        for spec in specs:
            hyperparams = spec.hyperparams
            if spec.options is not None:
                layers = policy_options(hyperparams).get("lut_layers", [1, 1])
                hyperparams = overlay(hyperparams, {"policy_kwargs": {"lut_layers": [24] * len(layers)}})
            settings.setdefault((spec.algo, repr(hyperparams)), (name, replace(spec, hyperparams=hyperparams)))
    assert {spec.algo for _, spec in settings.values()} == {"sac", "ppo", "ddpg"}
    for name, spec in settings.values():
        check(read_study(STUDIES / name), [spec])
