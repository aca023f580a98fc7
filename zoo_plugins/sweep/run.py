"""A whole sweep, from the study file to its tables."""

import sys
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from hw_export.files.atomic import write_file
from zoo_plugins.sweep import tables
from zoo_plugins.sweep.folder import RunSpec, SweepFolder
from zoo_plugins.sweep.study import Study, read_study


def run_sweep(
    study: str | PathLike[str],
    output: str | PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    slurm: bool = False,
    device: Literal["cpu", "cuda"] = "cpu",
    only: Literal["check", "report"] | None = None,
) -> list[dict[str, Any]]:
    """Train and score a study's runs, and write its tables and plots, as ``sb3-dwc sweep`` does.

    A second call resumes where the first one stopped.

    :param study: The study's YAML file.
    :param output: The sweep folder. By default it is ``runs/`` and the study's name.
    :param jobs: Runs at a time, each in a process of its own. By default, one per core, or one on a GPU.
    :param slurm: Submit the runs to a Slurm cluster, and wait for them.
    :param device: Where the runs train. A run may resume on the other.
    :param only: Train nothing. ``"check"`` lists the runs that are left, and ``"report"`` writes the tables and plots.
    :return: The rows of results.csv, one for each run. The scores of an unfinished run are None.
    :raises ValueError: If the study has a mistake or, once all other runs are done, if a run has failed.
    """
    if jobs is not None and jobs < 1:
        raise ValueError(f"jobs is {jobs}. Give 1 or more.")
    if only not in (None, "check", "report"):
        raise ValueError(f"only is {only!r}. Give 'check', 'report' or None.")
    if device not in ("cpu", "cuda"):
        raise ValueError(f"device is {device!r}. Give 'cpu' or 'cuda'.")
    settings = read_study(Path(study))
    folder = SweepFolder(Path(output or Path("runs", settings.path.stem)))
    if only == "report" and not folder.exists():
        raise ValueError(f"There is no sweep in {folder.path}. Run the study first, or name its folder with -o.")

    # torch loads only now, so that a slip in the file is reported at once.
    from zoo_plugins.sweep.board import Board
    from zoo_plugins.sweep.check import check
    from zoo_plugins.sweep.local import run_locally
    from zoo_plugins.sweep.plan import plan_in
    from zoo_plugins.sweep.slurm import require_slurm, run_on_slurm, slurm_parameters
    from zoo_plugins.sweep.zoo import require

    slurm_parameters(settings)
    specs = plan_in(folder, settings)
    if only == "report":
        return _report(settings, folder, specs)
    if slurm:
        require_slurm()
    else:
        require(device)
    left = folder.unfinished(specs)
    finished = f"Runs finished in {folder.path}: {len(specs) - len(left)} of {len(specs)}."
    check(settings, left, runs_elsewhere=slurm)
    if only == "check":
        print(*(f"{spec.name}: {spec.steps:,} steps" for spec in left), sep="\n")
        print(finished)
        return tables.records(tables.gather(folder, specs))
    folder.add(specs)
    print(finished, file=sys.stderr)
    if left:
        with closing(Board(folder, left)) as board:
            if slurm:
                run_on_slurm(folder, left, settings, device, board)
            else:
                run_locally(folder, left, jobs, device, board)
    rows = _report(settings, folder, specs)
    if failed := folder.unfinished(left):
        raise ValueError(f"Runs that failed: {len(failed)} of {len(specs)}. The same command tries them again.")
    return rows


def _report(study: Study, folder: SweepFolder, specs: list[RunSpec]) -> list[dict[str, Any]]:
    from zoo_plugins.sweep import plots

    outcomes = tables.gather(folder, specs)
    target = folder.path / "reports" / study.path.stem  # Studies that have runs in common can share a folder.
    figures = plots.figures(outcomes, study.grid)
    for name, content in figures.items():
        write_file(target / name, content)
    write_file(target / "results.csv", tables.as_csv(outcomes))
    write_file(target / "results.md", tables.markdown(study.path.stem, outcomes, list(figures)))
    print(tables.summary(outcomes))
    print(f"Tables and plots: {target / 'results.md'}")
    return tables.records(outcomes)
