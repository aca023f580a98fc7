"""Run a model or a circuit in closed loop, and print its returns."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from hw_export.console.arguments import add_environment_options
from hw_export.ports import Interface, Port
from hw_export.ports.layout import describe_ranges

PAPER_NOISE = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a zip, a Zoo run folder, a circuit.json or an export folder")
    parser.add_argument("--env", metavar="ID", help="the environment (default: the one the run or circuit names)")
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
    parser.add_argument("--workers", type=int, metavar="N", help="processes (default: one per core)")
    parser.add_argument("--json", action="store_true", help="print JSON, with every episode's return")


def run(args: argparse.Namespace) -> int:
    from zoo_plugins.evaluation.bench import Bench, check_noise
    from zoo_plugins.evaluation.subjects import open_subject

    levels = [check_noise(sigma) for sigma in args.noise or PAPER_NOISE]
    with redirect_stdout(sys.stderr):  # Environments print, and the output may be piped into a parser.
        subject = open_subject(args.model, args.env, args.env_kwargs, args.vecnormalize, args.gym_packages)
        bench = Bench(subject, args.workers, progress=True)
        interface = bench.interface(args.obs_bits, args.action_bits, args.io)
        results = [bench.play(args.episodes, args.seed, sigma, interface) for sigma in levels]
    if args.json:
        each = [result.as_dict() for result in results]
        print(json.dumps({"env": subject.task.env_id, **each[0], "results": each}))
        return 0
    print(f"{args.model} on {subject.task.env_id}, seeds {args.seed} to {args.seed + args.episodes - 1}")
    if interface is not None:
        print(_describe(interface))
    print(f"{'noise':>5}", *(f"{name:>9}" for name in ("mean", "std", "25%", "median", "75%", "length")))
    for result in results:
        row = (result.mean, result.std, result.q25, result.median, result.q75, sum(result.lengths) / args.episodes)
        decimals = 1 if max(map(abs, result.returns)) >= 10 else 3
        print(f"{result.noise:>5g}", *(f"{value:>9.{decimals}f}" for value in row))
    return 0


def _describe(interface: Interface) -> str:
    def widths(ports: tuple[Port, ...]) -> str:
        return "/".join(str(bits) for bits in sorted({port.bits for port in ports})) + "-bit"

    sensors = "float32" if interface.kind == "float32" else widths(interface.inputs)
    ranges = describe_ranges(interface.inputs)
    return f"{sensors} sensors{f' (ranges from {ranges})' if ranges else ''}, {widths(interface.outputs)} actions"
