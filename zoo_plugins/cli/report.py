"""Write one HTML page that shows what a circuit reads and does."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from hw_export.console.arguments import add_environment_options
from zoo_plugins.cli.evaluate import WORKERS_HELP
from zoo_plugins.cli.study_options import add_study_options, study_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a zip, a Zoo run folder, a circuit.json or an export folder")
    parser.add_argument("-o", "--output", type=Path, default="report.html", metavar="FILE", help="default: report.html")
    parser.add_argument("--env", metavar="ID", help="add the return in this environment against noise and sensor bits")
    parser.add_argument(
        "--episodes", type=int, default=20, metavar="N", help="per point; with 0, --env only gives names (default: 20)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the first episode's seed (default: 0)")
    add_environment_options(parser)
    add_study_options(parser)
    parser.add_argument("--workers", type=int, metavar="N", help=WORKERS_HELP)
    parser.add_argument("--json", action="store_true", help="also print the page's numbers as JSON")


def run(args: argparse.Namespace) -> int:
    from zoo_plugins.report import make_report
    from zoo_plugins.report.page import check_report

    check_report(args.output)  # before the episodes, which can take minutes
    with redirect_stdout(sys.stderr):  # Environments print, and the output may be piped into a parser.
        report = make_report(
            args.model,
            args.env,
            episodes=args.episodes,
            seed=args.seed,
            env_kwargs=args.env_kwargs,
            vecnormalize=args.vecnormalize,
            gym_packages=args.gym_packages,
            workers=args.workers,
            progress=True,
            trust=args.trust,
            **study_options(args),
        )
    report.save(args.output)
    if args.json:
        print(json.dumps(report.as_dict()))
        return 0
    sensors = sum(not sensor.rule for sensor in report.sensors)
    read, luts = sensors - len(report.unread), sum(report.optimized_size.luts)
    logic = f"{luts} LUTs in use" if luts or not any(own.gains for own in report.actions) else "by adders alone"
    print(f"Wrote {args.output}: {read} of {sensors} sensors read, {logic}.")
    if args.env is None:
        print(f"Add --env {report.env_id or 'ID'} for the return against noise and sensor bits.")
    return 0
