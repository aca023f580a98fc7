"""A sweep's results as the paper's kind of table, and run by run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np

from hw_export.files.tables import csv_bytes, markdown_text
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


def summary(outcomes: list[Outcome], text: Callable[[str], str] = str) -> str:
    rows = []
    for (algo, env), variants in grouped(outcomes).items():
        for variant, runs in variants.items():
            done = [run for run in runs if run.result]
            returns = [_quartiles([run.mean(which) for run in done]) for which in ("final", "best")]
            steps = f"{np.median([run.trained['steps'] for run in done]):,.0f}" if done else ""
            hours = _hours(sum(run.trained["cpu_seconds"] for run in done))
            rows.append([algo, text(env), text(variant), f"{len(done)}/{len(runs)}", *returns, steps, hours])
    return _table(["Algorithm", "Task", "Policy", "Seeds", "Final", "Best", "Steps", "Core-hours"], rows)


def markdown(title: str, outcomes: list[Outcome], figures: Sequence[str]) -> str:
    scoring = outcomes[0].spec.scoring
    words = f", through {scoring['obs_bits']}-bit sensor words" if scoring["obs_bits"] else ""
    parts = [
        f"# {markdown_text(title)}",
        f"A run's return is the mean of {scoring['episodes']} episodes on seeds that played no part in choosing "
        f"its best checkpoint. A DWC plays as its exported circuit{words}. Returns are the median [25%, 75%] over "
        "the training seeds, steps are the median, and core-hours are the total CPU time of training.",
        summary(outcomes, markdown_text),
    ]
    if scoring["noise"]:
        parts += ["## Final return under observation noise", _noise(outcomes, scoring["noise"])]
    parts += [f"![{markdown_text(figure.removesuffix('.png'))}]({quote(figure)})" for figure in figures]
    return "\n\n".join([*parts, "## Every run", _runs(outcomes)]) + "\n"


def records(outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """One for each run, all with the same keys."""
    options, levels = list(outcomes[0].spec.options or ()), outcomes[0].spec.scoring["noise"]
    scores = ["final", "best", "best_steps", "steps", "core_hours", *(f"noise_{sigma:g}" for sigma in levels)]
    rows = []
    for run in outcomes:
        spec = run.spec
        row: dict[str, Any] = {"algo": spec.algo, "env": spec.env, "policy": spec.variant}
        row |= {key: (spec.options or {}).get(key) for key in options if key not in row}
        row |= {"seed": spec.seed, "status": run.status, **dict.fromkeys(scores)}
        if run.result:
            row |= {which: run.mean(which) for which in ("final", "best")}
            row |= {key: run.trained[key] for key in ("best_steps", "steps")}
            row["core_hours"] = run.trained["cpu_seconds"] / 3600
            row |= {f"noise_{noisy['noise']:g}": noisy["mean"] for noisy in run.result["noise"]}
        rows.append(row)
    return rows


def as_csv(outcomes: list[Outcome]) -> bytes:
    rows = records(outcomes)
    return csv_bytes([rows[0].keys(), *(row.values() for row in rows)])


def _noise(outcomes: list[Outcome], levels: list[float]) -> str:
    rows = []
    for (algo, env), variants in grouped(outcomes).items():
        for variant, runs in variants.items():
            curves = [noise_curve(run) for run in runs if run.result]
            returns = [_quartiles([curve[i] for curve in curves]) for i in range(len(levels) + 1)]
            rows.append([algo, markdown_text(env), markdown_text(variant), *returns])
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
        rows.append([markdown_text(run.spec.name), *cells, markdown_text(run.status)])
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
