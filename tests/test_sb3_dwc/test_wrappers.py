"""What a zip records of the wrappers that it was trained behind."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from policy_tools import SampledEnv, small
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from sb3_dwc.controller import find_controller
from sb3_dwc.saved import read_controller
from sb3_dwc.wrappers import changing_wrappers


class AppendLastRewardToObs(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.append(observation[1:], np.float32(reward)), reward, *rest


class ObservationCost(gym.RewardWrapper):
    def reward(self, reward):
        return reward - 1


class RenamedNormalize(VecNormalize):
    pass


def short(names):
    return [name.rpartition(".")[2] for name in names]


def layered():
    env = gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda x: 2 * x, None)  # cannot be pickled
    return gym.wrappers.NormalizeObservation(ObservationCost(AppendLastRewardToObs(env)))


@pytest.mark.parametrize("make", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_wrappers_are_judged_by_what_they_do(make):
    env = VecNormalize(VecMonitor(make([lambda: gym.make("Pendulum-v1"), layered, layered])), norm_obs=False)
    assert short(changing_wrappers(env)) == ["TransformObservation", "AppendLastRewardToObs", "NormalizeObservation"]
    assert env.reset().shape == (3, 3)
    env.close()


@pytest.mark.parametrize(
    ("wrap", "names", "frames"),
    [
        (lambda env: env, [], 1),
        (lambda env: VecNormalize(env, norm_obs=False), [], 1),
        (lambda env: VecNormalize(RenamedNormalize(env), norm_obs=False), ["VecNormalize"], 1),
        (lambda env: VecNormalize(VecNormalize(env)), ["VecNormalize", "VecNormalize"], 1),
        (lambda env: VecFrameStack(VecNormalize(env), 3), ["VecNormalize", "VecFrameStack"], 3),
        (lambda env: VecNormalize(VecFrameStack(env, 2)), ["VecFrameStack", "VecNormalize"], 2),
    ],
)
def test_the_zip_keeps_the_record(wrap, names, frames, tmp_path):
    small(PPO, wrap(make_vec_env(SampledEnv))).learn(16).save(tmp_path / "first.zip")
    PPO.load(tmp_path / "first.zip").save(tmp_path / "second.zip")
    controller = read_controller(tmp_path / "second.zip")
    assert (short(controller.wrappers), controller.frame_stack) == (names, frames)
    assert controller.behind_vecnormalize == ("VecNormalize" in names)
    assert controller.wrappers_known


def test_a_model_that_was_only_cloned_records_its_wrappers_as_it_is_saved(tmp_path):
    env = VecNormalize(make_vec_env(SampledEnv, wrapper_class=AppendLastRewardToObs))
    small(PPO, env).save(tmp_path / "cloned.zip")
    # Loading it on a bare environment, to look at it, does not wipe the record.
    PPO.load(tmp_path / "cloned.zip", SampledEnv()).save(tmp_path / "again.zip")
    controller = read_controller(tmp_path / "again.zip")
    assert controller.behind_vecnormalize and short(controller.wrappers) == ["AppendLastRewardToObs", "VecNormalize"]


@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_a_compiled_policy_is_known_by_its_controller(algorithm, tmp_path):
    model = small(algorithm, VecNormalize(make_vec_env(SampledEnv)))
    controller = model.actor.controller
    model.policy = th.compile(model.policy, backend="eager")
    model.learn(14)
    model.policy._orig_mod.actor = th.compile(model.actor, backend="eager")
    model.save(tmp_path / "model.zip")
    assert find_controller(model) is find_controller(model.policy) is controller
    assert read_controller(tmp_path / "model.zip").behind_vecnormalize
    assert find_controller(algorithm("MlpPolicy", SampledEnv(), buffer_size=10)) is None
