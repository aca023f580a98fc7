"""Find a controller for a plant, within a budget of LUTs."""

import argparse
import shlex
import time
from pathlib import Path

from hw_export.console.arguments import add_task_options
from zoo_plugins.cli.output import check_output, save_model, zip_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("env", metavar="ENV", help="a Gymnasium id, or module:Name-v0")
    parser.add_argument("--max-luts", type=int, required=True, metavar="N", help="the most that the export may take")
    parser.add_argument("-o", "--output", type=Path, default=Path("controller.zip"), help="default: controller.zip")
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument("--io", type=Path, metavar="FILE", help="the words of your converters, to make it on")
    parser.add_argument(
        "--part", metavar="P", help="whose LUTs to count: an AMD, ECP5, iCE40, Gowin or Intel part (default: AMD's)"
    )
    parser.add_argument("--guard", type=Path, metavar="FILE", help="rules or a plant's limits that it must keep")
    parser.add_argument("--minutes", type=float, default=10.0, metavar="M", help="time to spend, at most (default: 10)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="default: one for each core; give 1 for a plant that exists only once"
    )
    add_task_options(parser)


def run(args: argparse.Namespace) -> int:
    start, output = time.monotonic(), zip_path(args.output)
    check_output(output, args.force)

    from hw_export.sources.envs.tasks import Task, find_spec
    from sb3_dwc.checks import number
    from sb3_dwc.designing.entry import design
    from zoo_plugins.evaluation.teachers import evaluate_command, export_commands

    find_spec(args.env, args.gym_packages)
    task, asked = (
        Task(args.env, args.env_kwargs, gym_packages=args.gym_packages),
        number("--minutes", args.minutes, 0.01, 1e5),
    )
    # The imports take seconds, and the busier the machine, the longer saving and leaving will take too.
    minutes = max(asked - 2 * (time.monotonic() - start) / 60, asked / 3, 0.01)
    given = {name: getattr(args, name) for name in ("io", "part", "guard", "seed", "workers")}
    result = design(task, args.max_luts, minutes=minutes, **given)
    output = save_model(result.model, output, args.force)
    print(f"{'Interrupted: saved the best' if result.interrupted else 'Saved the'} controller to {output}.", flush=True)
    print(result.summary)
    evaluate = evaluate_command(output, task, args.workers == 1)
    tracks = shlex.join(["--track", *result.tracks, "--plot", str(output.with_suffix(".png"))]) * bool(result.tracks)
    print(f"To look at it: {evaluate} {tracks}".rstrip())
    print(*(line for line in export_commands(output, args.part, None) if line.startswith("To ")), sep="\n")
    return 130 if result.interrupted else 0
