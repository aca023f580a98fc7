"""Train and score a grid of runs, and write its tables and plots. The same command resumes."""

import argparse
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY.yml")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="the sweep folder (default: runs/STUDY)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("-j", "--jobs", type=int, metavar="N", help="runs at a time (default: 1 a core, or 1 on cuda)")
    where.add_argument("--slurm", action="store_true", help="submit the runs to a Slurm cluster")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="where the runs train (default: cpu)")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--check", action="store_true", help="only check the study and list its runs")
    only.add_argument("--report", action="store_true", help="only write the tables and plots of what has finished")


def run(args: argparse.Namespace) -> int:
    from zoo_plugins.sweep.run import run_sweep

    only: Any = "check" if args.check else "report" if args.report else None
    run_sweep(args.study, args.output, jobs=args.jobs, slurm=args.slurm, device=args.device, only=only)
    return 0
