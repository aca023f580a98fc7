"""The `sb3-dwc` command. Each subcommand is a module with `add_arguments` and `run`, which imports lazily."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from importlib import metadata

from hw_export.console.failures import run_command

COMMANDS = ("design", "init", "evaluate", "check", "report", "distill", "sweep")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    args = _parser(arguments).parse_args(arguments)
    # As under `python -m rl_zoo3.train`, environments and wrappers may live in the working folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return run_command(f"sb3-dwc {args.command}", lambda: int(args.run(args)), ValueError)


def _parser(arguments: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sb3-dwc", description="Experiments with logic-circuit controllers.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    chosen = [name for name in arguments[:1] if name in COMMANDS]
    for name in chosen or COMMANDS:
        module = importlib.import_module(f"zoo_plugins.cli.{name}")
        summary = (module.__doc__ or "").strip().partition("\n")[0]
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def _version() -> str:
    try:
        return metadata.version("sb3-dwc")
    except metadata.PackageNotFoundError:
        return "(not installed)"
