"""Turn a trained agent into a DWC."""

import argparse
import os
from contextlib import closing
from pathlib import Path

from hw_export.console.arguments import add_environment_options
from hw_export.files.atomic import atomic_file

_POLICY_OPTIONS = ("lut_layers", "lut_inputs", "thermometer_bits")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("teacher", type=Path, help="an SB3 or sb3-contrib zip, or a Zoo run folder")
    parser.add_argument("--env", metavar="ID", help="the environment (default: the Zoo run's)")
    parser.add_argument("-o", "--output", type=Path, default=Path("student.zip"), help="default: student.zip")
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument("--lut-layers", type=int, nargs="+", metavar="LUTS", help="default: 256 256")
    parser.add_argument("--lut-inputs", type=int, metavar="K", help="default: 6")
    parser.add_argument("--thermometer-bits", type=int, metavar="B", help="default: 63")
    parser.add_argument("--minutes", type=float, default=5.0, metavar="M", help="time to spend (default: 5)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    add_environment_options(parser)


def _check_output(output: Path, teacher: Path, force: bool) -> None:
    """Find out now, not after the minutes are spent."""
    if output.is_dir() or (output.exists() and teacher.exists() and output.samefile(teacher)):
        raise ValueError(f"{output} is a folder or the teacher itself: choose another name with -o.")
    if output.exists() and not force:
        raise ValueError(f"{output} exists: choose another name with -o, or add --force.")
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write into {folder}: choose another place with -o.")


def run(args: argparse.Namespace) -> int:
    output = args.output if args.output.suffix == ".zip" else Path(f"{args.output}.zip")
    _check_output(output, args.teacher, args.force)

    import torch

    from sb3_dwc.distillation.dagger import ENVIRONMENTS, distill
    from zoo_plugins.agents import load_agent

    torch.set_num_threads(1)  # the products are small: more threads only wait on each other
    teacher = load_agent(
        args.teacher,
        args.env,
        env_kwargs=args.env_kwargs,
        vecnormalize=args.vecnormalize,
        gym_packages=args.gym_packages,
    )
    options = {name: getattr(args, name) for name in _POLICY_OPTIONS if getattr(args, name) is not None}
    with closing(teacher.make_env(ENVIRONMENTS)) as env:
        result = distill(teacher, env, minutes=args.minutes, seed=args.seed, policy_kwargs=options)
    with atomic_file(output) as temporary:
        result.model.save(temporary)
    which = "Interrupted: saved the best student so far" if result.interrupted else "Saved the student"
    print(f"{which} to {output}. It returned {result.selection_return:,.0f} on the episodes that chose it.")
    print(f"For a figure on fresh episodes: sb3-dwc evaluate {output} --env {teacher.task.env_id}")
    return 130 if result.interrupted else 0
