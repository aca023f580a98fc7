"""Run a model or a circuit in closed loop, and print its returns and how it follows its set points."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from hw_export.console.arguments import add_environment_options
from hw_export.ports import Interface, Port
from hw_export.ports.layout import describe_ranges
from zoo_plugins.cli.study_options import add_study_options, study_options

if TYPE_CHECKING:
    from zoo_plugins.evaluation import Evaluation
    from zoo_plugins.evaluation.session import Session

PAPER_NOISE = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]
WORKERS_HELP = "processes (default: one per core); with 1, a single copy of the environment is open"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, help="a zip, a Zoo run folder, a circuit.json, an export folder or any teacher"
    )
    parser.add_argument("--env", metavar="ID", help="the environment (default: the one the run or circuit names)")
    parser.add_argument(
        "--on",
        metavar="TARGET",
        help="play an export folder on its own c, rtl or board-sim, or on the board at this serial port",
    )
    parser.add_argument("--episodes", type=int, default=100, metavar="N", help="default: 100")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the first episode's seed (default: 0)")
    parser.add_argument(
        "--noise",
        type=float,
        nargs="*",
        default=[0.0],
        metavar="SIGMA",
        help="Gaussian noise on the normalised observations; with no value, 0 and the paper's 0.1 to 0.5",
    )
    parser.add_argument("--obs-bits", type=int, metavar="N", help="round the sensors to the hardware's words")
    parser.add_argument("--action-bits", type=int, metavar="N", help="round the actions to the hardware's words")
    parser.add_argument("--io", type=Path, metavar="FILE", help="the exporter's file of sensors and actuators")
    add_environment_options(parser)
    add_study_options(parser).add_argument("--plot", type=Path, metavar="FILE", help="draw it, as .png, .svg or .pdf")
    parser.add_argument(
        "--guard-cost",
        action=argparse.BooleanOptionalAction,
        help="play a guarded circuit a second time, without its guards (never on a real plant)",
    )
    parser.add_argument("--workers", type=int, metavar="N", help=f"{WORKERS_HELP}, as is the default with --on")
    parser.add_argument("--json", action="store_true", help="print JSON, with every episode's return")


def run(args: argparse.Namespace) -> int:
    from zoo_plugins.evaluation.bench import Bench
    from zoo_plugins.evaluation.controllers import open_controller
    from zoo_plugins.evaluation.session import play_session
    from zoo_plugins.evaluation.study import check_plot, plan_study, save_plot

    levels, words = args.noise or PAPER_NOISE, (args.obs_bits, args.action_bits, args.io)
    if args.plot and len(levels) > 1:
        raise ValueError("--plot draws one level of noise. Give --noise one value.")
    check_plot(args.plot, bool(args.track or args.vary))
    with redirect_stdout(sys.stderr):  # Environments print, and the output may be piped into a parser.
        options = args.env, args.env_kwargs, args.vecnormalize, args.gym_packages, args.trust
        subject = open_controller(args.model, *options)
        study = plan_study(subject, str(args.model), args.io, args.trust, **study_options(args))
        bench = Bench(subject, args.workers, progress=True)
        session = play_session(bench, args.episodes, args.seed, levels, words, args.on, args.guard_cost, study)
    if args.json:
        each = [result.as_dict() for result in session.results]
        print(json.dumps({"env": subject.task.env_id, **each[0], "results": each}))
    else:
        _print(args, subject.task.env_id, session)
    save_plot(session.results[0], args.plot)
    if args.plot and not args.json:
        print(f"Wrote {args.plot}.")
    return 0


def _print(args: argparse.Namespace, env_id: str, session: "Session") -> None:
    from zoo_plugins.tracking.table import notes, tables

    through = f", through {session.target}" if session.target else ""
    print(f"{args.model} on {env_id}, seeds {args.seed} to {args.seed + args.episodes - 1}{through}")
    if session.interface is not None:
        print(_describe(session.interface))
    print(f"{'noise':>5}", *(f"{name:>9}" for name in ("mean", "std", "25%", "median", "75%", "length")))
    for result in session.results:
        free = result.unguarded
        scale = max(abs(value) for side in result.sides for value in side.returns)
        if result.guarded is None:
            print(_row(result, scale) + f"  {result.name}" * bool(result.against))
        else:
            print(f"{_row(result, scale)}  with guards, which act on {100 * result.guarded:.3g}% of steps")
        if free:
            print(f"{_row(free, scale)}  without guards")
        if result.against:
            print(f"{_row(result.against, scale)}  {result.against.name}")
    for result in session.results:
        if parts := [table.text() for table in tables(result)]:
            heading = [f"With noise {result.noise:g}:"] * (len(session.results) > 1)
            print("\n" + "\n\n".join(filter(None, [*heading, *parts, "\n".join(notes(result))])))


def _row(result: "Evaluation", scale: float) -> str:
    from zoo_plugins.evaluation.figures import format_return

    cells = [format_return(value, scale) for value in (result.mean, result.std, result.q25, result.median, result.q75)]
    cells.append(f"{sum(result.lengths) / len(result.lengths):.1f}")
    return " ".join([f"{result.noise:>5g}", *(f"{cell:>9}" for cell in cells)])


def _describe(interface: Interface) -> str:
    def widths(ports: tuple[Port, ...]) -> str:
        return "/".join(str(bits) for bits in sorted({port.bits for port in ports})) + "-bit"

    sensors = "float32" if interface.kind == "float32" else widths(interface.inputs)
    ranges = describe_ranges(interface.inputs)
    return f"{sensors} sensors{f' (ranges from {ranges})' if ranges else ''}, {widths(interface.outputs)} actions"
