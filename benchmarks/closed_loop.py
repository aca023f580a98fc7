"""Steps a second of `evaluate` on each target, on one core, and whether the returns are the same.

    python benchmarks/closed_loop.py [CIRCUIT ...] [--episodes 100] [--board-episodes 2] [--board icebreaker]

The manual's figures come from `pretrained/Hopper-v4-small.json --episodes 30 --board-episodes 1 --board icebreaker`
and `pretrained/HalfCheetah-v4-1024.json --board-episodes 0`.

Time is CPU time, that of compilers and simulators included. A first run starts from an empty cache of builds, and a
later run finds its build there. board-sim is slow, so it plays only the first few episodes.
"""

import argparse
import os
import sys
import tempfile
import warnings
from multiprocessing import get_context
from pathlib import Path

from hw_export import export
from zoo_plugins import Evaluation, evaluate
from zoo_plugins.evaluation.bench import Bench
from zoo_plugins.evaluation.session import play_session
from zoo_plugins.evaluation.subjects import open_subject

PRETRAINED = Path(__file__).parents[1] / "pretrained"


def timed(folder: Path, on: str | None, episodes: int) -> tuple[Evaluation, float]:
    start = sum(os.times()[:4])
    bench = Bench(open_subject(folder), workers=1, side_by_side=True)
    (result,) = play_session(bench, episodes, 0, [0.0], (None, None, None), on, guard_cost=False).results
    return result, sum(os.times()[:4]) - start


def measure(folder: Path, on: str | None, episodes: int) -> tuple[Evaluation, float]:
    """In a process of its own, which remembers no earlier build."""
    with get_context("fork").Pool(1) as pool:
        return pool.apply(timed, (folder, on, episodes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shipped = [PRETRAINED / name for name in ("Hopper-v4-small.json", "HalfCheetah-v4-1024.json")]
    parser.add_argument("circuits", type=Path, nargs="*", default=shipped)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--board-episodes", type=int, default=2, help="0 leaves board-sim out")
    parser.add_argument("--board", help="simulate this board's design, and not the bare link")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    runs = [("c", "", args.episodes), ("rtl", ", first run", args.episodes), ("rtl", ", later run", args.episodes)]
    runs += [("board-sim", f", {run} run", args.board_episodes) for run in ("first", "later") if args.board_episodes]
    print("| Circuit | Target | Steps a second | Of plain `evaluate` |\n|---|---|--:|--:|")
    for circuit in args.circuits:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["XDG_CACHE_HOME"] = scratch
            folder = export(circuit, Path(scratch, "hw"), board=args.board).folder
            evaluate(folder, episodes=1, workers=1)  # the environment's imports are no part of any figure
            plain, seconds = measure(folder, None, args.episodes)
            usual = sum(plain.lengths) / seconds
            print(f"| {circuit.stem} | none | {usual:,.0f} | |", flush=True)
            for on, note, episodes in runs:
                result, seconds = measure(folder, on, episodes)
                if result.mismatches or any(a != b for a, b in zip(result.returns, plain.returns, strict=False)):
                    sys.exit(f"{circuit} gives other returns on {on}.")
                rate = sum(result.lengths) / seconds
                print(f"| | `{on}`{note} | {rate:,.0f} | {rate / usual:.2f} |", flush=True)


if __name__ == "__main__":
    main()
