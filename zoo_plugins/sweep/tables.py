"""A sweep's results as the paper's kind of table, and run by run."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoo_plugins.sweep.folder import RunSpec, SweepFolder


@dataclass(frozen=True)
class Outcome:
    """What is known of one run. ``trained`` and ``result`` are empty until their stage is over."""

    spec: RunSpec
    trained: dict[str, Any]
    result: dict[str, Any]
    status: str

    def mean(self, which: str) -> float:
        return float(self.result[which]["mean"])


def gather(folder: SweepFolder, specs: list[RunSpec]) -> list[Outcome]:
    outcomes = []
    for spec in specs:
        run = folder.run(spec)
        trained, result = run.read("trained") or {}, run.result(spec) or {}
        if result:
            status = "stopped at target" if trained["stopped_at_target"] else "finished"
        else:
            status = f"failed: {run.error}" if run.error else "unfinished"
        outcomes.append(Outcome(spec, trained, result, status))
    return outcomes


def grouped(outcomes: list[Outcome]) -> dict[tuple[str, str], dict[str, list[Outcome]]]:
    """By algorithm and task, then by variant, in the study's order."""
    groups: dict[tuple[str, str], dict[str, list[Outcome]]] = {}
    for outcome in outcomes:
        spec = outcome.spec
        groups.setdefault((spec.algo, spec.env), {}).setdefault(spec.variant, []).append(outcome)
    return groups


def summary(outcomes: list[Outcome]) -> str:
    rows = []
    for (algo, env), variants in grouped(outcomes).items():
        for variant, runs in variants.items():
            done = [run for run in runs if run.result]
            returns = [_quartiles([run.mean(which) for run in done]) for which in ("final", "best")]
            steps = f"{np.median([run.trained['steps'] for run in done]):,.0f}" if done else ""
            hours = _hours(sum(run.trained["cpu_seconds"] for run in done))
            rows.append([algo, env, variant, f"{len(done)}/{len(runs)}", *returns, steps, hours])
    return _table(["Algorithm", "Task", "Policy", "Seeds", "Final", "Best", "Steps", "Core-hours"], rows)


def markdown(title: str, outcomes: list[Outcome], figures: Sequence[str]) -> str:
    scoring = outcomes[0].spec.scoring
    words = f", through {scoring['obs_bits']}-bit sensor words" if scoring["obs_bits"] else ""
    parts = [
        f"# {title}",
        f"A run's return is the mean of {scoring['episodes']} episodes on seeds that played no part in choosing "
        f"its best checkpoint. A DWC plays as its exported circuit{words}. Returns are the median [25%, 75%] over "
        "the training seeds, steps are the median, and core-hours are the total CPU time of training.",
        summary(outcomes),
    ]
    if scoring["noise"]:
        parts += ["## Final return under observation noise", _noise(outcomes, scoring["noise"])]
    parts += [f"![{figure.removesuffix('.png')}]({figure})" for figure in figures]
    return "\n\n".join([*parts, "## Every run", _runs(outcomes)]) + "\n"


def as_csv(outcomes: list[Outcome]) -> str:
    first = outcomes[0].spec
    options, levels = list(first.options or ()), first.scoring["noise"]
    columns = [
        "algo",
        "env",
        "policy",
        *options,
        "seed",
        "status",
        "final",
        "best",
        "best_steps",
        "steps",
        "core_hours",
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, [*columns, *(f"noise_{sigma:g}" for sigma in levels)], lineterminator="\n")
    writer.writeheader()
    for run in outcomes:
        spec = run.spec
        row = {"algo": spec.algo, "env": spec.env, "policy": spec.variant, "seed": spec.seed, "status": run.status}
        if run.result:
            row |= {
                "final": run.mean("final"),
                "best": run.mean("best"),
                "core_hours": run.trained["cpu_seconds"] / 3600,
            }
            row |= {key: run.trained[key] for key in ("best_steps", "steps")}
            row |= {f"noise_{noisy['noise']:g}": noisy["mean"] for noisy in run.result["noise"]}
        writer.writerow({**(spec.options or {}), **row})
    return text.getvalue()


def _noise(outcomes: list[Outcome], levels: list[float]) -> str:
    rows = []
    for (algo, env), variants in grouped(outcomes).items():
        for variant, runs in variants.items():
            curves = [noise_curve(run) for run in runs if run.result]
            rows.append(
                [algo, env, variant, *(_quartiles([curve[i] for curve in curves]) for i in range(len(levels) + 1))]
            )
    return _table(["Algorithm", "Task", "Policy", *(f"{sigma:g}" for sigma in [0, *levels])], rows)


def noise_curve(run: Outcome) -> list[float]:
    """The final return without noise, and then at each level."""
    return [run.mean("final"), *(noisy["mean"] for noisy in run.result["noise"])]


def _runs(outcomes: list[Outcome]) -> str:
    rows = []
    for run in (run for variants in grouped(outcomes).values() for runs in variants.values() for run in runs):
        cells = [""] * 5
        if run.result:
            steps = [f"{run.trained[key]:,}" for key in ("best_steps", "steps")]
            cells = [_number(run.mean("final")), _number(run.mean("best")), *steps, _hours(run.trained["cpu_seconds"])]
        rows.append([run.spec.name, *cells, run.status.replace("|", "\\|")])
    return _table(["Run", "Final", "Best", "Best at step", "Steps", "Core-hours", "Status"], rows)


def _quartiles(values: list[float]) -> str:
    if len(values) < 2:
        return _number(values[0]) if values else ""
    low, median, high = map(_number, np.quantile(values, [0.25, 0.5, 0.75]))
    return f"{median} [{low}, {high}]"


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _hours(seconds: float) -> str:
    return f"{seconds / 3600:.2f}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
