"""The default presets, fitted to a task: from Python, through the Zoo and in a sweep."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from policy_tools import SampledEnv, act, observations
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env

import hw_export
from hw_export.sources.models.run_folder import find_run
from zoo_plugins import recipe
from zoo_plugins.sweep.folder import SweepFolder
from zoo_plugins.sweep.plan import plan, plan_in
from zoo_plugins.sweep.study import read_study

TASKS = ["Ant", "HalfCheetah", "Hopper", "Humanoid", "Walker2d"]
SMALL = {"batch_size": 16, "policy_kwargs": {"lut_layers": [8], "net_arch": [8]}}
ZOO = "--algo sac -n 16 -params learning_starts:14 buffer_size:99 policy_kwargs:dict(lut_layers=[8],net_arch=[8])"


@pytest.mark.parametrize(
    ("limit", "gamma", "steps"), [(20, 0.95, 1), (200, 0.975, 1), (5000, 0.99, 3), (None, 0.98, 1)]
)
def test_the_horizon_follows_the_length_of_an_episode(limit, gamma, steps):
    env = SampledEnv() if limit is None else gym.wrappers.TimeLimit(SampledEnv(), limit)
    model = recipe(env, **SMALL)
    assert model.gamma == model.get_vec_normalize_env().gamma == gamma
    assert model.n_steps == steps


def test_dict_observations_get_single_steps_however_long_the_episode():
    assert recipe(gym.make("ReachGoal-v0", max_episode_steps=1000), **SMALL).n_steps == 1


@pytest.mark.parametrize(("sensors", "sums"), [(1, None), (3, 16), (20, 40), (100, None)])
def test_sums_are_learnt_where_they_can_carry_every_sensor(sensors, sums):
    model = recipe(SampledEnv(spaces.Box(-1, 1, (sensors,))), **SMALL)
    assert model.policy.architecture.sums == sums


@pytest.mark.parametrize(
    ("env", "algorithm", "changes"),
    [
        ("Reach-v0", SAC, {"learning_starts": 16}),
        ("ReachGoal-v0", SAC, {"learning_starts": 16}),
        ("CartPole-v1", PPO, {"n_steps": 32}),
    ],
)
def test_a_model_learns_and_its_lone_zip_exports(env, algorithm, changes):
    model = recipe(env, seed=0, **SMALL, **changes)
    before = model.policy.controller.layers[0].tables.clone()
    model.learn(64).save("model.zip")
    assert type(model) is algorithm and not th.equal(before, model.policy.controller.layers[0].tables)
    batch = observations(model)
    np.testing.assert_array_equal(hw_export.load_circuit("model.zip").predict(batch)[0], act(model, batch))


def test_the_scale_of_the_rewards_does_not_matter():
    def critic(scale):
        env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: scale * reward)
        model = recipe(env, seed=0, learning_starts=250, **SMALL).learn(256)
        return th.nn.utils.parameters_to_vector(model.critic.parameters()).detach()

    np.testing.assert_allclose(critic(0.01), critic(1e4), atol=1e-3)


def test_more_environments_keep_the_pace_of_the_updates():
    def pace(copies):
        model = recipe(make_vec_env("Reach-v0", copies), **SMALL)
        return model.gradient_steps / (model.train_freq.frequency * copies)

    assert pace(1) == pace(8) == pace(64)


def test_changes_win_and_a_float_policy_keeps_the_rest():
    model = recipe("Reach-v0", policy="MlpPolicy", gamma=0.5)
    assert (model.gamma, model.policy.net_arch) == (0.5, recipe("Reach-v0").policy.net_arch)
    assert not hasattr(model.policy, "controller")
    with pytest.raises(ValueError, match="an environment, its id or a VecEnv"):
        recipe(SampledEnv)


def test_the_zoo_records_the_same_fitted_values(zoo):
    zoo(f"{ZOO} --env Reach-v0 --env-kwargs max_episode_steps:200")
    config, model = find_run("logs/sac/Reach-v0_1").config, recipe(gym.make("Reach-v0", max_episode_steps=200))
    assert (config["gamma"], config["n_steps"]) == (model.gamma, model.n_steps)
    assert config["policy_kwargs"]["sums"] == model.policy.architecture.sums


def test_an_agent_that_learnt_raw_rewards_goes_on_with_them(zoo):
    SAC("DWCPolicy", "Reach-v0", buffer_size=9, **SMALL).learn(4).save("raw.zip")
    zoo(f"{ZOO} --env Reach-v0")
    for name in "raw.zip", "logs/sac/Reach-v0_1/Reach-v0.zip":
        zoo("--algo sac -n 4 --env Reach-v0 -i", name)
    assert [bool(find_run(f"logs/sac/Reach-v0_{n}").config["normalize"]) for n in (2, 3)] == [False, True]


def test_going_on_without_the_scaling_of_the_rewards_warns():
    recipe("Reach-v0", learning_starts=16, **SMALL).learn(32).save("model.zip")
    with pytest.warns(UserWarning, match=r"VecNormalize\(env, norm_obs=False, gamma=0.95\)"):
        SAC.load("model.zip", gym.make("Reach-v0")).learn(1)


def test_a_sweep_that_started_on_the_first_releases_default_keeps_it(cli):
    Path("study.yml").write_text("envs: [Reach-v0]\nseeds: 2\nbaseline: false\n")
    released = {
        **{"policy": "DWCPolicy", "n_timesteps": 1_000_000, "learning_rate": 1e-3, "buffer_size": 1_000_000},
        **{"batch_size": 256, "learning_starts": 5000, "gamma": 0.99, "tau": 0.005},
        "policy_kwargs": {"actor_lr_factor": 0.3},
    }
    stored = {"algo": "sac", "env": "Reach-v0", "seed": 0, "env_kwargs": {}, "eval_freq": 25_000, "eval_episodes": 10}
    run = Path("old/runs/sac/Reach-v0/dwc/seed-0")
    (run / "checkpoint-50000").mkdir(parents=True)
    Path("old/sweep.json").write_text('{"format_version": 1}')
    (run / "run.json").write_text(json.dumps({**stored, "hyperparams": released}))
    status, listing, _ = cli("sweep", "study.yml", "-o", "old", "--check")
    assert status == 0 and "seed-1: 1,000,000 steps" in listing
    Path("study.yml").write_text("envs: [Reach-v0]\nbaseline: false\nhyperparams: {tau: 0.5}\n")
    status, _, error = cli("sweep", "study.yml", "-o", "old", "--check")
    assert status == 1 and "was trained with tau: 0.005" in error


def start(folder, text):
    Path("study.yml").write_text(text)
    specs = plan(read_study(Path("study.yml")))
    folder.add(specs)
    (folder.run(specs[0]).path / "checkpoint-50000").mkdir()
    return specs


def test_a_started_task_keeps_its_preset_when_another_ships(tmp_path, monkeypatch):
    study, folder = "envs: [Hopper-v4, Walker2d-v4]\nseeds: 2\nbaseline: {}\n", SweepFolder(tmp_path / "sweep")
    with monkeypatch.context() as earlier:
        released = Path(__file__).parents[1] / "data" / "release_0.1.0" / "sac.yml"
        earlier.setattr("zoo_plugins.sweep.plan.preset_file", lambda _: released)
        old = start(folder, study)
    new = plan(read_study(Path("study.yml")))
    assert all(before != after for before, after in zip(old, new, strict=True))
    expected = [before if before.env == "Hopper-v4" else after for before, after in zip(old, new, strict=True)]
    assert plan_in(folder, read_study(Path("study.yml"))) == expected


@pytest.mark.parametrize("line", ["hyperparams: {tau: 0.5}", "steps: 100", "conf_file: own.yml"])
def test_a_setting_that_is_taken_out_of_a_started_study_is_not_taken_for_a_preset(tmp_path, line):
    Path("own.yml").write_text("default: {policy: DWCPolicy, n_timesteps: 100}\n")
    study, folder = "envs: [Reach-v0]\nbaseline: false\n", SweepFolder(tmp_path / "sweep")
    start(folder, study + line)
    Path("study.yml").write_text(study)
    with pytest.raises(ValueError, match="was trained with"):
        plan_in(folder, read_study(Path("study.yml")))


@pytest.mark.parametrize("env", ["Reach-v0", "CartPole-v1"])
def test_no_rate_is_negative_after_the_last_rollout_or_in_a_loaded_model(env):
    more = {"learning_starts": 8} if env == "Reach-v0" else {"n_steps": 32}
    model = recipe(env, batch_size=16, policy_kwargs={"lut_layers": [8], "net_arch": [8]}, **more).learn(33)
    model.save("model.zip")
    model._current_progress_remaining = -0.5  # as an older zip holds it
    model.save("older.zip")
    older = type(model).load("older.zip")
    older.set_logger(model.logger)
    older._update_learning_rate(getattr(older.policy, "critic", older.policy).optimizer)
    for one in model, type(model).load("model.zip"), older:
        optimizers = [vars(module)["optimizer"] for module in one.policy.modules() if "optimizer" in vars(module)]
        assert {group["lr"] for optimizer in optimizers for group in optimizer.param_groups} == {0}


def test_frames_that_a_vec_env_wrapper_stacks_keep_the_scaled_rewards(zoo):
    stack = "vec_env_wrapper:{'stable_baselines3.common.vec_env.VecFrameStack':dict(n_stack=2)}"
    zoo("--algo sac --env Reach-v0 -n 40 -params learning_starts:8 policy_kwargs:dict(lut_layers=[8])", stack)
    model = SAC.load("logs/sac/Reach-v0_1/Reach-v0.zip")
    assert model.observation_space.shape == (4,) and model._n_updates and model.policy.controller.scaled_rewards
