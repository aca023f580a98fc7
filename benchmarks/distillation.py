"""Distil the RL Zoo's trained TQC agents, and score each student on 100 episodes that played no part in choosing it.

python benchmarks/distillation.py TEACHERS OUTPUT [--rows Hopper-v4-256 ...] [--seeds 0 1 2]

TEACHERS is the tqc folder of DLR-RM/rl-trained-agents. Students already in OUTPUT are scored, not made again.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from zoo_plugins import evaluate

MINUTES = {
    "Hopper-v4-256": 5,
    "Walker2d-v4-256": 5,
    "HalfCheetah-v4-256": 10,
    "HalfCheetah-v4-1024": 10,
    "HalfCheetah-v4-2048": 10,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("teachers", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--rows", nargs="+", choices=MINUTES, default=list(MINUTES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    for row in args.rows:
        name, version, width = row.split("-")
        env, teacher = f"{name}-{version}", args.teachers / f"{name}-v3_1/{name}-v3.zip"
        for seed in args.seeds:
            student = args.output / f"{row}-seed{seed}.zip"
            if not student.exists():
                command = [sys.executable, "-m", "zoo_plugins.cli", "distill", teacher, "--env", env, "-o", student]
                options = ["--lut-layers", width, width, "--minutes", MINUTES[row], "--seed", seed]
                subprocess.run([str(word) for word in command + options], check=True, stdout=sys.stderr)
            result = evaluate(student, env, episodes=100)
            print(f"{row}, seed {seed}: mean {result.mean:,.0f}, median {result.median:,.0f}", flush=True)


if __name__ == "__main__":
    main()
