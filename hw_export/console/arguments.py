"""Command-line options that `sb3-dwc-export` and the subcommands of `sb3-dwc` share."""

import argparse
import ast
from pathlib import Path
from typing import Any


def literal(text: str) -> Any:
    """Read an argument's value: a Python literal, or else text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return {"true": True, "false": False}.get(text, text)


class _KeyValues(argparse.Action):
    """The Zoo's ``key:value`` pairs."""

    def __call__(self, parser: argparse.ArgumentParser, args: argparse.Namespace, pairs: Any, *flag: Any) -> None:  # type: ignore[override]
        values = dict(getattr(args, self.dest))
        for pair in pairs:
            key, colon, text = pair.partition(":")
            if not colon:
                raise argparse.ArgumentError(self, f"write {pair!r} as KEY:VALUE, for example g:9.81")
            values[key] = literal(text)
        setattr(args, self.dest, values)


def add_task_options(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--env-kwargs", nargs="+", action=_KeyValues, default={}, metavar="KEY:VALUE", help="arguments of gym.make"
    )
    parser.add_argument(
        "--gym-packages", nargs="+", default=[], metavar="MODULE", help="modules that register environments"
    )


def add_environment_options(parser: argparse._ActionsContainer) -> None:
    add_task_options(parser)
    parser.add_argument(
        "--vecnormalize", type=Path, metavar="FILE", help="VecNormalize statistics, unless the run folder has them"
    )
    parser.add_argument(
        "--trust", action="store_true", help="run the code that an agent's files name: pickles, modules and wrappers"
    )
