"""What `Memory` gives and costs: the recipe's returns on tasks without velocities, and the time of a SAC step.

python benchmarks/memory.py [train score time] [--folder FOLDER] [--tasks ID ...] [--seeds N ...]

`train` leaves its zips in the folder and skips those that are there. `score` plays their exports through the words.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import SAC

import hw_export
from hw_export.sources.envs.tasks import Task
from sb3_dwc import Memory
from zoo_plugins import evaluate, recipe

STEPS = {"PendulumNoVel-v1": 40_000, "CartPoleNoVel-v1": 60_000}
EPISODES, FIRST_EPISODE = 100, 3_000_000
WARM_UP, TURNS = 320, 41


def train(folder: Path, tasks: list[str], seeds: list[int]) -> None:
    for seed, task in product(seeds, tasks):
        if not (path := folder / f"{task}-{seed}.zip").exists():
            recipe(Memory(Task(task).make_bare()), seed=seed).learn(STEPS[task]).save(path)


def score(folder: Path, tasks: list[str], seeds: list[int]) -> None:
    for task in tasks:
        means = []
        for seed in seeds:
            design = folder / f"{task}-{seed}"
            hw_export.export(f"{design}.zip", design, env=task)
            means.append(evaluate(design, task, episodes=EPISODES, seed=FIRST_EPISODE).mean)
        each = "; ".join(f"{mean:.1f}" for mean in means)
        print(f"{task}, {STEPS[task]:,} steps: median {statistics.median(means):.1f} of {each}", flush=True)


class Widened(gym.ObservationWrapper):
    """A plain environment with as many sensors as another. The further ones repeat its own."""

    def __init__(self, env: gym.Env, space: gym.spaces.Box) -> None:
        super().__init__(env)
        self.observation_space = space
        self._columns = np.arange(space.shape[0]) % env.observation_space.shape[0]

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return observation.take(self._columns)


def compare(task: str, settings: str, make: Callable[[gym.Env], Any], steps: int) -> None:
    """The clock is CPU time, and the two take turns, so that other programs disturb both alike."""
    behind = Memory(Task(task).make_bare())
    plain = Widened(Task(task).make_bare(), behind.observation_space)
    models = [make(env).learn(WARM_UP + 64) for env in (behind, plain)]
    times = np.zeros((TURNS, len(models)))
    for turn, (column, model) in product(range(TURNS), enumerate(models)):
        start = time.process_time()
        model.learn(steps, reset_num_timesteps=False)
        times[turn, column] = 1000 * (time.process_time() - start) / steps
    (ours, theirs), ratios = np.median(times, axis=0), times[:, 0] / times[:, 1]
    low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    print(f"| {task} | {settings} | {ours:.3f} | {theirs:.3f} | {median:.2f} [{low:.2f}, {high:.2f}] |", flush=True)


def step_time() -> None:
    print("| Task | Settings | Behind Memory, ms | Plain, ms | Ratio: median and quartiles |\n|---|---|---|---|---|")
    # The recipe's falling rate would reach 0 in the first turn.
    shared = {"learning_starts": WARM_UP, "buffer_size": 20_000, "seed": 0}
    for task in "Pendulum-v1", "HalfCheetah-v4":
        compare(task, "the recipe", lambda env: recipe(env, learning_rate=1e-3, **shared), 128)
        compare(task, "SB3's defaults", lambda env: SAC("DWCPolicy", env, device="cpu", **shared), 12)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="any of train, score and time; all by default")
    parser.add_argument("--folder", type=Path, default=Path("logs/memory"))
    parser.add_argument("--tasks", nargs="+", choices=list(STEPS), default=list(STEPS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102, 103])
    args = parser.parse_args()
    runs = args.folder, args.tasks, args.seeds
    parts = {"train": lambda: train(*runs), "score": lambda: score(*runs), "time": step_time}
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    th.set_num_threads(1)
    for part in args.parts or parts:
        parts[part]()


if __name__ == "__main__":
    main()
