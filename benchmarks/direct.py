"""Distil linear controllers, count each export with Yosys, and play 100 fresh episodes through its words.

python benchmarks/direct.py OUTPUT [--rows Buck ...] [--seeds 1 2 3]

The offset is the median over episodes of the mean error in their last 80 steps, and the ripple that of its range there.
Students already in OUTPUT are measured, not made again.
"""

import argparse
import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import hw_export
from hw_export.flow import synthesize
from hw_export.ports import Answers

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "examples/converter"
EPISODES, SETTLED = 100, 80
# The teacher, the budget, and further options.
ROWS = {
    "Buck": ("buck:Pid", 200, ["--memory", "--io", EXAMPLES / "io.yml"]),
    "Buck-automatic": ("buck:Pid", 200, []),
    "Servo": ("regulators:ServoPid", 400, []),
    "Oven": ("regulators:OvenPi", 400, []),
    "Tanks": ("regulators:TanksPi", 600, []),
    "Cart": ("regulators:cart_lqr", 400, []),
}


def through_words(export):
    answers, ports = Answers(export.circuit, export.interface), export.interface

    def predict(observations, state):
        words = np.stack([port.quantize(own) for port, own in zip(ports.inputs, observations.T, strict=True)], axis=1)
        words, _, state = answers.step(words, state)
        return np.stack([port.value(own) for port, own in zip(ports.outputs, words.T, strict=True)], axis=1), state

    return predict


def measure(env_id, predict):
    """Return the mean cost, the offset and the ripple."""
    envs = [gym.make(env_id).unwrapped for _ in range(EPISODES)]
    observations, state, cost, errors = [env.reset(seed=seed)[0] for seed, env in enumerate(envs)], None, 0, []
    for _ in range(gym.spec(env_id).max_episode_steps):
        actions, state = predict(np.array(observations), state)
        observations, rewards, *_ = zip(*(env.step(own) for env, own in zip(envs, actions, strict=True)), strict=True)
        cost -= np.mean(rewards)
        errors.append([env.goal - env.volts if env_id == "Buck-v0" else env.error[0] for env in envs])
    errors = np.array(errors[-SETTLED:])
    return cost, np.median(np.abs(errors.mean(axis=0))), np.median(np.ptp(errors, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    args = parser.parse_args()
    sys.path.append(str(EXAMPLES))
    for row in args.rows:
        env, (name, budget, options) = f"{row.partition('-')[0]}-v0", ROWS[row]
        teacher = getattr(importlib.import_module(name.partition(":")[0]), name.partition(":")[2])
        predict = teacher().predict if isinstance(teacher, type) else lambda x, _, f=teacher: (list(map(f, x)), None)
        theirs = measure(env, predict)
        print(f"{row}, the teacher: cost {theirs[0]:.4g}, offset {theirs[1]:.2g}, ripple {theirs[2]:.2g}")
        for seed in args.seeds:
            student, start = args.output / f"{row}-seed{seed}.zip", time.monotonic()
            if not student.exists():
                words = [name, "--env", env, "--max-luts", budget, "--seed", seed, "-o", student, *options]
                command = [sys.executable, "-m", "zoo_plugins.cli", "distill", *map(str, words)]
                paths = {"PYTHONPATH": os.pathsep.join(map(str, (HERE, EXAMPLES)))}
                subprocess.run(command, check=True, stdout=sys.stderr, env=os.environ | paths)
            seconds, export = time.monotonic() - start, hw_export.export(student, student.with_suffix(""))
            cells, ours = synthesize(export.rtl), measure(env, through_words(export))
            print(
                f"{row}, seed {seed}: {cells.total['LUT']} LUTs of {budget} ({cells.tool}), {export.rtl.latency} "
                f"cycles, made in {seconds:.0f} s; cost {ours[0]:.4g} ({ours[0] / theirs[0]:.3f} of the teacher's), "
                f"offset {ours[1]:.2g}, ripple {ours[2]:.2g} ({ours[2] / theirs[2]:.2f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
