"""Run folders as the real Zoo writes them."""

import json
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
import yaml
from rl_zoo3.train import train
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.sources.models.run_folder import Run, find_run

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")

ENV = "Pendulum-v1"
STATES = np.random.default_rng(0).normal(size=(500, 3)).astype(np.float32)


def zoo_run(folder, *arguments, **settings):
    policy = {"lut_layers": [24, 24], "thermometer_bits": 7, "lut_inputs": 3, "log_alpha_init": 1.0}
    common = {"policy": "DWCPolicy", "n_timesteps": 64, "n_steps": 32, "batch_size": 32, "n_epochs": 1}
    (folder / "ppo.yml").write_text(yaml.safe_dump({ENV: common | settings | {"policy_kwargs": policy}}))
    command = [
        "train",
        "--algo",
        "ppo",
        "--env",
        ENV,
        "-conf",
        str(folder / "ppo.yml"),
        "-f",
        str(folder),
        "--seed",
        "1",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [*command, "--verbose", "0", *arguments])
        train()
    return folder / "ppo" / f"{ENV}_1"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    arguments = "--save-freq", "32", "--eval-freq", "34", "--eval-episodes", "1", "--env-kwargs", "g:3.7"
    return zoo_run(tmp_path_factory.mktemp("logs"), *arguments, normalize=True)


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "ppo" / finished.name)


@pytest.mark.parametrize("inside", ["", f"{ENV}.zip", ENV])
def test_the_final_model_and_its_statistics_are_found(run, inside):
    statistics = VecNormalize.load(run / ENV / "vecnormalize.pkl", DummyVecEnv([lambda: gym.make(ENV)]))
    expected, _ = PPO.load(run / f"{ENV}.zip").predict(statistics.normalize_obs(STATES), deterministic=True)
    circuit = load_circuit(run / inside)
    np.testing.assert_array_equal(circuit.predict(STATES)[0], expected)
    assert [circuit.metadata[key] for key in ("algorithm", "env_id", "timesteps")] == ["ppo", ENV, 64]


def test_a_circuit_json_plays_the_same_task_as_its_run(run, tmp_path):
    def vectors(source, **options):
        return (
            export(source, tmp_path / "out", env=ENV, clock_mhz=10, **options).folder / "sim/vectors.hex"
        ).read_text()

    first = vectors(run)
    assert [vectors(tmp_path / "out", env_kwargs=given) == first for given in (None, {"g": 9.0})] == [True, False]


@pytest.mark.parametrize("name", ["best_model.zip", "rl_model_32_steps.zip"])
def test_an_earlier_checkpoint_with_the_final_statistics_is_refused(run, name):
    for given in None, run / ENV / "vecnormalize.pkl":
        with pytest.raises(ExportError, match="is a checkpoint after"):
            load_circuit(run / name, given)


def test_a_run_as_the_zoo_uploads_it_is_the_same_run(run, tmp_path):
    hub = shutil.copytree(run / ENV, tmp_path / "hub")
    (hub / "vecnormalize.pkl").rename(hub / "vec_normalize.pkl")
    (hub / "train_eval_metrics.zip").touch()
    expected = load_circuit(run)
    for source in shutil.copy(run / f"{ENV}.zip", hub / f"ppo-{ENV}.zip"), hub:
        circuit = load_circuit(source)
        assert np.array_equal(circuit.bit_thresholds, expected.bit_thresholds)
        assert circuit.metadata["env_kwargs"] == {"g": 3.7}


def test_a_checkpoints_own_statistics_come_first(run):
    own = shutil.copy(run / ENV / "vecnormalize.pkl", run / "rl_model_vecnormalize_32_steps.pkl")
    assert find_run(run / "rl_model_32_steps.zip").vecnormalize == own


def test_an_unfinished_run_gives_its_best_model(run):
    (run / f"{ENV}.zip").unlink()
    with pytest.warns(ExportWarning, match="no final model"):
        assert find_run(run).model.name == "best_model.zip"


def test_lost_statistics_are_refused(run, tmp_path):
    with pytest.raises(ExportError, match="--vecnormalize"):
        load_circuit(shutil.copy(run / f"{ENV}.zip", tmp_path))
    (run / ENV / "vecnormalize.pkl").unlink()
    with pytest.raises(ExportError, match=r"vecnormalize\.pkl is not beside it"):
        load_circuit(run)


def test_the_folder_above_a_run_names_one(run):
    with pytest.raises(ExportError, match=f"such as .*{ENV}_1"):
        find_run(run.parents[1])


def test_a_run_that_saved_no_model_is_explained(run):
    for model in run.glob("*.zip"):
        model.unlink()
    with pytest.raises(ExportError, match="hyperparameter search saves none"):
        find_run(run)


def test_a_config_is_read_as_data(run, tmp_path):
    call = f"!!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']"
    (run / ENV / "config.yml").write_text(f"a: {call}\nenv_wrapper: !!python/name:some.module.Wrapper ''\n")
    assert find_run(run).wrappers == ["some.module.Wrapper"] and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        (True, True),
        (None, False),
        ("{'norm_obs': False, 'norm_reward': True}", False),
        ("dict(norm_obs=False)", False),
        ("dict(norm_reward=False)", True),
        ({"norm_obs": False}, False),
    ],
)
def test_reward_only_normalisation_is_told_apart(setting, expected, tmp_path):
    assert Run(tmp_path, {"normalize": setting}).normalizes_observations is expected


def test_wrappers_and_frames_are_played_and_reported(tmp_path):
    wrapper = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
    run = zoo_run(tmp_path, "--eval-freq", "-1", env_wrapper=wrapper, frame_stack=2, normalize="dict(norm_obs=False)")
    with pytest.warns(ExportWarning) as caught:
        result = export(run, tmp_path / "out", env=ENV, clock_mhz=10, wrapped_ports=True)
    (warning,) = caught
    assert all("TimeFeatureWrapper" in str(own) for own in (warning.message, (tmp_path / "out/README.md").read_text()))
    assert [own.high for own in result.circuit.readings] == [1, 1, 8, 1] * 2 and len(result.circuit.sensors) == 4
    assert {port["origin"] for port in json.loads((tmp_path / "out" / "manifest.json").read_text())["inputs"]} == {
        "rollouts"
    }
