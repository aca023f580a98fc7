"""All that one call of ``evaluate`` plays: each noise level, on its target, with and without guards, on each plant."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

from hw_export.circuit import Circuit
from hw_export.circuit.carry import without_guards
from hw_export.ports import Interface
from zoo_plugins.evaluation.bench import Bench, Evaluation, Plant, check_noise, check_whole
from zoo_plugins.evaluation.study import Study
from zoo_plugins.evaluation.targets import OnTarget, open_target


@dataclass(frozen=True)
class Session:
    """:param target: What gave the actions, unless it was Python."""

    results: list[Evaluation]
    interface: Interface | None
    target: str | None


def play_session(
    bench: Bench,
    episodes: int,
    seed: int,
    levels: Sequence[float],
    words: tuple[int | None, int | None, str | PathLike[str] | None],
    on: str | PathLike[str] | None,
    guard_cost: bool,
    study: Study | None = None,
) -> Session:
    """:param words: The options obs_bits, action_bits and io."""
    episodes, seed = check_whole("episodes", episodes, 1), check_whole("seed", seed, 0)
    levels = [check_noise(sigma) for sigma in levels]
    if on is not None and any(option is not None for option in words):
        raise ValueError("With --on, the words are those of the folder. Leave out --obs-bits, --action-bits and --io.")
    interface = bench.interface(*words)
    study, free, rival = study or Study(), None, None
    with ExitStack() as opened:
        target = None if on is None else opened.enter_context(open_target(bench.subject.exported, on))
        if target and (target.is_real or bench.workers is None):
            bench = Bench(bench.subject, 1, bench.progress)
        play = partial(bench.play_with, OnTarget(target)) if target else partial(bench.play, interface=interface)
        if guard_cost and isinstance(circuit := bench.subject.policy, Circuit) and circuit.guards:
            free = Bench(replace(bench.subject, policy=without_guards(circuit)), bench.workers, bench.progress)
        if study.rival:
            rival = Bench(study.rival, bench.workers, bench.progress, beside=bench)

        def compare(sigma: float, plant: Plant, usual: Evaluation | None = None) -> Evaluation:
            (name, other), others = study.names, {}
            if rival:  # It goes first, since one that cannot act shows that only when it is asked to.
                others["against"] = replace(rival.play(episodes, seed, sigma, rival.interface(), plant), name=other)
            own = replace(play(episodes, seed, sigma, plant=plant), name=name)
            if free:
                bare = free.play(episodes, seed, sigma, interface, plant)
                others["unguarded"] = replace(bare, name=name and "without guards")
            seen = [side.tracking for side in (own, *others.values(), usual) if side and side.tracking]

            def informed(side: Evaluation) -> Any:
                if plant.tracker and side.tracking:
                    return replace(side, tracking=plant.tracker.informed(side.tracking, seen))
                return side

            return replace(informed(own), **{key: informed(side) for key, side in others.items()})

        results = []
        for sigma in levels:
            usual = compare(sigma, study.plants[0])
            varied = (_naming_value(partial(compare, sigma, usual=usual), plant) for plant in study.plants[1:])
            results.append(replace(usual, varied=tuple(varied)))
    return Session(results, interface, target.title if target else None)


def _naming_value(play: Callable[[Plant], Evaluation], plant: Plant) -> Evaluation:
    """The usual plant has been played, so what goes wrong now comes from the value."""
    try:
        return play(plant)
    except (ArithmeticError, AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise ValueError(f"With {dict(plant.arguments)}, an episode failed: {cause}. Check --vary.") from error
