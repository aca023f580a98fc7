"""Prove or refute rules on what a controller does, for every input."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from hw_export.console.arguments import add_environment_options
from hw_export.errors import ExportError
from hw_export.rules import Move, Result
from hw_export.rules.checker import TIME_LIMIT, Checker
from hw_export.rules.vnnlib import is_vnnlib

VIOLATED, UNDECIDED = 3, 4
_VERIFIERS_SAY = {"proved": "unsat", "violated": "sat", "undecided": "timeout"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 if all rules are proved, 3 if one is violated, else 4 if one is undecided."
    parser.add_argument("model", type=Path, help="a zip, a Zoo run folder, a circuit.json or an export folder")
    parser.add_argument("rules", type=Path, nargs="?", help="a rules file, or a .vnnlib property")
    parser.add_argument(
        "--sensitivity",
        nargs="+",
        metavar="ERROR",
        help="bound how far the actions can move when every sensor is off by this many standard deviations, "
        "or some by NAME:AMOUNT in their own units",
    )
    parser.add_argument("--env", metavar="ID", help="play this environment, for the states that --states would give")
    parser.add_argument(
        "--states", type=Path, metavar="FILE", help="real observations (.npy, CSV or JSON), to count and to start from"
    )
    add_environment_options(parser)
    parser.add_argument(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        metavar="SECONDS",
        help=f"for each rule, and for --sensitivity (default: {TIME_LIMIT:g})",
    )
    parser.add_argument("--verdicts-only", action="store_true", help="spend no time on making the bounds exact")
    parser.add_argument(
        "--ignore-safe-action", action="store_true", help="judge only a folder's answers to fresh observations"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    if args.rules is None and args.sensitivity is None:
        raise ExportError("There is nothing to check. Give a rules file after the model, or --sensitivity.")
    error = None if args.sensitivity is None else _error(args.sensitivity)
    with redirect_stdout(sys.stderr):  # Environments print, and the output may be piped into a parser.
        checker = Checker(
            args.model, args.env, args.env_kwargs, args.gym_packages, args.states, args.vecnormalize, args.trust
        )
        options = args.time_limit, not args.verdicts_only, not args.ignore_safe_action
        pending = checker.results(args.rules, *options) if args.rules else ()
        moves = [] if error is None else checker.moves(error, args.time_limit)
    results, sensors = [], checker.names.sensors.names
    if checker.wrappers:
        print(
            f"All values are in the units of the environment as wrapped in {', '.join(checker.wrappers)}, which the "
            "circuit does not contain. They may differ from the plant's.",
            file=sys.stderr if args.json or (args.rules and is_vnnlib(args.rules)) else sys.stdout,
        )
    for result in pending:
        results.append(result)
        if not args.json:
            lines = _property_lines(result) if is_vnnlib(args.rules) else _rule_lines(result, sensors)
            print(*lines, sep="\n", flush=True)
    verdicts = [result.verdict for result in results]
    if args.json:
        more = {"sensitivity": [move.as_dict() for move in moves]} if moves else {}
        print(json.dumps({"rules": [result.as_dict() for result in results]} | more))
    else:
        if results and not is_vnnlib(args.rules):
            counts = ", ".join(f"{verdicts.count(own)} {own}" for own in _VERIFIERS_SAY if own in verdicts)
            print(f"{counts}{', through the words of the export' * bool(checker.interface)}.")
            if checker.has_memory and "violated" in verdicts:
                print("A register may hold any of its values here, whether or not an episode leads to it.")
        for line in _move_lines(moves):
            print(line)
    return VIOLATED if "violated" in verdicts else UNDECIDED if "undecided" in verdicts else 0


def _error(words: list[str]) -> float | dict[str | int, float]:
    try:
        if len(words) == 1 and ":" not in words[0]:
            return float(words[0])
        errors: dict[str | int, float] = {name: float(amount) for name, amount in (w.rsplit(":", 1) for w in words)}
        if len(errors) == len(words):
            return errors
    except ValueError:
        pass
    raise ExportError(
        f"--sensitivity takes one number such as 0.05, or sensors once each such as obs_1:0.01, "
        f"not {' '.join(words)!r}. A rules file goes before it."
    )


def _rule_lines(result: Result, sensors: Sequence[str]) -> Iterator[str]:
    yield f"{result.verdict}: {result.name}"
    for action, (low, high) in result.bounds.items():
        line = f"  {action} is from {low:.7g} to {high:.7g} in the region"
        if (reached := result.reached.get(action)) != (low, high):
            seen = f"; {reached[0]:.7g} and {reached[1]:.7g} were seen" if reached else ""
            line = f"  {action} stays within {low:.7g} and {high:.7g} in the region (not exact{seen})"
        yield line
    if result.counterexample and result.actions:
        yield f"  {_actions(result.actions)} at"
        yield "    " + ", ".join(f"{n}={_number(x)}" for n, x in zip(sensors, result.counterexample, strict=True))
    if result.safe_action:
        yield f"  {_actions(result.safe_action)} in the safe action, which the shell drives whatever the sensors read"
    if result.safe_action and result.verdict == "violated":
        yield "  Export with another --safe-action, or add --ignore-safe-action if your plant can bear this one."
    if result.states:
        yield (
            f"  {result.violating:,} of {result.states:,} states violate it ({result.share:.2%}); "
            f"{result.inside:,} lie in the region"
        )
    if result.verdict == "undecided":
        yield "  Raise --time-limit, or narrow the region."


def _property_lines(result: Result) -> Iterator[str]:
    """The result as the verifiers of the VNN-COMP competition write it."""
    yield _VERIFIERS_SAY[result.verdict]
    if result.counterexample and result.actions:
        values = {f"X_{i}": value for i, value in enumerate(result.counterexample)} | result.actions
        yield "(" + "\n ".join(f"({name} {value!r})" for name, value in values.items()) + ")"


def _move_lines(moves: list[Move]) -> Iterator[str]:
    if moves:
        yield f"Around {moves[0].states:,} states:"
    for move in moves:
        seen = "" if move.exact else f" (not exact; {move.reached:.6g} was seen)"
        yield f"  {move.action} moves by at most {move.bound:.6g}{seen}"
    if not all(move.exact for move in moves):
        yield "  Raise --time-limit, or give fewer states."


def _actions(values: dict[str, float]) -> str:
    return ", ".join(f"{action} is {value:.7g}" for action, value in values.items())


def _number(value: float) -> str:
    """The shortest text that the circuit reads as the same value."""
    return (str(np.float32(value)) if float(np.float32(value)) == value else repr(value)).removesuffix(".0")
