"""Small models and environments for the policy tests."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from sb3_contrib import TQC, CrossQ
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3

import hw_export
import sb3_dwc  # noqa: F401

ALGORITHMS = [SAC, TQC, CrossQ, TD3, DDPG, PPO, A2C]


class SampledEnv(gym.Env):
    """Observations are drawn from the space, or by `draw(rng)`."""

    def __init__(self, observation_space=None, action_space=None, draw=None):
        self.observation_space = observation_space or spaces.Box(-2, 3, (3,))
        self.action_space = action_space or spaces.Box(-1, 1, (2,))
        self.draw = draw

    def observe(self):
        return self.draw(self.np_random) if self.draw else self.observation_space.sample()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        self.steps += 1
        return self.observe(), -float(np.square(action).sum()), False, self.steps == 10, {}


def small(algorithm, env=None, options=None, **settings):
    defaults = {PPO: {"n_steps": 16, "batch_size": 16, "n_epochs": 2}, A2C: {}}.get(
        algorithm, {"learning_starts": 12, "batch_size": 20, "buffer_size": 2000}
    )
    options = {"lut_layers": [16, 16], "thermometer_bits": 15, "net_arch": [16], **(options or {})}
    settings = {"seed": 0, "learning_rate": 0.01, **defaults, **settings}
    return algorithm("DWCPolicy", SampledEnv() if env is None else env, policy_kwargs=options, **settings)


def observations(model, count=100):
    space = model.observation_space
    space.seed(1)
    samples = [space.sample() for _ in range(count)]
    return (
        {key: np.stack([s[key] for s in samples]) for key in space}
        if isinstance(space, spaces.Dict)
        else np.stack(samples)
    )


def act(model, batch):
    return model.predict(batch, deterministic=True)[0]


def assert_exports_exactly(model, path):
    model.save(path / "exported.zip")
    batch = observations(model)
    np.testing.assert_array_equal(hw_export.load_circuit(path / "exported.zip").predict(batch)[0], act(model, batch))


def state(model):
    return {name: tensor.clone() for name, tensor in model.policy.state_dict().items()}


def changed(before, after):
    return [name for name in before if not np.array_equal(before[name], after[name])]
