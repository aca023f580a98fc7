import base64
import json
import os
import pickle
import sys
import types
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from rl_zoo3 import ALGOS, create_test_env, get_saved_hyperparams
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.envs import InvalidActionEnvDiscrete
from stable_baselines3 import A2C, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.sb2_compat.rmsprop_tf_like import RMSpropTFLike
from stable_baselines3.common.vec_env import VecNormalize

from zoo_plugins import evaluate, load_agent


def tiny(algorithm, env, policy="MlpPolicy", **options):
    return algorithm(policy, env, policy_kwargs={"net_arch": [4]}, seed=0, **options)


@pytest.mark.parametrize("algo", ALGOS)
def test_every_algorithm_is_recognised(algo):
    env_id = "CartPole-v1" if "dqn" in algo else "Reach-v0"
    model = tiny(ALGOS[algo], env_id, "MlpLstmPolicy" if algo == "ppo_lstm" else "MlpPolicy")
    model.save("model.zip")
    state = th.get_rng_state()
    agent = load_agent("model.zip", env_id)
    assert th.equal(th.get_rng_state(), state)
    assert type(agent.model) is ALGOS[algo]
    assert getattr(getattr(agent.model, "replay_buffer", None), "buffer_size", 1) == 1
    observations = agent.make_env(3, seed=0).reset()
    assert np.array_equal(agent.predict(observations)[0], model.predict(observations, deterministic=True)[0])
    assert len(evaluate(agent, episodes=1).returns) == 1


def test_a_her_agent_needs_no_buffer():
    model = tiny(SAC, "ReachGoal-v0", "MultiInputPolicy", replay_buffer_class=HerReplayBuffer, buffer_size=50)
    model.save("her.zip")
    agent = load_agent("her.zip", "ReachGoal-v0")
    observations = agent.make_env(2).reset()
    assert np.array_equal(agent.predict(observations)[0], model.predict(observations, deterministic=True)[0])


