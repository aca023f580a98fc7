"""Train the peer on one task, and put its sizes and returns in a table. __init__.py has the method.

python -m benchmarks.peer Hopper-v4 rl-trained-agents/tqc/Hopper-v3_1/Hopper-v3.zip
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from benchmarks.peer import hardware
from benchmarks.peer.design import WORD_BITS, Design
from benchmarks.peer.episodes import Episodes
from benchmarks.peer.training import HIDDEN, distil
from hw_export.files.atomic import atomic_file

TABLE = Path(__file__).parents[1] / "results" / "peer.csv"
EPISODES = 100
SIMULATED = 100


def measure(task: str, design: Design) -> dict[str, object]:
    """Score a design, check that its hardware acts the same, and count that."""
    returns, paths = Episodes(task).play(design.actions, range(EPISODES))
    rng, logic = np.random.default_rng(0), hardware.compile_design(design)
    visited = design.sensor_words(np.concatenate(paths))
    words = np.concatenate([visited, rng.integers(2**WORD_BITS, size=(len(visited) // 4, visited.shape[1]))])
    if not np.array_equal(logic.predict(words), design.action_words(words)):
        raise RuntimeError("alkaid's logic differs from the design that was scored.")
    files, sample = hardware.verilog(logic), rng.permutation(words)[:SIMULATED]
    if not np.array_equal(hardware.simulate(files, logic, sample), design.action_words(sample)):
        raise RuntimeError("alkaid's Verilog differs from the design that was scored.")
    synthesis = hardware.count(files)
    if synthesis.total["DSP"] or synthesis.total["BRAM"]:
        raise RuntimeError("The design uses a DSP or a BRAM, so its LUTs are not its whole size.")
    return {
        "luts": synthesis.total["LUT"],
        "return": round(returns.mean()),
        "standard_error": round(returns.std(ddof=1) / EPISODES**0.5),
        "median": round(np.median(returns)),
        "tool": synthesis.tool,
    }


def record(table: Path, row: dict[str, object]) -> None:
    """Add a row, in place of any that has the same settings."""

    def settings(each: dict) -> list[str]:
        return [str(each[key]) for key in ("task", "hidden", "seed", "steps", "cost")]

    rows = list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []
    with atomic_file(table) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        writer.writeheader()
        writer.writerows([*(old for old in rows if settings(old) != settings(row)), row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task")
    parser.add_argument("teacher", type=Path, help="an agent with critics (SAC, TQC, TD3), or a circuit.json")
    parser.add_argument("--costs", type=int, nargs="+", default=[3000, 1500, 750, 350, 150], help="about LUTs")
    parser.add_argument("--steps", type=int, default=8000, help="updates for each cost")
    parser.add_argument("--hidden", type=int, nargs=2, default=HIDDEN, help=f"units, up to {HIDDEN}; 0 0 is linear")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=TABLE)
    args = parser.parse_args()
    costs = sorted(args.costs, reverse=True)
    designs = distil(args.task, args.teacher, costs, args.steps, args.hidden, args.seed)
    for cost, design in zip(costs, designs, strict=True):
        row = {
            "task": args.task,
            "name": "mlp" if any(args.hidden) else "linear",
            "hidden": "{} {}".format(*args.hidden),
        }
        row |= {"seed": args.seed, "steps": args.steps, "cost": cost} | measure(args.task, design)
        print(*row.values(), flush=True)
        record(args.output, row)


if __name__ == "__main__":
    main()
