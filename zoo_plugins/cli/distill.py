"""Turn a trained agent, or any other controller, into a DWC."""

import argparse
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from hw_export.console.arguments import add_environment_options
from zoo_plugins.cli.output import check_output, save_model, zip_path

_POLICY_OPTIONS = ("lut_layers", "lut_inputs", "thermometer_bits", "sums", "sum_terms")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "teacher",
        type=Path,
        help="a zip, a Zoo run folder, a circuit.json, an export folder, module:name, an .onnx file, a saved policy "
        "(.pth) or a log (.csv, .xlsx)",
    )
    parser.add_argument("--env", metavar="ID", help="the environment (default: the one the run or circuit names)")
    parser.add_argument("-o", "--output", type=Path, default=Path("student.zip"), help="default: student.zip")
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument("--max-luts", type=int, metavar="N", help="choose the best shape whose export fits in N LUTs")
    parser.add_argument(
        "--part", metavar="P", help="whose LUTs to count: an AMD, ECP5, iCE40, Gowin or Intel part (default: AMD's)"
    )
    parser.add_argument(
        "--memory",
        action=argparse.BooleanOptionalAction,
        help="let the student have registers (default: if its teacher has a state)",
    )
    parser.add_argument("--sensors", nargs="+", metavar="S", help="the only ones that it may read, by number or name")
    parser.add_argument("--io", type=Path, metavar="FILE", help="the words of your converters, to make it on")
    parser.add_argument(
        "--no-direct", dest="direct", action="store_false", help="give no action a direct path, so that RL can go on"
    )
    parser.add_argument("--lut-layers", type=int, nargs="+", metavar="LUTS", help="default: 256 256")
    parser.add_argument("--lut-inputs", type=int, metavar="K", help="default: 6")
    parser.add_argument("--thermometer-bits", type=int, metavar="B", help="default: 63")
    parser.add_argument("--sums", type=int, metavar="N", help="learn N sums of sensors (default: none)")
    parser.add_argument("--sum-terms", type=int, metavar="N", help="sensors in a sum, at most (default: 4)")
    parser.add_argument("--minutes", type=float, default=5.0, metavar="M", help="time to spend, at most (default: 5)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument("--workers", type=int, metavar="N", help="copies of the environment at a time (default: 16)")
    add_environment_options(parser)


def _check_output(output: Path, teacher: Path, force: bool) -> None:
    own = [teacher, Path(f"{teacher.resolve()}.zip"), *teacher.glob("*.zip")]
    if output.is_dir() or (output.exists() and any(path.exists() and output.samefile(path) for path in own)):
        raise ValueError(f"{output} is a folder or the teacher's own file: choose another name with -o.")
    check_output(output, force)


def _budget(args: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    if args.max_luts is None:
        if args.part is not None:
            raise ValueError("--part says whose LUTs --max-luts counts. Give that too, or leave it out.")
        return {}
    if options:
        flag = "--" + next(iter(options)).replace("_", "-")
        raise ValueError(f"--max-luts chooses the circuit's shape itself. Leave out {flag}, or the budget.")
    from hw_export.fpga.parts import DEFAULT_PART, family_of

    family = family_of(args.part or DEFAULT_PART).name
    if family == "other":
        raise ValueError(
            f"The LUTs of {args.part} cannot be counted. Name an AMD, ECP5, iCE40, Gowin or Intel part, such as "
            f"{DEFAULT_PART} for LUTs of six inputs or iCE40UP5K-SG48 for four."
        )
    return {"max_luts": args.max_luts, "family": family}


def run(args: argparse.Namespace) -> int:
    output = zip_path(args.output)
    _check_output(output, args.teacher, args.force)
    options = {name: getattr(args, name) for name in _POLICY_OPTIONS if getattr(args, name) is not None}
    budget = _budget(args, options)
    if args.workers is not None and args.workers < 1:
        raise ValueError(f"--workers is {args.workers}. Give 1 for a plant that exists only once, or more.")

    import torch

    from hw_export.sources.envs.tasks import Task
    from sb3_dwc.distillation.budget.prices import COUNTING
    from sb3_dwc.distillation.dagger import ENVIRONMENTS, distill
    from sb3_dwc.distillation.teachers.opening import is_log
    from zoo_plugins.evaluation import teachers

    torch.set_num_threads(1)  # the products are small: more threads only wait on each other
    if is_log(args.teacher):
        if args.vecnormalize or (not args.env and (args.env_kwargs or args.gym_packages)):
            raise ValueError(
                "A log holds raw observations, and needs no environment. Leave out those options, or add --env."
            )
        teacher, policy, exported = args.teacher, None, None
        task = Task(args.env, args.env_kwargs, gym_packages=args.gym_packages) if args.env else None
    else:
        subject = teachers.open_teacher(
            args.teacher, args.env, args.env_kwargs, args.vecnormalize, args.gym_packages, args.trust
        )
        teacher = teachers.labeller(args.teacher, subject, args.vecnormalize, args.trust)
        policy, task, exported = subject.policy, subject.task, subject.exported
    given = {name: getattr(args, name) for name in ("minutes", "seed", "memory", "sensors", "io", "direct")}
    with closing(task.make_vec_env(args.workers or ENVIRONMENTS)) if task else nullcontext() as env:
        result = distill(teacher, env, policy_kwargs=options, **given, **budget)
    output = save_model(result.model, output, args.force)
    which = "Interrupted: saved the best student so far" if result.interrupted else "Saved the student"
    controller: Any = result.model.policy.controller
    guarded = ", with its teacher's guards" * bool(controller.actuation.guards)
    print(f"{which} to {output}{guarded}.", flush=True)
    if result.matched:
        print("It stopped early, since it had matched its teacher.")
    if paths := [f"action_{index}" for index, law in enumerate(controller.laws) if law]:
        print(f"A direct path leads to {', '.join(paths)}. For a student that RL can train further, add --no-direct.")
    if budget:
        size = f"at most {result.luts:,} {budget['family']} LUTs"
    else:
        size = f"{sum(controller.architecture.lut_layers):,} LUTs, without its encoder and head"
    print(*teachers.comparison(policy, result, size), sep="\n")
    if budget:
        print(f"The budget counts {COUNTING[budget['family']]}.")
    if task:
        print(f"For a figure on 100 fresh episodes: {teachers.evaluate_command(output, task, args.workers == 1)}")
    print(*teachers.export_commands(output, args.part, exported), sep="\n")
    return 130 if result.interrupted else 0
