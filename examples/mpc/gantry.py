"""A gantry and its controllers. Importing this file registers the plant as Gantry-v0.

A motor at each end carries a beam, which has to reach position 0 and stay square. One motor has half the force of the
other. A linear law saturates both on a long move, and so skews the beam. The MPC holds the stronger one back.
"""

import gymnasium as gym
import numpy as np
from qpmpc import MPCQP, MPCProblem
from qpsolvers import solve_problem
from scipy.linalg import solve_discrete_are

STEP, HORIZON = 0.1, 25
# The state is the beam's position and skew, and their speeds. Each motor's force is from -1 to 1 of its own limit.
PUSH = np.array([[0.5, 0.25], [1, -0.5]])
A, B = np.eye(4) + STEP * np.eye(4, k=2), np.vstack([STEP**2 / 2 * PUSH, STEP * PUSH])
# A step costs |WEIGHTS * state|² + EFFORT * |forces|².
WEIGHTS, EFFORT = np.array([1, 25, 0.1, 0.1]), 0.01


class Gantry(gym.Env):
    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (4,)), gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-1, 1, 4) * (1.5, 0.05, 0.5, 0)
        return np.float32(self.state), {}

    def step(self, action):
        forces = np.clip(action, -1, 1)
        cost = np.sum((WEIGHTS * self.state) ** 2) + EFFORT * forces @ forces
        self.state = A @ self.state + B @ forces
        return np.float32(self.state), -float(cost), False, False, {}


class Mpc:
    """qpmpc weighs all states alike, so it is given the weighted ones. DAQP solves its quadratic program."""

    def __init__(self):
        self.problem = MPCProblem(
            transition_state_matrix=WEIGHTS[:, None] * A / WEIGHTS,
            transition_input_matrix=WEIGHTS[:, None] * B,
            ineq_state_matrix=None,
            ineq_input_matrix=np.vstack([np.eye(2), -np.eye(2)]),
            ineq_vector=np.ones(4),
            nb_timesteps=HORIZON,
            terminal_cost_weight=10.0,
            stage_state_cost_weight=1.0,
            stage_input_cost_weight=EFFORT,
            initial_state=np.zeros(4),
            goal_state=np.zeros(4),
            target_states=np.zeros(4 * HORIZON),
        )
        self.program = MPCQP(self.problem)

    def predict(self, observation):
        self.problem.update_initial_state(WEIGHTS * observation)
        self.program.update_cost_vector(self.problem)
        solution = solve_problem(self.program.problem, solver="daqp")
        return solution.x[:2] if solution.found else None


def lqr(caution=1.0):
    """Return the saturated LQR for the same cost, or for one that weighs the effort so many times more."""
    effort = caution * EFFORT * np.eye(2)
    value = solve_discrete_are(A, B, np.diag(WEIGHTS**2), effort)
    gains = np.linalg.solve(effort + B.T @ value @ B, B.T @ value @ A)
    return lambda observation: np.clip(-gains @ observation, -1, 1)


gym.register("Gantry-v0", entry_point=Gantry, max_episode_steps=50)
