"""Distil within budgets of LUTs, count each export with Yosys, and play 100 fresh episodes through its words.

python benchmarks/budget.py TEACHERS OUTPUT [--rows Hopper-v4-small ...] [--seeds 0 1 2]

TEACHERS is the tqc folder of DLR-RM/rl-trained-agents. Students already in OUTPUT are measured, not made again. Each
is also written as a circuit.json, which is how the small, best and positions circuits in pretrained/ were made.
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import hw_export
from hw_export.flow import synthesize
from zoo_plugins import evaluate

PRETRAINED = Path(__file__).parents[1] / "pretrained"
# The teacher, the budget, and the minutes where they are not the default.
ROWS = {
    "Hopper-v4-small": ("tqc", 250, 4),
    "Walker2d-v4-small": ("Walker2d-v4-256.json", 600, None),
    "HalfCheetah-v4-small": ("tqc", 900, 2),
    "Ant-v4-small": ("Ant-v4-1024.json", 1000, 2),
    "Humanoid-v4-small": ("Humanoid-v4-256.json", 1500, 3),
    "HalfCheetah-v4-best": ("tqc", 3000, 8),
    "HalfCheetah-v4-positions": ("tqc", 1100, None),
    "Hopper-v4-positions": ("tqc", 500, None),
    "Walker2d-v4-positions": ("tqc", 1100, None),
    "Walker2d-v4-450": ("tqc", 450, None),
    "CartPole-v1-150": ("dqn", 150, None),
}
POSITIONS = {"HalfCheetah-v4": 8, "Hopper-v4": 5, "Walker2d-v4": 8}  # the first so many sensors


def run(module: str, *words: object) -> None:
    subprocess.run([sys.executable, "-m", module, *map(str, words)], check=True, stdout=sys.stderr)


def find_teacher(kind: str, env: str, teachers: Path, output: Path) -> Path:
    if kind == "tqc":
        return teachers / f"{env.partition('-')[0]}-v3_1"
    if kind != "dqn":
        return PRETRAINED / kind
    if not (best := output / "dqn" / f"{env}_1" / "best_model.zip").exists():
        schedule = ["--eval-freq", 2500, "--eval-episodes", 10, "--verbose", 0]
        run("rl_zoo3.train", "--algo", "dqn", "--env", env, "--seed", 0, "-f", output, *schedule)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("teachers", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    for row in args.rows:
        env, (kind, budget, minutes) = row.rpartition("-")[0], ROWS[row]
        teacher = find_teacher(kind, env, args.teachers, args.output)
        for seed in args.seeds:
            student = args.output / f"{row}-seed{seed}.zip"
            if not student.exists():
                options = ["--max-luts", budget, "--seed", seed, *(["--minutes", minutes] if minutes else [])]
                if row.endswith("-positions"):
                    options += ["--memory", "--sensors", *range(POSITIONS[env])]
                run("zoo_plugins.cli", "distill", teacher, "--env", env, "-o", student, *options)
            circuit = hw_export.load_circuit(student)
            circuit = replace(circuit, metadata={**circuit.metadata, "env_id": env, "source": row})
            circuit.save(student.with_suffix(".json"))
            export = hw_export.export(circuit, student.with_suffix(""))
            cells, result = synthesize(export.rtl), evaluate(export.folder, episodes=100)
            print(
                f"{row}, seed {seed}: {cells.total['LUT']:,} LUTs ({cells.tool}), {export.rtl.latency} cycles, "
                f"{cells.mhz:.0f} MHz; mean {result.mean:,.0f}, median {result.median:,.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
