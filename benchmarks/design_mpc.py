"""How much is to be had over the PIDs of design.py: an MPC with the plant's exact model and state, on its episodes.

python benchmarks/design_mpc.py

It does not know the coming set points. It needs the packages of design_tasks.py.
"""

import casadi
import design_tasks
import gymnasium as gym
import numpy as np
from scipy.optimize import linprog

EPISODES, AHEAD, SUBSTEPS = 100, 12, 4


def process_returns(name):
    """It plans again when a set point changes, and halfway through a plan."""
    env = gym.make(name, disable_env_checker=True)
    env.reset(seed=0)
    plant = env.unwrapped
    slope, ends, h = plant.int_eng.casadi_model_func, plant.env_params["a_space"], plant.dt / SUBSTEPS
    held = [plant.model.info()["states"].index(key) for key in plant.SP]
    known, plan = casadi.SX.sym("known", len(plant.state)), casadi.SX.sym("plan", plant.Nu, AHEAD)
    x, cost = known[: plant.Nx_oracle], 0
    for step in range(AHEAD):
        u = ends["low"] + (plan[:, step] + 1) * (ends["high"] - ends["low"]) / 2
        for _ in range(SUBSTEPS):
            slopes = [slope(x, u)]
            for share in 0.5, 0.5, 1:
                slopes.append(slope(x + share * h * slopes[-1], u))
            x += h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        cost += 1e3 * casadi.sumsqr(x[held] - known[plant.Nx_oracle :])
    options = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-5}}
    solve = casadi.nlpsol("mpc", "ipopt", {"x": casadi.vec(plan), "p": known, "f": cost}, options)
    for seed in range(EPISODES):
        env.reset(seed=seed)
        total, goals, actions = 0, None, []
        for _ in range(design_tasks.STEPS - 1):
            if goals != (goals := plant.state[plant.Nx_oracle :].tolist()) or len(actions) <= AHEAD // 2:
                actions = list(np.reshape(solve(x0=0, p=plant.state, lbx=-1, ubx=1)["x"].full(), (AHEAD, -1)))
            total += env.step(actions.pop(0))[1]
        yield total


def currents_returns(name):
    """The motor turns at a constant speed, so it is linear, and a few steps give its model."""
    env, rng, rows = gym.make(name, disable_env_checker=True), np.random.default_rng(0), []
    seen = env.reset(seed=0)[0]
    for action in rng.uniform(-0.3, 0.3, (60, 2)):
        rows.append([*seen[:2], *action, 1, *(seen := env.step(action)[0])[:2]])
    a, b, drift = np.split(np.linalg.lstsq(*np.split(np.array(rows), [5], axis=1), rcond=None)[0].T, [2, 4], axis=1)
    effect = sum(np.kron(np.eye(AHEAD, k=-age), np.linalg.matrix_power(a, age) @ b) for age in range(AHEAD))
    weights, unit = np.repeat(0.9 ** np.arange(AHEAD), 2), np.eye(2 * AHEAD)
    problem = {"A_eq": np.c_[effect, -unit, unit], "bounds": [(-1, 1)] * 2 * AHEAD + [(0, None)] * 4 * AHEAD}
    for seed in range(EPISODES):
        seen, total, ends = env.reset(seed=seed)[0], 0, ()
        while not any(ends):
            x = seen[:2]
            errors = np.ravel([seen[2:] - (x := a @ x + drift[:, 0]) for _ in range(AHEAD)])
            if np.abs(action := np.linalg.solve(b, errors[:2])).max() > 1:
                action = linprog(np.r_[0 * weights, weights, weights], b_eq=errors, **problem).x[:2]
            seen, reward, *ends, _ = env.step(action)
            total += reward
        yield total


if __name__ == "__main__":
    print("task,return")
    tasks = {"Reactor-v0": process_returns, "FourTanks-v0": process_returns, "MotorCurrents-v0": currents_returns}
    for task, returns in tasks.items():
        print(f"{task},{np.mean(list(returns(task))):.5g}", flush=True)
