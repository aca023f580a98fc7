"""The Memory wrapper: what it shows a policy, and that the zip and the circuit hold the same registers."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from policy_tools import ALGORITHMS, SampledEnv, changed, small, state
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import env_checker
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import hw_export
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Integral
from sb3_dwc import Memory
from sb3_dwc.fused.plan import find_update
from sb3_dwc.wrappers import memory_of

EVERYTHING = {"history": 2, "averages": [4], "integrals": [{1: 1, 0: -0.5}], "integral_limit": 3.0}


class Remembered(gym.Wrapper):
    """Keeps the raw observation where a test can see it."""

    def reset(self, **options):
        self.unwrapped.raw, info = super().reset(**options)
        return self.unwrapped.raw, info

    def step(self, action):
        self.unwrapped.raw, *rest = super().step(action)
        return self.unwrapped.raw, *rest


def assert_same_on_raw_observations(model, env, others, steps=60):
    observation, states, start = env.reset(seed=5)[0], [None] * len(others), True
    for step in range(steps):
        action = model.predict(observation, deterministic=True)[0]
        for i, other in enumerate(others):
            own, states[i] = other.predict(env.unwrapped.raw, states[i], np.array([start]), deterministic=True)
            np.testing.assert_array_equal(own, action)
        start = step % 25 == 24
        observation = env.reset()[0] if start else env.step(action)[0]


def test_registers_follow_their_definitions_in_floats():
    env = Memory(gym.make("Pendulum-v1"), bits=16, **EVERYTHING)
    env.action_space.seed(0)
    for seed in 0, 1:
        observation = env.reset(seed=seed)[0]
        past, average, total, action, totals = [observation[:3]] * 2, observation[:3], 0, [0], []
        for _ in range(150):
            now = observation[:3]
            average, total = average + (now - average) / 4, np.clip(total + now[1] - now[0] / 2, -3, 3)
            expected = np.concatenate([now, now - past[0], action, *past, average, [total]])
            np.testing.assert_allclose(observation, expected, atol=2e-3)
            assert observation in env.observation_space
            past, action, totals = [now, past[0]], env.action_space.sample(), [*totals, total]
            observation = env.step(action)[0]
        assert np.abs(totals).max() == 3


@pytest.mark.parametrize("seed", range(20))
def test_an_integral_counts_its_sum_on_any_grids(seed):
    rng = np.random.default_rng(seed)
    grids = [Grid(12, bool(rng.integers(2)), float(rng.normal()), float(rng.normal(0, 100))) for _ in range(3)]
    weights = rng.normal(size=3).tolist()
    rule = Integral.of(list(zip(range(3), grids, weights, strict=True)))
    words = [rng.integers(grid.lowest, grid.highest, 50) for grid in grids]
    counted = (sum(own.weight * words[own.sensor] for own in rule.addends) + rule.constant) * rule.unit
    exact = sum(weight * grid.value(own) for weight, grid, own in zip(weights, grids, words, strict=True))
    step = max(abs(weight * grid.scale) for weight, grid in zip(weights, grids, strict=True))
    np.testing.assert_allclose(counted, exact, atol=1.1 * step)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_zip_and_the_circuit_act_on_raw_observations_as_the_model_does_behind_memory(algorithm, tmp_path):
    env = Memory(Remembered(SampledEnv()), **EVERYTHING)
    model = small(algorithm, env).learn(40)
    model.save(tmp_path / "model.zip")
    hw_export.load_circuit(tmp_path / "model.zip").save(tmp_path / "circuit.json")
    circuit = hw_export.load_circuit(tmp_path / "circuit.json")
    assert [sensor.name for sensor in circuit.sensors] == ["obs_0", "obs_1", "obs_2"]
    assert "Memory" not in str(circuit.metadata)
    assert_same_on_raw_observations(model, env, [circuit, algorithm.load(tmp_path / "model.zip")])


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (spaces.Dict(z=spaces.Box(-1, 1, (2,)), a=spaces.Discrete(4, start=-1)), spaces.Discrete(3)),
        (spaces.Box(-3, 90, (2, 2), np.int16), spaces.MultiDiscrete([2, 3])),
        (spaces.Discrete(5), spaces.Box(0, 24, (2, 1))),
    ],
)
def test_any_space_has_memory(observations, actions):
    env = Memory(Remembered(SampledEnv(observations, actions)), history=1, averages=[2])
    model = small(PPO, env).learn(32)
    assert_same_on_raw_observations(model, env, [hw_export.load_circuit(model), model])


def test_the_probe_is_not_counted_and_leaves_copies_unlike():
    envs = [Memory(Remembered(Monitor(gym.make("CartPole-v1")))) for _ in range(2)]
    first, second = (env.reset()[0] for env in envs)
    assert not np.array_equal(first, second) and envs[0].memory_record() == envs[1].memory_record()
    envs[0].step(0)
    assert envs[0].env.env.get_total_steps() == 1
    np.testing.assert_array_equal(envs[0].reset(seed=3)[0][:4], gym.make("CartPole-v1").reset(seed=3)[0])


def test_converters_set_the_grids_and_nothing_is_played(tmp_path):
    (tmp_path / "io.csv").write_text("bits,signed,scale\n" + "10,yes,0.013\n" * 3)
    plant = Monitor(SampledEnv())
    plant.step = None
    env = Memory(plant, io=tmp_path / "io.csv", last_action=False)
    assert {own["grid"]["scale"] for own in env.memory_record()["registers"]} == {0.013}


def scaled(size):
    return lambda: Memory(SampledEnv(draw=lambda random: random.normal(0, size, 3).astype(np.float32)))


def test_all_copies_take_one_set_of_grids_and_a_loaded_model_keeps_its_own(tmp_path, monkeypatch):
    env = SubprocVecEnv([scaled(1), scaled(100)], start_method="fork")
    assert len({str(record) for record in env.env_method("memory_record")}) == 2
    model = small(PPO, env).learn(32)
    record = model.policy.controller.memory
    assert env.env_method("memory_record") == [record] * 2
    env.close()
    model.save(tmp_path / "model.zip")
    assert Memory(SampledEnv(), like=tmp_path / "model.zip").memory_record() == record
    monkeypatch.setattr("sb3_dwc.memory.grids.probe", None)
    loaded = PPO.load(tmp_path / "model.zip", other := scaled(100)())
    assert other.memory_record() == record == memory_of(loaded.learn(32))
    with pytest.raises(ValueError, match="like=model"):
        PPO.load(tmp_path / "model.zip", Memory(SampledEnv(), changes=False, history=1)).learn(32)


@pytest.mark.parametrize("policy", ["DWCPolicy", "MlpPolicy"])
def test_an_evaluation_environment_gets_the_grids_of_training(policy, tmp_path):
    model = PPO(policy, scaled(1)(), n_steps=16, batch_size=16, n_epochs=1)
    judge = make_vec_env(scaled(100))
    model.learn(16, [EvalCallback(judge, eval_freq=8, n_eval_episodes=1, verbose=0)]).save(tmp_path / "model")
    assert judge.env_method("memory_record") == [scaled(1)().memory_record()] == [memory_of(model)]
    assert Memory(SampledEnv(), like=tmp_path / "model").memory_record() == memory_of(model)


def test_a_stored_model_with_memory_opens_acts_and_learns_on_the_plain_environment():
    folder = Path(__file__).parents[1] / "data/model_v3"
    expected, model = np.load(folder / "memory.npz"), SAC.load(folder / "memory.zip", SampledEnv())
    for policy in model, hw_export.load_circuit(folder / "memory.zip"):
        memory = None
        for observation, action in zip(expected["observations"], expected["actions"], strict=True):
            own, memory = policy.predict(observation, memory, deterministic=True)
            np.testing.assert_allclose(own, action, atol=1e-6)
    record, before = memory_of(model), state(model)
    model.set_env(make_vec_env(SampledEnv))
    assert changed(before, state(model.learn(30))) and memory_of(model) == record
    with pytest.raises(ValueError, match=r"inside a VecNormalize.*wrapper_class"):
        SAC.load(folder / "memory.zip", VecNormalize(make_vec_env(SampledEnv)))
    with pytest.raises(ValueError, match="registers read observations like"):
        SAC.load(folder / "memory.zip", SampledEnv(spaces.Box(-1, 1, (4,))))


@pytest.mark.filterwarnings("ignore::UserWarning")  # about infinite bounds, and about being a wrapper
def test_it_is_an_environment_like_any_other():
    env = Memory(gym.make("Pendulum-v1"), **EVERYTHING)
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    made = gym.make(env.spec)
    for own in env, made:
        own.reset(seed=1)
        own.step(np.float32([1]))
    copies = made, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = env.step(np.float32([-1]))[0]
    for own in copies:
        np.testing.assert_array_equal(own.step(np.float32([-1]))[0], expected)
    with pytest.raises(ValueError, match="behind Memory already"):
        Memory(Monitor(env))


@pytest.mark.parametrize("settings", [{"options": {"fused_update": True}}, {"use_sde": True}])
def test_the_buffer_holds_each_episodes_own_registers_to_its_last_step(settings):
    model = small(SAC, make_vec_env(SampledEnv, 2, wrapper_class=Memory), **settings).learn(60)
    assert (find_update(model) is None) == ("use_sde" in settings)
    buffer, steps = model.replay_buffer, model.replay_buffer.pos
    now, then = buffer.observations[:steps], buffer.next_observations[:steps]
    assert buffer.dones[:steps].sum() == 6 and not now[::10, :, 3:].any()
    np.testing.assert_allclose(then[..., 3:6], then[..., :3] - now[..., :3], atol=3e-3)
    np.testing.assert_allclose(then[..., 6:], buffer.actions[:steps], atol=1e-3)


def test_vecnormalize_outside_is_folded_in():
    env = VecNormalize(make_vec_env(lambda: Memory(Remembered(SampledEnv()))))
    model = small(SAC, env).learn(40)
    circuit, state, env.training = hw_export.load_circuit(model), None, False
    observation = env.reset()
    for _ in range(5):
        action, state = circuit.predict(env.get_attr("unwrapped")[0].raw[None], state)
        np.testing.assert_array_equal(action, model.predict(observation, deterministic=True)[0])
        observation = env.step(action)[0]


def test_a_wrapper_outside_is_refused():
    for env in gym.wrappers.RescaleAction(Memory(SampledEnv()), -3, 3), VecFrameStack(make_vec_env(scaled(1)), 2):
        with pytest.raises(ValueError, match="stands between Memory and the policy"):
            small(PPO, env).learn(32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": False, "last_action": False}, "0 registers"),
        ({"changes": [7]}, "changes names sensor 7"),
        ({"averages": [3]}, "power of two"),
        ({"integrals": {0: 1}}, "must be a list"),
        ({"integrals": [{"speed": 1}]}, "integrals names sensor speed"),
        ({"integrals": [{0: 1}], "integral_limit": [1, 2]}, "one for each"),
        ({"history": -1}, "history must be"),
        ({"like": {"registers": []}}, "record of its memory is damaged"),
        ({"like": "absent"}, "Cannot read absent.zip"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        Memory(SampledEnv(), **options)
