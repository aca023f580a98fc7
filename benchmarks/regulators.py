"""Linear plants with linear teachers that are unlike one another, for direct.py. Importing this registers them."""

import gymnasium as gym
import numpy as np


class Plant(gym.Env):
    """``x' = A x + B (u + load)``, where nothing measures the load. It shows ``C x`` with noise, and any set points."""

    steps = 300
    shows_goal, noise, effort = True, 0.0, 0.0

    def __init__(self):
        self.A, self.B, self.C = (np.atleast_2d(np.array(own, float)) for own in (self.A, self.B, self.C))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self.C) * (1 + self.shows_goal),))
        self.action_space = gym.spaces.Box(*self.ends, self.B.shape[1:])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw = self.np_random.uniform
        self.state, self.goal = draw(*self.starts, len(self.A)), draw(*self.goals, len(self.C))
        self.loads, self.age = draw(*self.load, (2, self.B.shape[1])), 0
        return self._observe(), {}

    def step(self, action):
        action, self.age = np.clip(action, *self.ends), self.age + 1
        self.state = self.A @ self.state + self.B @ (action + self.loads[int(2 * self.age > self.steps)])
        self.error = self.goal - self.C @ self.state
        return self._observe(), -float(np.abs(self.error).sum() + self.effort * np.abs(action).sum()), False, False, {}

    def _observe(self):
        readings = self.C @ self.state + self.noise * self.np_random.standard_normal(len(self.C))
        return np.float32([*readings, *self.goal[: len(self.C) * self.shows_goal]])


class Servo(Plant):
    A, B, C = [[1, 0.02], [0, 0.98]], [[0], [0.4]], [[1, 0]]
    ends, starts, goals, load, noise = (-2.0, 2.0), (-0.1, 0.1), (-1, 1), (-0.5, 0.5), 3e-4


class Oven(Plant):
    A, B, C = [[0.9, 0], [0.03, 0.97]], [[15], [0]], [[0, 1]]
    ends, starts, goals, load, noise, shows_goal = (0.0, 1.0), (45, 75), (60, 60), (-0.15, 0.15), 0.02, False


class Tanks(Plant):
    A, B, C = [[0.95, 0.02], [0.03, 0.94]], [[0.05, 0.015], [0.01, 0.06]], np.eye(2)
    ends, starts, goals, load, noise = (0.0, 10.0), (4.5, 6.5), (5, 6), (-0.5, 0.5), 2e-3


class Cart(Plant):
    A = np.eye(4) + 0.02 * np.array([[0, 1, 0, 0], [0, 0, -0.7, 0], [0, 0, 0, 1], [0, 0, 15.8, 0]])
    B, C = [[0], [0.0195], [0], [-0.0293]], np.eye(4)
    ends, starts, goals, load = (-10.0, 10.0), (-0.2, 0.2), (0, 0), (0, 0)
    noise, effort, shows_goal = 1e-3, 0.1, False


class Stateful:
    """Subclasses give ``act(observation, *state) -> action, state``, and the ``first`` state."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        first = self.first(observation := observation.astype(float))
        if state is not None and episode_start is not None:
            state = [np.where(episode_start[:, None], new, old) for new, old in zip(first, state, strict=True)]
        return self.act(observation, *(state or first))


class ServoPid(Stateful):
    """Its derivative is filtered, and its integral stands still while the action saturates."""

    def first(self, observation):
        return 0 * observation[:, :1], observation[:, :1]

    def act(self, observation, total, smooth):
        angle, goal = observation[:, :1], observation[:, 1:]
        smooth = smooth + 0.6 * (angle - smooth)
        torque = 4.3 * (goal - angle) + 0.17 * total - 27 * (angle - smooth)
        return torque.clip(-2, 2), (total + (goal - angle) * (np.abs(torque) < 2), smooth)


class OvenPi(Stateful):
    """Its set point is built in, and its integral starts at 0.4 and is held to the action's range."""

    def first(self, observation):
        return (0 * observation + 0.4,)

    def act(self, observation, total):
        total = (total + 0.0011 * (60 - observation)).clip(0, 1)
        return (0.027 * (60 - observation) + total).clip(0, 1), (total,)


class TanksPi(Stateful):
    """Each pump answers both errors, by increments of its last action."""

    def first(self, observation):
        return 0 * observation[:, :2] + 3, 0 * observation[:, :2]

    def act(self, observation, flows, last):
        errors, mixing = observation[:, 2:] - observation[:, :2], np.array([[1.05, -0.18], [-0.27, 0.88]])
        flows = (flows + (3.1 * (errors - last) + 0.29 * errors) @ mixing).clip(0, 10)
        return flows, (flows, errors)


def cart_lqr(observation):
    return np.clip([observation @ [2.8, 5.1, 46.3, 12.2]], -10, 10)


for plant in Servo, Oven, Tanks, Cart:
    gym.register(f"{plant.__name__}-v0", entry_point=plant, max_episode_steps=plant.steps)
