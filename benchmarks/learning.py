"""Train each algorithm through the Zoo with its shipped preset, and score the final circuit on 100 episodes.

python benchmarks/learning.py [sac ppo ...] [--seed S]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hw_export
from zoo_plugins import evaluate

GOALS = {"Pendulum-v1": -200, "InvertedPendulum-v4": 950, "CartPole-v1": 475}
TASKS = {
    **{algo: ["Pendulum-v1"] for algo in ("sac", "tqc", "crossq", "td3", "ddpg")},
    "ppo": ["InvertedPendulum-v4", "CartPole-v1"],
    "a2c": ["InvertedPendulum-v4"],
}


def score(algo: str, env: str, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "rl_zoo3.train", "--gym-packages", "zoo_plugins", "--algo", algo, "--env", env]
        options = ["--seed", str(seed), "--eval-freq", "-1", "-f", folder]
        subprocess.run(
            command + options, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"OMP_NUM_THREADS": "1"}
        )
        circuit = hw_export.load_circuit(Path(folder, algo, f"{env}_1", f"{env}.zip"))
    return evaluate(circuit, env, episodes=100, seed=1000).mean


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algos", nargs="*", default=list(TASKS))
    parser.add_argument("--seed", type=int, default=0)
    args, misses = parser.parse_args(), 0
    for algo in args.algos:
        for env in TASKS[algo]:
            start, mean = time.monotonic(), score(algo, env, args.seed)
            misses += mean < GOALS[env]
            verdict = "reached" if mean >= GOALS[env] else "MISSED"
            print(f"{algo} on {env}: {mean:.0f}, {verdict} {GOALS[env]}, {time.monotonic() - start:.0f} s", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
