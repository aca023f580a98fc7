"""Run studies to their reports in short form, to see that they work before a cluster spends days on them.

python benchmarks/short_studies.py OUTPUT studies/*.yml

Each keeps its grid, options and baseline, with one seed, a few updates and one episode. A study with a grid runs only
on one of its tasks.
"""

import argparse
from pathlib import Path
from typing import Any

import yaml

from zoo_plugins import run_sweep

OFF_POLICY = {"learning_starts": 96, "buffer_size": 1000, "n_envs": 1, "train_freq": 2, "gradient_steps": 1}
ON_POLICY = {"n_steps": 50, "batch_size": 50, "n_envs": 1, "n_epochs": 1}


def shortened(path: Path) -> dict[str, Any]:
    study = yaml.safe_load(path.read_bytes())
    study |= {"seeds": 1, "steps": 100, "eval_freq": 1000, "eval_episodes": 1, "episodes": 1}
    study["hyperparams"] = study.get("hyperparams", {}) | (ON_POLICY if study["algos"] == ["ppo"] else OFF_POLICY)
    if "conf_file" in study:
        study["conf_file"] = str(path.resolve().parent / study["conf_file"])
    if "grid" in study:
        study["envs"] = study["envs"][len(study["envs"]) // 2 :][:1]
    return study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("studies", type=Path, nargs="+")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for path in args.studies:
        (short := args.output / path.name).write_text(yaml.safe_dump(shortened(path)), encoding="utf-8")
        run_sweep(short, args.output / path.stem, jobs=1)  # The widest dense wiring takes 15 GB.


if __name__ == "__main__":
    main()
