"""A model behind a frame stack becomes a circuit that takes one frame."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import FrameStackObservation, TransformObservation
from policy_tools import SampledEnv, small
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from hw_export import ExportError, ExportWarning, load_circuit
from hw_export.sources.envs.cautions import check_task
from hw_export.sources.envs.rollouts import collect_observations, collect_readings, task_of
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.load import load_source
from sb3_dwc import Memory

FLAT = spaces.Box(np.float32([-1, 900, 0]), np.float32([1, 1100, 1e-3]))
TABLE = spaces.Box(np.float32([[1, 2], [3, 4]]), np.float32([[5, 6], [7, 80]]))
PARTS = spaces.Dict([("z", FLAT), ("a", TABLE)])
OPTIONS = {"lut_layers": [64], "thermometer_span": 2, "log_alpha_init": 2}


class Watched(SampledEnv):
    def observe(self):
        self.raw = super().observe()
        return self.raw


def vectorised(space, wrapper=None, **options):
    return make_vec_env(lambda: Watched(space), 2, wrapper_class=wrapper, wrapper_kwargs=options)


def gym_stack(space, padding):
    return vectorised(space, FrameStackObservation, stack_size=3, padding_type=padding)


STACKS = {
    "plain": lambda: VecFrameStack(vectorised(FLAT), 3),
    "normalised first": lambda: VecFrameStack(VecNormalize(vectorised(FLAT)), 3),
    "normalised last": lambda: VecNormalize(VecFrameStack(vectorised(FLAT), 3)),
    "first axis": lambda: VecFrameStack(vectorised(TABLE), 2, "first"),
    "dict": lambda: VecFrameStack(vectorised(PARTS), 3, {"z": "last", "a": "first"}),
    "dict, partly normalised": lambda: VecFrameStack(VecNormalize(vectorised(PARTS), norm_obs_keys=["a"]), 2),
    "gymnasium": lambda: gym_stack(TABLE, "reset"),
    "gymnasium, zeros": lambda: VecNormalize(gym_stack(FLAT, "zero")),
    "gymnasium, given": lambda: gym_stack(PARTS, {"z": FLAT.high, "a": TABLE.low}),
    "gymnasium, discrete": lambda: gym_stack(spaces.Discrete(5), "reset"),
}


# An untrained policy has a threshold at exactly the zeros of a normalised stack.
@pytest.mark.parametrize(("name", "steps"), [*((name, 32) for name in STACKS), ("normalised first", 0)])
def test_the_circuit_acts_on_single_frames_as_the_model_does_behind_its_stack(name, steps, tmp_path):
    env = STACKS[name]()
    sums = {"sums": 4} if "last" in name or "partly" in name else {}
    model = small(PPO, env, OPTIONS | sums).learn(steps)
    if statistics := model.get_vec_normalize_env():
        statistics.training = False
    exported, saved = load_source(model)
    exported.save(tmp_path / "circuit.json")
    circuit, plants = load_circuit(tmp_path / "circuit.json"), [own.unwrapped for own in env.unwrapped.envs]
    check_task(circuit, wrapped_ports=False)
    assert not {"frame_stack", "wrappers"} & circuit.metadata.keys()
    space = plants[0].observation_space
    if isinstance(space, spaces.Box):
        assert [(own.low, own.high) for own in circuit.sensors] == [*zip(space.low.flat, space.high.flat, strict=True)]
    observation, state, starts, seen = env.reset(), None, None, []
    for _ in range(35):
        frames = [plant.raw for plant in plants]
        raw = {key: np.stack([own[key] for own in frames]) for key in space} if space is PARTS else np.stack(frames)
        expected = model.predict(observation, deterministic=True)[0]
        np.testing.assert_array_equal(
            saved.actions(circuit.recall(circuit.flatten(raw)[0], state, starts)[0]), expected
        )
        actions, state = circuit.predict(raw, state, starts)
        np.testing.assert_array_equal(actions, expected)
        observation, _, starts, _ = env.step(actions)
        seen.append(actions)
    assert len(np.unique(seen)) > 3


def test_a_zip_from_before_stacks_were_recorded_gets_the_same_registers():
    model = small(PPO, STACKS["normalised first"]()).learn(32)
    expected, model.policy.controller.stack = load_circuit(model).registers, {}
    assert load_circuit(model).registers == expected and len(expected) == 6


@pytest.mark.parametrize("outer", [lambda env: TransformObservation(env, np.negative, None), Memory])
def test_a_stack_under_another_wrapper_is_not_held(outer):
    circuit = load_circuit(small(PPO, outer(FrameStackObservation(SampledEnv(), 2))).learn(16))
    assert len(circuit.sensors) == 6
    with pytest.raises(ExportError, match=r"FrameStackObservation.*--wrapped-ports"):
        check_task(circuit, wrapped_ports=False)


def test_a_stored_circuit_with_stacked_inputs_is_still_given_its_frames():
    circuit = load_circuit(small(PPO, VecFrameStack(make_vec_env("Pendulum-v1"), 2), OPTIONS).learn(16))
    moved = (circuit.bit_sensors + 3) % 6
    stacked = replace(circuit.core, sensors=circuit.core.sensors[3:] + circuit.sensors, bit_sensors=moved)
    stacked = replace(stacked, metadata={"frame_stack": 2})
    with pytest.warns(ExportWarning, match="2 stacked frames"):
        check_task(stacked, wrapped_ports=False)
    given = "Pendulum-v1", {"max_episode_steps": 8}, ()
    expected = collect_observations(stacked, task_of(stacked, None, *given))
    readings = np.concatenate(collect_readings(circuit, task_of(circuit, None, *given)))
    np.testing.assert_array_equal(np.roll(readings, 3, 1), expected)


@pytest.mark.parametrize("wrap", [Memory, lambda env: FrameStackObservation(env, 2)])
def test_a_registered_environment_is_played_without_what_the_circuit_holds(wrap, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Built-v0", lambda: wrap(SampledEnv()), max_episode_steps=4)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    circuit = load_circuit(small(PPO, Task(spec.id).make_bare()).learn(16))
    assert collect_observations(circuit, task_of(circuit, None, spec.id, None, ())).shape == (40, 3)
