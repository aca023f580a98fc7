"""The Circuit against ``model.predict``, for each kind of space and on both sides of every threshold."""

import base64
import json
import pickle
import zipfile

import numpy as np
import pytest
import torch as th
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from stable_baselines3 import PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from hw_export import ExportError, load_circuit
from hw_export.ports.layout import build_interface

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")

FREE = Box(-np.inf, np.inf, (4,))
MIXED = Dict({"z": Box(-1, 5, (2, 2)), "mode": Discrete(3), "a": Box(0, 9, (2,), np.float64), "on": MultiBinary(2)})


def awkward(rng):
    return np.array([101_325, 0, 7.3, -2]) + np.array([5, 1e-6, 0, 3]) * rng.standard_normal(4)


def probes(circuit):
    """Batched observations: near the mean, far from it, and on and just under every threshold."""
    rng, columns = np.random.default_rng(0), []
    for i, sensor in enumerate(circuit.sensors):
        at = circuit.bit_thresholds[(circuit.bit_sensors == i) & np.isfinite(circuit.bit_thresholds)]
        pool = [*at, *np.nextafter(at, np.float32(-np.inf)), *rng.normal(sensor.mean, sensor.std, 8), -3e38, np.inf]
        columns.append(rng.integers(sensor.low, sensor.high + 1, 1500) if sensor.integer else rng.choice(pool, 1500))
    values, parts = np.stack(columns, axis=1).astype(np.float32), {}
    for key, shape in circuit.observation_shapes:
        part, values = np.split(values, [int(np.prod(shape))], axis=1)
        parts[key] = part.reshape(-1, *shape)
    return parts.get(None, parts)


def assert_equal_actions(circuit, model, prepare=lambda observation: observation):
    batch = probes(circuit)
    one = {key: part[0] for key, part in batch.items()} if isinstance(batch, dict) else batch[0]
    for observation in one, batch:
        with np.errstate(over="ignore"):
            expected = model.predict(prepare(observation), deterministic=True)[0]
        np.testing.assert_array_equal(circuit.predict(observation)[0], expected, strict=True)
    assert len(np.unique(expected)) > 1


def saved(model, folder):
    model.save(folder / "model.zip")
    return folder / "model.zip"


@pytest.mark.parametrize(
    ("space", "draw"),
    [
        (FREE, awkward),
        (Box(-np.inf, np.inf, (4,), np.float64), awkward),
        (Box(-2, 2, (3,), np.float16), None),
        (Box(-1, 1, (2, 3, 2)), None),
        (Box(-50, 50, (3,), np.int16), None),
        (Discrete(7), None),
        (Discrete(4, start=-2), None),
        (MultiDiscrete([3, 5, 2]), None),
        (MultiBinary(6), None),
        (MultiBinary([2, 3]), None),
        (MIXED, None),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_every_observation_space(space, draw, toy, train, tmp_path):
    model = train(toy(space, draw=draw))
    assert_equal_actions(load_circuit(saved(model, tmp_path)), model)


UNEVEN = Box(np.float32([[-1, 0], [10, -7]]), np.float32([[3, 0.5], [11, -6]]))


@pytest.mark.parametrize(
    ("algorithm", "space", "options"),
    [
        (SAC, UNEVEN, {}),  # tanh and rescaling
        (SAC, UNEVEN, {"use_sde": True}),
        (TD3, Box(-0.3, 0.7, (2,), np.float64), {}),
        (PPO, UNEVEN, {}),  # clipping
        (PPO, Discrete(3), {}),
        (PPO, MultiDiscrete([2, 4]), {}),
    ],
)
def test_every_action_space(algorithm, space, options, toy, train, tmp_path):
    model = train(toy(action_space=space), algorithm, **options)
    load_circuit(saved(model, tmp_path)).save(tmp_path / "circuit.json")
    assert_equal_actions(load_circuit(tmp_path / "circuit.json"), model)


def test_each_threshold_is_the_least_float_that_the_policy_accepts(toy, train):
    model = train(toy(FREE, draw=awkward))
    circuit, controller = load_circuit(model), model.policy.controller
    finite = np.flatnonzero(np.isfinite(circuit.bit_thresholds))
    assert len(finite) >= 15
    at = circuit.bit_thresholds[finite]
    for values, expected in (at, 1), (np.nextafter(at, np.float32(-np.inf)), 0):
        bits = controller.thermometer(controller.normalizer(th.tensor(values)[:, None].repeat(1, 4)))
        assert (bits[np.arange(len(finite)), finite] == expected).all()


def test_nan_reads_as_the_lowest_value(model_zip):
    circuit = load_circuit(model_zip)
    nans = np.array([0x7FC00000, 0xFFC00000, 0x7F800001] * 7, dtype=np.uint32).view(np.float32).reshape(-1, 3)
    assert (circuit.thermometer(nans) == circuit.thermometer(np.full((1, 3), -np.inf))).all()


def test_a_her_model_needs_no_environment(train, tmp_path):
    model = train(BitFlippingEnv(3, continuous=True, max_steps=3), SAC, replay_buffer_class=HerReplayBuffer)
    model.buffer_size = 10**12
    assert_equal_actions(load_circuit(saved(model, tmp_path)), model)


class WritesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_no_pickle_in_a_zip_or_beside_it_is_run(model_zip, tmp_path):
    payload = pickle.dumps(WritesAFile(tmp_path / "ran"))
    with zipfile.ZipFile(model_zip) as source, zipfile.ZipFile(tmp_path / "model.zip", "w") as target:
        data = json.loads(source.read("data"))
        pickled = [entry for entry in data.values() if isinstance(entry, dict) and ":serialized:" in entry]
        for entry in pickled:
            entry[":serialized:"] = base64.b64encode(payload).decode()
        target.writestr("data", json.dumps(data))
        target.writestr("policy.pth", source.read("policy.pth"))
        target.writestr("pytorch_variables.pth", payload)
    (tmp_path / "stats.pkl").write_bytes(payload)
    assert pickled and load_circuit(tmp_path / "model.zip").sensors
    with pytest.raises(ExportError, match=r"refers to '_?io\.open'"):
        load_circuit(model_zip, tmp_path / "stats.pkl")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("space", "draw", "options"),
    [
        (FREE, awkward, {}),
        (FREE, awkward, {"clip_obs": 0.8, "epsilon": np.float64(1e-3)}),
        (MIXED, None, {"norm_obs_keys": ["z"]}),
    ],
)
def test_vecnormalize_is_folded_in(space, draw, options, toy, train, tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: toy(space, draw=draw)]), **options)
    model = train(env)
    env.save(tmp_path / "stats.pkl")
    with pytest.raises(ExportError, match="--vecnormalize"):
        load_circuit(saved(model, tmp_path))
    assert_equal_actions(load_circuit(tmp_path / "model.zip", tmp_path / "stats.pkl"), model, env.normalize_obs)
    circuit = load_circuit(model)
    assert_equal_actions(circuit, model, env.normalize_obs)
    if draw:
        port = build_interface(circuit).inputs[0]
        assert port.value(port.lowest) < 101_315 < 101_335 < port.value(port.highest) and port.scale < 1


