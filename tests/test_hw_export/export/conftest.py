import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import PPO

import sb3_dwc  # noqa: F401


class Toy(gym.Env):
    """Observations drawn at random, whatever the action."""

    def __init__(self, observation_space=None, action_space=None, draw=None):
        self.observation_space = observation_space or spaces.Box(-np.inf, np.inf, (3,))
        self.action_space = action_space or spaces.Box(np.float32([-1, 0]), np.float32([3, 0.5]))
        self.draw = draw
        self.observation_space.seed(0)

    def observe(self):
        if self.draw is None:
            return self.observation_space.sample()
        return self.draw(self.np_random).astype(self.observation_space.dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        self.steps += 1
        return self.observe(), 1.0, False, self.steps == 10, {}


def _train(env, algorithm=PPO, lut_layers=(24, 36), **options):
    on_policy = algorithm is PPO
    sizes = {"n_steps": 32, "n_epochs": 1} if on_policy else {"learning_starts": 30, "buffer_size": 64}
    policy = {"lut_layers": lut_layers, "thermometer_bits": 7, "lut_inputs": 4, "net_arch": [8], "log_alpha_init": 2.0}
    model = algorithm("DWCPolicy", env, batch_size=32, seed=0, policy_kwargs=policy, **sizes | options).learn(32)
    with th.no_grad():  # Without a bias, rescaling and clipping mistakes could cancel by symmetry.
        model.policy.controller.head.beta.uniform_(-0.3, 0.3)
    return model


@pytest.fixture(scope="session")
def toy():
    return Toy


@pytest.fixture(scope="session")
def train():
    return _train


@pytest.fixture(scope="session")
def model_zip(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.zip"
    _train(gym.make("Pendulum-v1")).save(path)
    return path
