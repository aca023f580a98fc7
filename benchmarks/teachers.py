"""Distil one controller from a function, an ONNX file and a CSV log, and score each student on 100 fresh episodes.

python benchmarks/teachers.py OUTPUT [--seeds 0 1 2] [--minutes 5] [--max-luts 300]

The controller swings Pendulum-v1 up by its energy, and then holds it with a PD law. The log has 200 of its episodes,
and its student is made without the environment.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

from zoo_plugins import evaluate

TASK = "Pendulum-v1"


class SwingUp(torch.nn.Module):
    def forward(self, observations):
        cos, sin, speed = observations.split(1, dim=1)
        lacking = 15 * (1 - cos) - speed**2 / 2
        return torch.where(cos > 0.9, -10 * sin - 2 * speed, lacking * speed).clamp(-2, 2)


def swing_up(observation):
    cos, sin, speed = observation
    lacking = 15 * (1 - cos) - speed**2 / 2
    return [min(max(-10 * sin - 2 * speed if cos > 0.9 else lacking * speed, -2), 2)]


def play(seeds):
    """Return the rows of a log, and the mean cost."""
    env, rows, cost = gym.make(TASK), [], 0.0
    for seed in seeds:
        observation, over = env.reset(seed=seed)[0], False
        while not over:
            rows.append([seed, *observation, *(action := swing_up(observation))])
            observation, reward, _, over, _ = env.step(np.float32(action))
            cost -= reward / len(seeds)
    return rows, cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args, options = parser.parse_known_args()
    args.output.mkdir(parents=True, exist_ok=True)
    onnx, log, own = args.output / "policy.onnx", args.output / "log.csv", play(range(100))[1]
    torch.onnx.export(SwingUp(), (torch.zeros(1, 3),), onnx, dynamo=False)
    np.savetxt(log, play(range(1000, 1200))[0], "%.7g", ",", header="episode,obs_0,obs_1,obs_2,action_0", comments="")
    teachers = {"function": [f"{__file__}:swing_up", "--env", TASK], "onnx": [onnx, "--env", TASK], "log": [log]}
    print(f"The controller costs {own:.1f}.", flush=True)
    for seed in args.seeds:
        for name, teacher in teachers.items():
            student = args.output / f"{name}-seed{seed}.zip"
            if not student.exists():
                command = [sys.executable, "-m", "zoo_plugins.cli", "distill", *teacher, "--seed", seed, "-o", student]
                subprocess.run([str(word) for word in command + options], check=True, stdout=sys.stderr)
            cost = -evaluate(student, TASK, obs_bits=12, action_bits=12, workers=1).mean
            print(f"{name}, seed {seed}: {cost:.1f}, or {cost / own:.3f} of that", flush=True)


if __name__ == "__main__":
    main()