def test_reward_only_statistics_change_nothing(toy, train, tmp_path):
    env = VecNormalize(DummyVecEnv([toy]), norm_obs=False)
    model = train(env)
    env.save(tmp_path / "stats.pkl")
    for statistics in None, tmp_path / "stats.pkl":
        assert_equal_actions(load_circuit(saved(model, tmp_path), statistics), model)


def test_statistics_that_are_not_the_models_are_refused(toy, train, model_zip, tmp_path):
    env, statistics = VecNormalize(DummyVecEnv([toy])), tmp_path / "stats.pkl"
    path = saved(train(env), tmp_path)
    env.save(statistics)
    with pytest.raises(ExportError, match="trained on raw observations"):
        load_circuit(model_zip, statistics)
    whole = statistics.read_bytes()
    env.obs_rms.var[1] = np.nan
    for content, cause in (
        (pickle.dumps(VecNormalize(DummyVecEnv([toy]), norm_obs=False)), "only rewards"),
        (pickle.dumps(VecNormalize(DummyVecEnv([lambda: toy(FREE)]))), r"\(4,\).*\(3,\)"),
        (pickle.dumps(env, protocol=5), "NaN"),
        (pickle.dumps({"mean": 0}), "no VecNormalize"),
        (whole[:200], "cannot be read"),
    ):
        statistics.write_bytes(content)
        with pytest.raises(ExportError, match=cause):
            load_circuit(path, statistics)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_later_or_earlier_statistics_are_refused_but_not_those_of_a_second_learn(algorithm, toy, train, tmp_path):
    env = VecNormalize(DummyVecEnv([toy]))
    path = saved(model := train(env, algorithm), tmp_path)
    env.save(tmp_path / "early.pkl")
    model.learn(32)
    env.save(tmp_path / "stats.pkl")
    with pytest.raises(ExportError, match="is a checkpoint after"):
        load_circuit(path, tmp_path / "stats.pkl")
    assert env.obs_rms.count > model.num_timesteps + 15
    assert_equal_actions(load_circuit(saved(model, tmp_path), tmp_path / "stats.pkl"), model, env.normalize_obs)
    with pytest.raises(ExportError, match="is a checkpoint after"):
        load_circuit(saved(model.learn(64, reset_num_timesteps=False), tmp_path), tmp_path / "early.pkl")
