import os
import signal
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from rl_zoo3.train import train

import sb3_dwc  # noqa: F401
from zoo_plugins import hook
from zoo_plugins.cli import main


class Reach(gym.Env):
    """Steer a point to 0. Its two sensors have very different scales, and its episodes different lengths.

    :param fault: At this step of training, once per ``marker`` file, "raise", "crash" or "kill" the whole sweep.
    """

    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-2.0, 2.0, (1,))

    def __init__(self, bonus=0.0, fault=None, at=0, marker=None, render_mode=None):
        if fault == "mute":
            raise NotImplementedError
        self.render_mode = render_mode
        self.bonus, self.fault, self.at, self.marker, self.steps = bonus, fault, at, marker, 0

    def observe(self):
        return np.array([self.position, 1000 + 50 * self.np_random.normal()])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.left = self.np_random.normal(), self.np_random.integers(4, 12)
        return self.observe(), {}

    def step(self, action):
        self.steps += 1
        if self.steps == self.at and not Path(self.marker).exists():
            Path(self.marker).touch()
            if self.fault == "raise":
                raise RuntimeError("the motor burnt out")
            victim = os.getpid() if self.fault == "crash" else os.getppid()
            os.kill(victim, signal.SIGTERM if self.fault == "stop" else signal.SIGKILL)
        self.position += 0.2 * float(np.ravel(action)[0])
        self.left -= 1
        return self.observe(), self.bonus - abs(self.position), self.left == 0, False, {}


class ReachGoal(Reach):
    observation_space = spaces.Dict(
        {key: spaces.Box(-np.inf, np.inf, (1,), np.float64) for key in ("observation", "achieved_goal", "desired_goal")}
    )

    def observe(self):
        here = np.array([self.position])
        return {"observation": here, "achieved_goal": here, "desired_goal": np.zeros(1)}

    def compute_reward(self, achieved, desired, info):
        return -np.abs(achieved - desired).sum(axis=-1)


gym.register("Reach-v0", Reach, max_episode_steps=20)
gym.register("ReachGoal-v0", ReachGoal, max_episode_steps=20)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Each test starts in an empty folder, where no custom_envs.py has turned the plugin on."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(hook, "_enabled", False)


@pytest.fixture
def plants(monkeypatch):
    """How many copies of Reach this process has open, and the most that it has had."""
    counts, make = {"open": 0, "most": 0}, Reach.__init__

    def opened(env, **options):
        counts.update(open=counts["open"] + 1, most=max(counts["most"], counts["open"] + 1))
        make(env, **options)

    monkeypatch.setattr(Reach, "__init__", opened)
    monkeypatch.setattr(Reach, "close", lambda env: counts.update(open=counts["open"] - 1))
    return counts


@pytest.fixture
def zoo(monkeypatch):
    """Run the Zoo's own entry point on a command line."""

    def run(line, *more, entry=train, plugin=True):
        packages = ["--gym-packages", "zoo_plugins"] * plugin
        monkeypatch.setattr(sys, "argv", ["zoo", *packages, "--verbose", "0", *line.split(), *more])
        entry()

    return run


@pytest.fixture
def cli(capsys):
    """Run `sb3-dwc`, and return its status, output and error output."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