def test_a_zip_from_the_gym_era_loads_without_gym(monkeypatch):
    model = tiny(SAC, "Reach-v0")
    model.save("new.zip")
    with zipfile.ZipFile("new.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    data = json.loads(files["data"])
    with monkeypatch.context() as patch:
        old = types.ModuleType("gym.spaces.box")
        old.Box = type("Box", (), {"__module__": old.__name__})
        for name in ("gym", "gym.spaces", old.__name__):
            patch.setitem(sys.modules, name, old)
        for key in ("observation_space", "action_space"):
            box, space = old.Box(), getattr(model, key)
            vars(box).update(low=space.low, high=space.high, dtype=space.dtype, _np_random=np.random.RandomState(0))
            data[key][":serialized:"] = base64.b64encode(pickle.dumps(box)).decode()
    data["lr_schedule"][":serialized:"] = base64.b64encode(b"ccloudpickle.gone\n_builtin_type\n.").decode()
    data["policy_kwargs"]["sde_net_arch"] = None
    with zipfile.ZipFile("old.zip", "w") as archive:
        for name, content in {**files, "data": json.dumps(data)}.items():
            archive.writestr(name, content)
    with pytest.raises(ImportError):
        SAC.load("old.zip")
    agent, observation = load_agent("old.zip", "Reach-v0"), np.array([0.3, 0.1])
    assert np.array_equal(agent.predict(observation)[0], model.predict(observation, deterministic=True)[0])


def test_a_run_folder_acts_as_under_the_zoos_enjoy(zoo):
    settings = "n_steps:32 batch_size:32 n_epochs:1 n_envs:1 normalize:True frame_stack:3"
    wrapper = "env_wrapper:'sb3_contrib.common.wrappers.TimeFeatureWrapper'"
    zoo(f"--algo ppo --env Reach-v0 -n 32 --env-kwargs bonus:5 -params {settings} {wrapper}", plugin=False)
    run = Path("logs/ppo/Reach-v0_1")
    hyperparams, statistics = get_saved_hyperparams(str(run / "Reach-v0"), test_mode=True)
    theirs = create_test_env("Reach-v0", 1, statistics, 7, None, False, hyperparams, {"bonus": 5})
    model, agent = PPO.load(run / "Reach-v0.zip"), load_agent(run)
    ours = agent.make_env(seed=7)
    seen, raw, total, done = theirs.reset(), ours.reset(), 0.0, [False]
    while not done[0]:
        assert np.array_equal(agent.normalize(raw), seen)
        seen, reward, done, _ = theirs.step(model.predict(seen, deterministic=True)[0])
        raw, same_reward, _, _ = ours.step(agent.predict(raw)[0])
        assert reward == same_reward
        total += reward[0]
    assert not agent.vec_normalize.training
    assert evaluate(run, episodes=1, seed=7).mean == pytest.approx(total, rel=1e-5)
    assert evaluate(agent, episodes=2) == evaluate(run, episodes=2)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_statistics_beside_a_zip_are_used_and_missing_ones_refused(algorithm, recwarn):
    options = {"n_steps": 4, "batch_size": 4, "n_epochs": 1} if algorithm is PPO else {}
    tiny(algorithm, "Reach-v0", **options).learn(4).save("plain.zip")
    env = VecNormalize(make_vec_env("Reach-v0"))
    tiny(algorithm, env, **options).learn(4).save("model.zip")
    env.save("statistics.pkl")
    recwarn.clear()
    assert load_agent("plain.zip", "Reach-v0").vec_normalize is None
    assert load_agent("model.zip", "Reach-v0", vecnormalize="statistics.pkl").vec_normalize.obs_rms.mean[1] > 500
    with pytest.raises(ValueError, match=r"trained under VecNormalize.*--vecnormalize none"):
        load_agent("model.zip", "Reach-v0")
    assert load_agent("model.zip", "Reach-v0", vecnormalize="none").vec_normalize is None
    Path("statistics.pkl").rename("vec_normalize.pkl")
    assert load_agent("model.zip", "Reach-v0").vec_normalize.obs_rms.mean[1] > 500
    assert load_agent("plain.zip", "Reach-v0").vec_normalize is None
    assert not recwarn


def test_an_off_policy_zip_that_left_its_bounds_was_normalised():
    tiny(SAC, VecNormalize(make_vec_env("Pendulum-v1", seed=0))).learn(4).save("model.zip")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        load_agent("model.zip", "Pendulum-v1")


class Marker:
    def __reduce__(self):
        return os.makedirs, ("ran", 0o777, True)


@pytest.mark.parametrize("place", ["note", "policy_kwargs", "statistics"])
def test_no_pickle_runs_unless_it_is_trusted(cli, place):
    env = VecNormalize(make_vec_env("Reach-v0"))
    model = tiny(PPO, env)
    if place == "policy_kwargs":  # as the option's default, None
        model.policy_kwargs["features_extractor_kwargs"] = Marker()
    else:
        (env if place == "statistics" else model).note = Marker()
    model.save("model.zip")
    env.save("statistics.pkl")
    line = ["evaluate", "model.zip", "--env", "Reach-v0", "--vecnormalize", "statistics.pkl", "--episodes", "1"]
    status, _, error = cli(*line)
    assert not Path("ran").exists()
    assert (status, "--trust" in error) == ((0, False) if place == "note" else (1, True))
    assert cli(*line, "--trust")[0] == 0 and Path("ran").exists() == (place != "note")


def test_stock_classes_and_schedules_need_no_trust():
    options = {"net_arch": [np.int64(4)], "activation_fn": th.nn.GELU, "optimizer_class": RMSpropTFLike}
    model = A2C("MlpPolicy", "FrozenLake-v1", lambda left: left / 100, policy_kwargs=options).learn(5)
    model.save("model.zip")
    loaded = load_agent("model.zip", "FrozenLake-v1").model
    assert loaded.policy_kwargs == model.policy_kwargs and loaded.observation_space == model.observation_space


def test_dict_statistics_from_the_gym_era_are_applied():
    env = VecNormalize(make_vec_env("ReachGoal-v0", seed=0))
    tiny(PPO, env, "MultiInputPolicy", n_steps=8, batch_size=8, n_epochs=1).learn(8).save("model.zip")
    observation = env.get_original_obs()
    expected = env.normalize_obs(observation)
    del env.norm_obs_keys
    content = pickle.dumps(env, protocol=3)  # where names are lines of text
    assert b"cgymnasium.spaces.dict\n" in content
    Path("old.pkl").write_bytes(content.replace(b"cgymnasium.", b"cgym."))
    agent = load_agent("model.zip", "ReachGoal-v0", vecnormalize="old.pkl")
    np.testing.assert_equal(agent.normalize(observation), expected)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("algorithm", [MaskablePPO, RecurrentPPO])
def test_masks_and_recurrent_state_are_played_as_in_training(algorithm, workers, monkeypatch):
    class Masked(InvalidActionEnvDiscrete):
        def step(self, action):
            assert action not in self.invalid_actions
            return super().step(action)[0], 1.0, self.current_step == 9, False, {}

    spec = gym.envs.registration.EnvSpec("Masked-v0", Masked, kwargs={"dim": 9, "n_invalid_actions": 7})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    if algorithm is MaskablePPO:
        assert evaluate(tiny(algorithm, spec.id), episodes=3, workers=workers).returns == (9, 9, 9)
        with pytest.raises(ValueError, match="no method action_masks"):
            evaluate(tiny(algorithm, "CartPole-v1"), episodes=1)
        return
    model = algorithm("MlpLstmPolicy", "Pendulum-v1", policy_kwargs={"lstm_hidden_size": 4, "ortho_init": False})
    env, state, total = gym.make("Pendulum-v1"), None, 0.0
    observation = env.reset(seed=2)[0]
    for _ in range(10):
        action, state = model.predict(observation, state, deterministic=True)
        observation, reward, *_ = env.step(action)
        total += reward
    result = evaluate(model, episodes=3, workers=workers, env_kwargs={"max_episode_steps": 10})
    assert result.returns[2] == pytest.approx(total, rel=1e-6)


def test_what_does_not_fit_is_refused():
    tiny(PPO, "Reach-v0").save("model.zip")
    with pytest.raises(ValueError, match=r"\(2,\).*\(1,\).*CartPole-v1.*\(4,\).*Discrete\(2\)"):
        load_agent("model.zip", "CartPole-v1")
    VecNormalize(make_vec_env(lambda: gym.make("Pendulum-v1"))).save("other.pkl")
    with pytest.raises(ValueError, match=r"statistics for observations \(3,\).*\(2,\)"):
        load_agent("model.zip", "Reach-v0", vecnormalize="other.pkl")
    with pytest.raises(ValueError, match="cannot be read"):
        load_agent("model.zip", "Reach-v0", vecnormalize="model.zip")
