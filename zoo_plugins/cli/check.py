"""Prove or refute rules on what a controller does, and that a plant keeps its limits."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from hw_export.console.arguments import add_environment_options
from hw_export.errors import ExportError
from hw_export.plant import PlantResult, Trajectory
from hw_export.plant.checker import SEARCH_LIMIT, PlantChecker
from hw_export.rules import Move, Result
from hw_export.rules.checker import TIME_LIMIT
from hw_export.rules.vnnlib import is_vnnlib

VIOLATED, UNDECIDED = 3, 4
_VERIFIERS_SAY = {"proved": "unsat", "violated": "sat", "undecided": "timeout"}
_FIRST_ROWS, _LAST_ROWS, _COLUMNS, _WIDTH = 3, 5, 24, 96  # of a trajectory's table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 if all is proved, 3 if anything is violated, else 4 if anything is undecided."
    parser.add_argument("model", type=Path, help="a zip, a Zoo run folder, a circuit.json or an export folder")
    parser.add_argument("rules", type=Path, nargs="?", help="a file with rules or a plant, or a .vnnlib property")
    parser.add_argument(
        "--sensitivity",
        nargs="+",
        metavar="ERROR",
        help="bound how far the actions can move when every sensor is off by this many standard deviations, "
        "or some by NAME:AMOUNT in their own units",
    )
    parser.add_argument(
        "--env", metavar="ID", help="play this environment, to test a plant's equations and for the rules' states"
    )
    parser.add_argument(
        "--states", type=Path, metavar="FILE", help="real observations (.npy, CSV or JSON), to count and to start from"
    )
    add_environment_options(parser)
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help=f"for each rule and for --sensitivity (default: {TIME_LIMIT:g}), and for a plant ({SEARCH_LIMIT:g})",
    )
    parser.add_argument(
        "--certificate",
        type=Path,
        metavar="FILE",
        help="where a plant's proof is looked for and left (default: in the folder, or beside the model)",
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
        task = args.env, args.env_kwargs, args.gym_packages
        checker = PlantChecker(
            args.model, *task, observations=args.states, vecnormalize=args.vecnormalize, trust=args.trust
        )
        options = args.time_limit, not args.verdicts_only, not args.ignore_safe_action, args.certificate
        pending = checker.answers(args.rules, *options) if args.rules else ()
        seconds = TIME_LIMIT if args.time_limit is None else args.time_limit
        moves = [] if error is None else checker.moves(error, seconds)
    results, sensors = [], checker.names.sensors.names
    if checker.wrappers:
        print(
            f"All values are in the units of the environment as wrapped in {', '.join(checker.wrappers)}, which the "
            "circuit does not contain. They may differ from the plant's.",
            file=sys.stderr if args.json or (args.rules and is_vnnlib(args.rules)) else sys.stdout,
        )
    for result in pending:
        results.append(result)
        if isinstance(result, PlantResult) and not args.json:
            print(*_plant_lines(result), sep="\n")
        elif isinstance(result, Result) and not args.json:
            lines = _property_lines(result) if is_vnnlib(args.rules) else _rule_lines(result, sensors)
            print(*lines, sep="\n", flush=True)
    verdicts, rules = [result.verdict for result in results], [own for own in results if isinstance(own, Result)]
    if args.json:
        more = {"plant": results[-1].as_dict()} if len(rules) < len(results) else {}
        moved = {"sensitivity": [move.as_dict() for move in moves]} if moves else {}
        print(json.dumps({"rules": [result.as_dict() for result in rules], **more, **moved}))
    else:
        if results and not is_vnnlib(args.rules):
            counts = ", ".join(f"{verdicts.count(own)} {own}" for own in _VERIFIERS_SAY if own in verdicts)
            print(f"{counts}{', through the words of the export' * bool(checker.interface)}.")
            if checker.has_memory and any(result.counterexample and not result.from_reset for result in rules):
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
    if result.previous:
        yield "  one step after" + " this first step of an episode" * result.from_reset
        yield "    " + ", ".join(f"{n}={_number(x)}" for n, x in zip(sensors, result.previous, strict=True))
    if result.safe_action:
        yield f"  {_actions(result.safe_action)} in the safe action, which the shell drives whatever the sensors read"
    if result.safe_action and result.verdict == "violated" and any(name.endswith("_change") for name in result.bounds):
        yield "  Add --ignore-safe-action, or export with --safe-overrides, if stopping comes first."
    elif result.safe_action and result.verdict == "violated":
        yield "  Export with another --safe-action, or add --ignore-safe-action if your plant can bear this one."
    if result.states:
        yield (
            f"  {result.violating:,} of {result.states:,} states violate it ({result.share:.2%}); "
            f"{result.inside:,} lie in the region"
        )
    if result.verdict == "undecided":
        yield "  Raise --time-limit, or narrow the region."


def _plant_lines(result: PlantResult) -> Iterator[str]:
    yield f"{result.verdict}: {result.name}"
    if result.verdict == "proved":
        yield f"  That holds for all time, {'whatever the policy does' if result.any_policy else 'under this policy'}."
        yield from (f"  {line}" for line in result.scope)
    if result.certificate:
        yield f"  The certificate is {result.certificate}."
    if result.trajectory:
        yield from _trajectory_lines(result.trajectory)
    yield from (f"  {line}" for line in result.reasons)


def _trajectory_lines(own: Trajectory) -> Iterator[str]:
    if not own.steps:
        state = ", ".join(f"{name}={values[0]:.7g}" for name, values in (own.states | own.unknowns).items())
        yield f"  {own.limit} is {own.value:.7g} at the start, with {state}. Narrow `start`, or widen `keep`."
        return
    yield f"  {own.limit} is {own.value:.7g} after {own.steps:,} step{'s' * (own.steps > 1)}:"
    steps = [step for step in range(own.steps + 1) if not _FIRST_ROWS <= step <= own.steps - _LAST_ROWS]
    readings = {name: values for name, values in own.readings.items() if name not in own.states | own.unknowns}
    luck = own.unknowns | {f"{name} noise": values for name, values in own.noise.items()}
    blocks = [[["step", *map(str, steps)]]]
    for name, values in [*own.states.items(), *own.actions.items(), *readings.items(), *luck.items()][:_COLUMNS]:
        column = [name, *(f"{values[step]:.6g}" if step < len(values) else "" for step in steps)]
        if len(blocks[-1]) > 1 and sum(max(map(len, cells)) + 2 for cells in (*blocks[-1], column)) > _WIDTH:
            blocks.append(blocks[0][:1])
        blocks[-1].append(column)
    for block in blocks:
        for row in zip(*([cell.rjust(max(map(len, column))) for cell in column] for column in block), strict=True):
            yield f"    {'  '.join(row)}".rstrip()
    yield "  --json gives every step in full. `sb3-dwc-export --guard` with this file looks for guards that prevent it."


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
