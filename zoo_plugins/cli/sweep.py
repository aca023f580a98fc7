"""Train and score a grid of runs, and write its tables and plots. The same command resumes."""

import argparse
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from zoo_plugins.sweep.folder import RunSpec, SweepFolder
    from zoo_plugins.sweep.study import Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY.yml")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="the sweep folder (default: runs/STUDY)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("-j", "--jobs", type=int, metavar="N", help="runs at a time (default: one per core)")
    where.add_argument("--slurm", action="store_true", help="submit the runs to a Slurm cluster")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--check", action="store_true", help="only check the study and list its runs")
    only.add_argument("--report", action="store_true", help="only write the tables and plots of what has finished")


def run(args: argparse.Namespace) -> int:
    from zoo_plugins.sweep.folder import SweepFolder
    from zoo_plugins.sweep.study import read_study

    if args.jobs is not None and args.jobs < 1:
        raise ValueError(f"--jobs is {args.jobs}. Give 1 or more.")
    study = read_study(args.study)
    folder = SweepFolder(args.output or Path("runs", args.study.stem))

    # torch loads only now, so that a slip in the file is reported at once.
    from zoo_plugins.sweep import slurm
    from zoo_plugins.sweep.check import check
    from zoo_plugins.sweep.plan import plan

    slurm.slurm_parameters(study)
    specs = plan(study)
    for spec in specs:
        folder.check_unchanged(spec)
    left = [spec for spec in specs if folder.run(spec).result(spec) is None]
    if args.report:
        if not (folder.path / "sweep.json").exists():
            raise ValueError(f"There is no sweep in {folder.path}. Run the study first, or name its folder with -o.")
        _report(study, folder, specs)
        return 0
    if args.slurm:
        slurm.require_slurm()
    check(study, left, runs_elsewhere=args.slurm)
    if args.check:
        print(*(f"{spec.name}: {spec.steps:,} steps" for spec in left), sep="\n")
        print(f"{len(specs)} runs, of which {len(specs) - len(left)} are finished.")
        return 0
    folder.add(specs)
    print(f"{len(specs)} runs in {folder.path}, of which {len(specs) - len(left)} are finished.", file=sys.stderr)
    if left:
        _execute(args, study, folder, left)
    _report(study, folder, specs)
    if failed := [spec for spec in left if folder.run(spec).result(spec) is None]:
        raise ValueError(f"{len(failed)} of {len(specs)} runs failed. The same command tries them again.")
    return 0


def _execute(args: argparse.Namespace, study: "Study", folder: "SweepFolder", specs: "list[RunSpec]") -> None:
    from zoo_plugins.evaluation.processes import available_cores
    from zoo_plugins.sweep.board import Board
    from zoo_plugins.sweep.local import run_locally
    from zoo_plugins.sweep.slurm import run_on_slurm

    with closing(Board(folder, specs)) as board:
        if args.slurm:
            run_on_slurm(folder, specs, study, board)
        else:
            run_locally(folder, specs, args.jobs or available_cores(), board)


def _report(study: "Study", folder: "SweepFolder", specs: "list[RunSpec]") -> None:
    from zoo_plugins.sweep import plots, tables
    from zoo_plugins.sweep.folder import write_bytes, write_text

    outcomes = tables.gather(folder, specs)
    target = folder.path / "reports" / study.path.stem  # Studies that have runs in common can share a folder.
    figures = plots.figures(outcomes, study.grid)
    for name, content in figures.items():
        write_bytes(target / name, content)
    write_text(target / "results.csv", tables.as_csv(outcomes))
    write_text(target / "results.md", tables.markdown(study.path.stem, outcomes, list(figures)))
    print(tables.summary(outcomes))
    print(f"Tables and plots: {target / 'results.md'}")
