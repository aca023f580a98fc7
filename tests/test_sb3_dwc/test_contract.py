"""What holds for every algorithm."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from policy_tools import ALGORITHMS, SampledEnv, act, assert_exports_exactly, changed, observations, small, state
from sb3_contrib import TQC, CrossQ
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.her import HerReplayBuffer

import hw_export

each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
LOPSIDED = spaces.Box(np.float32([[-1, 0], [2, -30]]), np.float32([[0.5, 1], [9, 4]]))


@each_algorithm
def test_train_save_load_resume_export(algorithm, tmp_path):
    env = SampledEnv(action_space=spaces.Box(np.float32([-1, 0]), np.float32([0.1, 3])))
    model = small(algorithm, env).learn(32)
    batch = observations(model)
    model.save(tmp_path / "model.zip")
    loaded = algorithm.load(tmp_path / "model.zip", env, seed=7)
    assert len(np.unique(act(model, batch))) > 3
    np.testing.assert_array_equal(act(loaded, batch), act(model, batch))

    before = state(loaded)
    loaded.learn(32, reset_num_timesteps=False)
    learnt = " ".join(changed(before, state(loaded)))
    assert all(part in learnt for part in ("layers.0.tables", "layers.0.wiring.scores", "head.beta", "shift"))
    assert loaded.policy.controller.layers[0].tables.abs().max() == 1
    assert_exports_exactly(loaded, tmp_path)


@each_algorithm
def test_policy_save_and_set_parameters_leave_nothing_stale(algorithm, tmp_path):
    options = {"wiring": ["candidates", "random", "dense"], "lut_layers": [16, 16, 16]}
    model, other = small(algorithm, options=options).learn(20), small(algorithm, options=options, seed=5)
    batch = observations(model)
    assert not np.array_equal(act(other, batch), act(model, batch))
    other.set_parameters(model.get_parameters())
    model.policy.save(tmp_path / "policy.pt")
    for twin in other, type(model.policy).load(tmp_path / "policy.pt"), copy.deepcopy(other.policy):
        np.testing.assert_array_equal(act(twin, batch), act(model, batch))
    assert all(isinstance(value, th.Tensor) for value in model.policy.state_dict().values())


@each_algorithm
def test_one_seed_gives_one_result(algorithm):
    first, again, other = (state(small(algorithm, seed=seed).learn(32)) for seed in (3, 3, 4))
    assert not changed(first, again)
    assert changed(first, other)


@each_algorithm
def test_predict_changes_no_state(algorithm):
    model = small(algorithm).learn(32)
    before = state(model)
    for deterministic in True, False:
        model.predict(observations(model) + 100, deterministic=deterministic)
    model.policy.controller.normalizer.update()
    assert not changed(before, state(model))


def test_a_new_process_acts_alike_and_goes_on_learning(tmp_path):
    model = small(SAC, "Pendulum-v1", {"wiring": ["candidates", "random"]}).learn(130)
    model.save(tmp_path / "model.zip")
    np.save(tmp_path / "batch.npy", observations(model))
    program = """
import gymnasium as gym
import numpy as np
from stable_baselines3 import SAC
model = SAC.load("model.zip", gym.make("Pendulum-v1"), seed=99)
np.save("loaded.npy", model.predict(np.load("batch.npy"), deterministic=True)[0])
np.save("resumed.npy", model.learn(40).predict(np.load("batch.npy"), deterministic=True)[0])
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "loaded.npy"), act(model, observations(model)))
    assert not np.array_equal(np.load(tmp_path / "resumed.npy"), np.load(tmp_path / "loaded.npy"))


@pytest.mark.parametrize("algorithm", [SAC, TD3, PPO])
@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(-1, 4, (2, 3), np.float64),
        spaces.Box(-1, 4, (2,), np.float16),
        spaces.Box(0, 90, (2,), np.int32),
        spaces.Discrete(300),
        spaces.Discrete(4, start=-1),
        spaces.MultiDiscrete([3, 5]),
        spaces.MultiBinary([2, 2]),
        spaces.Dict({"z": spaces.Box(-1, 1, (2, 2)), "mode": spaces.Discrete(3), "flags": spaces.MultiBinary(2)}),
    ],
    ids=lambda space: f"{type(space).__name__}-{space.dtype}",
)
def test_observation_spaces(algorithm, space, tmp_path):
    model = small(algorithm, SampledEnv(space)).learn(20)
    assert len(np.unique(act(model, observations(model)))) > 2
    assert_exports_exactly(model, tmp_path)


@pytest.mark.parametrize(
    ("algorithm", "space"),
    [
        *((algorithm, LOPSIDED) for algorithm in (SAC, TD3, PPO)),
        *((algorithm, spaces.Box(-0.3, 0.1, (2,), np.float64)) for algorithm in (SAC, TQC, CrossQ, TD3, A2C)),
        *((algorithm, spaces.Discrete(3)) for algorithm in (PPO, A2C)),
        (PPO, spaces.MultiDiscrete([2, 4])),
    ],
)
def test_action_spaces(algorithm, space, tmp_path):
    model = small(algorithm, SampledEnv(action_space=space), learning_rate=1e-3).learn(20)
    assert len(np.unique(act(model, observations(model)), axis=0)) > 1
    assert_exports_exactly(model, tmp_path)


@pytest.mark.parametrize(
    ("algorithm", "options"), [(SAC, {}), (TQC, {}), (CrossQ, {}), (A2C, {}), (PPO, {"squash_output": True})]
)
def test_gsde_explores_on_the_float_side_only(algorithm, options, tmp_path):
    model = small(algorithm, options={"log_std_init": -2, "log_alpha_init": 2.5, **options}, use_sde=True).learn(20)
    batch = observations(model)
    model.policy.reset_noise()
    assert not np.array_equal(model.predict(batch)[0], act(model, batch))
    assert_exports_exactly(model, tmp_path)


def test_hindsight_replay(tmp_path):
    env = BitFlippingEnv(n_bits=4, continuous=True, max_steps=4)
    model = small(SAC, env, replay_buffer_class=HerReplayBuffer).learn(30)
    assert model.policy.controller.updates == 18
    assert_exports_exactly(model, tmp_path)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_stored_model_of_format_1_opens_acts_and_learns(algorithm):
    folder = Path(__file__).parents[1] / "data/model_v1"
    expected = np.load(folder / "actions.npz")
    path = folder / f"{algorithm.__name__}.zip"
    model = algorithm.load(path, SampledEnv())
    for policy in model, hw_export.load_circuit(path):
        np.testing.assert_allclose(act(policy, expected["observations"]), expected[algorithm.__name__], atol=1e-6)
    before = state(model)
    assert changed(before, state(model.learn(20)))
