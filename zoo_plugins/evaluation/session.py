"""All that one call of ``evaluate`` plays: each noise level, on its target, with and without guards."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike

from hw_export.circuit import Circuit
from hw_export.ports import Interface
from zoo_plugins.evaluation.bench import Bench, Evaluation, check_noise, check_whole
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
) -> Session:
    """:param words: The options obs_bits, action_bits and io."""
    episodes, seed = check_whole("episodes", episodes, 1), check_whole("seed", seed, 0)
    levels = [check_noise(sigma) for sigma in levels]
    if on is not None and any(option is not None for option in words):
        raise ValueError("With --on, the words are those of the folder. Leave out --obs-bits, --action-bits and --io.")
    interface = bench.interface(*words)
    with ExitStack() as opened:
        target = None if on is None else opened.enter_context(open_target(bench.subject.exported, on))
        if target and (target.is_real or bench.workers is None):
            bench = Bench(bench.subject, 1, bench.progress)
        play = partial(bench.play_with, OnTarget(target)) if target else partial(bench.play, interface=interface)
        results = [play(episodes, seed, sigma) for sigma in levels]
    if guard_cost and isinstance(circuit := bench.subject.policy, Circuit) and circuit.guards:
        free = Bench(replace(bench.subject, policy=replace(circuit, guards=())), bench.workers, bench.progress)
        results = [replace(own, unguarded=free.play(episodes, seed, own.noise, interface)) for own in results]
    return Session(results, interface, target.title if target else None)
